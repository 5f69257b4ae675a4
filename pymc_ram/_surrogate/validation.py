"""Validation of an emulated posterior, by true calls that the emulator was not fitted to."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from .._algebra import algebra
from .._kernels.domain import Domain
from .._kernels.target import UNDERVALUED
from .accuracy import LOST, Exploration, systematic
from .design import spaced
from .oracle import Call, Oracle, arguments_of
from .protocol import Surrogate
from .seating import Seated
from .training import Training

TOLERANCE = 0.04
"""The largest error in a probability, plus its standard error, with which an emulator passes."""

FEWEST = 30  # the fewest calls with which an emulator can pass
_LATEST = 5000  # the number of latest calls that define a `Region`
_PROBES = 0.2  # the share of the validation's calls that go to the places farthest from all earlier calls
_LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])  # the probabilities whose quantiles are checked
_MISSED = 0.005  # the share of the posterior that may be undervalued
_STRAYED = TOLERANCE / 2  # the share of the kept draws that may lie outside the `Region`
_OFF = 0.1  # an output's error, in its standard deviations, that moves a probability by about the tolerance


class Region(NamedTuple):
    """The region in which true calls support the emulator.

    The kept draws far outnumber the explored points, and may find a false mode outside this region.
    """

    domain: Domain
    whitening: np.ndarray  # by coordinate and input
    places: np.ndarray  # by call: its point, whitened
    is_overvalued: np.ndarray  # by call: whether the emulated log density was far too high
    reach: float  # the largest whitened distance from the nearest call that is still inside

    @classmethod
    def of(cls, nodes: Seated, explored: np.ndarray, overvalued: np.ndarray) -> Self:
        """The region reaches as far from the calls as the farthest explored point lies."""
        chosen = np.eye(explored.shape[1])[:, nodes.inputs] / (explored[:, nodes.inputs].std(axis=0) + 1e-300)
        _, lengths, axes = np.linalg.svd((explored - explored.mean(axis=0)) @ chosen, full_matrices=False)
        whitening = chosen @ axes.T / (lengths + 1e-12 * lengths[0])
        x = np.vstack([overvalued, *(call.x for call in nodes.calls[-_LATEST:])])
        reach = cdist(explored @ whitening, x @ whitening).min(axis=1).max()
        return cls(nodes.domain, whitening, x @ whitening, np.arange(len(x)) < len(overvalued), float(reach))

    def share_outside(self, points: np.ndarray) -> float:
        gaps = cdist(self.domain.wrapped(points) @ self.whitening, self.places)
        return float(np.mean(self.is_overvalued[gaps.argmin(axis=1)] | (gaps.min(axis=1) > self.reach)))


class Validation(NamedTuple):
    """How an emulated posterior compares with true calls. `doubt` gives the verdict."""

    emulated: np.ndarray  # by call: the emulated log density
    true: np.ndarray  # by call: the true log density
    error: float  # the worst error in the probability below a quantile, plus its standard error
    missed: float  # the share of the posterior that the calls found where the emulator has next to none
    poor_outputs: np.ndarray  # the indices of badly predicted outputs. The log density may not depend on them
    region: Region | None = None
    strayed: float = 0.0  # the share of the kept draws outside the region

    def with_draws(self, points: np.ndarray) -> Self:
        with algebra():
            strayed = self.region.share_outside(points) if self.region and len(points) else 0.0
        return self._replace(error=np.nan if strayed > _STRAYED else self.error, strayed=strayed)

    @property
    def doubt(self) -> str | None:
        """The reason why the emulator fails validation, or None if it passes."""
        if len(self.true) < FEWEST:
            return f"only {len(self.true)} calls were left to check it"
        if self.missed > _MISSED:
            return "it lacks a part of the posterior's tails"
        if self.strayed > _STRAYED:
            return f"{self.strayed:.0%} of its draws lie where no call bears it out"
        if not self.error <= TOLERANCE:
            return f"its probabilities may be off by {self.error:.2g}, and the limit is {TOLERANCE}"
        return None


NONE = Validation(np.zeros(0), np.zeros(0), np.nan, 0.0, np.zeros(0, np.intp))


def validate(oracle: Oracle, training: Training, explored: Exploration, count: int) -> Validation:
    """Call at draws of the emulated posterior and of its flattened form, and at the least known places.

    Draws of the emulated posterior alone would not show a tail that it lacks. The new calls are also added to
    the training's calls.
    """
    points, masses, nodes = explored.points, explored.masses, training.seated
    with algebra():
        known = Region.of(nodes, points, points[:0])
        places = points @ known.whitening
        probes = spaced(places, np.ones(len(points)), known.places, int(_PROBES * count))
    chances = (masses + 1 / len(points)) / 2
    drawn = systematic(chances, count - len(probes), oracle.rng)
    picks, true = np.union1d(drawn, probes).astype(int), np.full(len(points), np.nan)
    calls = dict(zip(picks.tolist(), oracle.evaluate(points[picks]), strict=True))
    for i, call in calls.items():
        nodes.add([call], training.level)
        true[i] = call.lp
    with algebra():
        errors = true - explored.lp
        missed = sum(explored.true_mass(i, true[i]) for i in np.flatnonzero(errors > UNDERVALUED).tolist())
        cuts = np.quantile(points[systematic(masses, len(points), oracle.rng)], _LEVELS, axis=0)
        error = _largest_shift(points[drawn], errors[drawn], (masses / chances)[drawn], cuts)
        # Few draws reach a tail. The probes do, and each call can stand for the points nearest to it.
        if len(picks):
            gaps = cdist(places, places[picks])
            error = max(error, _largest_shift(points, errors[picks[gaps.argmin(axis=1)]], masses, cuts))
        poor = _poor_outputs(training.surrogate, [calls[i] for i in drawn], (masses / chances)[drawn])
        region = Region.of(nodes, points, points[errors < -LOST])
    return Validation(explored.lp[picks], true[picks], error, missed, poor, region)


def of_subjects(
    effects: np.ndarray, rest: np.ndarray, true: np.ndarray, errors: np.ndarray, outputs: np.ndarray,
    power: float,
) -> Validation:  # fmt: skip
    """Validate the emulators of a population's subjects.

    A subject's `effects` are judged by its own errors, and the `rest` of the coordinates by the sum of all
    subjects' errors. The axes of `effects` are the draws of the emulated posterior, the subjects and their
    coordinates. The `true` log densities and their `errors` are by point and subject: first at those draws,
    and then at points of the emulated posterior to this `power`. Only those can show a tail that it lacks.
    `outputs` has the true and the emulated outputs at the draws.
    """
    count, weights = len(effects), np.full(len(effects), 1 / len(effects))
    pairs = [*zip(effects.swapaxes(0, 1), errors[:count].T, strict=False), (rest, errors[:count].sum(axis=1))]
    error = max(
        _largest_shift(x, own, weights, np.quantile(x, _LEVELS, axis=0)) for x, own in pairs if x.size
    )
    masses = softmax(np.nan_to_num(true - power * (true - errors), nan=-np.inf)[count:, :-1], axis=0)
    lacking = np.nansum(masses * -np.expm1(-errors[count:, :-1].clip(0)), axis=0)
    error = max(error, float(lacking.max()))
    is_missed = (errors > UNDERVALUED) & (true > true[:count].min(axis=0))
    total, poor = true.sum(axis=1), _far_off(outputs[0], outputs[1], weights)
    return Validation(total - errors.sum(axis=1), total, error, float(is_missed.mean(axis=0).max()), poor)


def _poor_outputs(surrogate: Surrogate, calls: list[Call], weights: np.ndarray) -> np.ndarray:
    weights = weights[[call.outputs is not None for call in calls]]
    if not (calls := [call for call in calls if call.outputs is not None]):
        return np.zeros(0, np.intp)
    true, predicted = np.array([call.outputs for call in calls]), surrogate.predict(*arguments_of(calls))
    return _far_off(true, predicted, weights / weights.sum())


def _far_off(true: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    spread = np.sqrt(weights @ (true - weights @ true) ** 2) + 1e-9 * np.abs(true).max(axis=0)
    return np.flatnonzero(np.sqrt(weights @ (true - predicted) ** 2) > _OFF * spread)


def _largest_shift(points: np.ndarray, errors: np.ndarray, weights: np.ndarray, cuts: np.ndarray) -> float:
    """The most that importance weighting changes the probability below a cut, plus its standard error."""
    if not (len(points) and np.isfinite(errors.max())):
        return 1.0
    weights, ratios = weights / weights.sum(), np.exp(errors - errors.max())
    is_below = points[:, None, :] <= cuts
    changes = weights * (ratios / (weights @ ratios) - 1)
    terms = changes[:, None, None] * (is_below - _LEVELS[:, None])
    return float(min((np.abs(terms.sum(axis=0)) + np.sqrt((terms**2).sum(axis=0))).max(), 1.0))
