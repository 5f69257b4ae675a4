"""Vouching for an emulated posterior, by true calls that the emulator was not fitted to."""

from typing import NamedTuple

import numpy as np

from .._algebra import algebra
from .._kernels.target import UNDERVALUED
from .accuracy import Exploration, systematic
from .nodes import Nodes
from .oracle import Oracle

TOLERANCE = 0.04
"""The largest error in a probability, with its standard error, that is still vouched for."""

FEWEST = 30  # calls
_PROBES = 0.2  # the share of them that go to the edge of what was seen
_LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
_MISSED = 0.005  # the share of the posterior that may be undervalued


class Validation(NamedTuple):
    emulated: np.ndarray  # these two are log densities, by call
    true: np.ndarray
    error: float  # in the probability below a quantile, at the worst of those, plus its standard error
    missed: float  # the share of the posterior that the calls found where the emulator has next to none

    @property
    def doubt(self) -> str | None:
        """Why it is not vouched for."""
        if len(self.true) < FEWEST:
            return f"only {len(self.true)} calls were left to check it"
        if self.missed > _MISSED:
            return "it lacks a part of the posterior's tails"
        if not self.error <= TOLERANCE:
            return f"its probabilities may be off by {self.error:.2g}, and the limit is {TOLERANCE}"
        return None


def validate(oracle: Oracle, nodes: Nodes, explored: Exploration, count: int) -> Validation:
    """Call at draws of the emulated posterior and of its flattened form, and at the least known places.

    Even weights would not show a tail that the emulated posterior never enters. The nodes get the calls too.
    """
    points, masses = explored.points, explored.masses
    with algebra():
        probes = nodes.least_known(points, int(_PROBES * count))
    chances = (masses + 1 / len(points)) / 2
    drawn = systematic(chances, count - len(probes), oracle.rng)
    picks, true = np.union1d(drawn, probes).astype(int), np.full(len(points), np.nan)
    for i, call in zip(picks, oracle.evaluate(points[picks]), strict=True):
        nodes.add(call)
        true[i] = call.lp
    with algebra():
        errors = true - explored.lp
        missed = sum(explored.true_mass(i, true[i]) for i in np.flatnonzero(errors > UNDERVALUED).tolist())
        cuts = np.quantile(points[systematic(masses, len(points), oracle.rng)], _LEVELS, axis=0)
        error = _largest_shift(points[drawn], errors[drawn], (masses / chances)[drawn], cuts)
    return Validation(explored.lp[picks], true[picks], error, missed)


def _largest_shift(points: np.ndarray, errors: np.ndarray, weights: np.ndarray, cuts: np.ndarray) -> float:
    """By how much importance weights would change the share below a cut, plus the error of that."""
    if not (len(points) and np.isfinite(errors.max())):
        return 1.0
    weights, ratios = weights / weights.sum(), np.exp(errors - errors.max())
    is_below = points[:, None, :] <= cuts
    changes = weights * (ratios / (weights @ ratios) - 1)
    terms = changes[:, None, None] * (is_below - _LEVELS[:, None])
    return float(min((np.abs(terms.sum(axis=0)) + np.sqrt((terms**2).sum(axis=0))).max(), 1.0))
