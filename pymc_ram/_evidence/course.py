"""Estimating the evidence: choosing the proposal, the draws, and the points at which to call the solver."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.distance import cdist

from . import proposal
from .bridge import BridgeEstimator, Estimate, Mean, disagreement, heavy_tail
from .draws import Draws, refuse_model
from .integrand import ENOUGH, Integrand

_WORK = 2e8  # elements of the log density and the proposal that all evaluations without a call may read
_PROPOSALS = (4000, 40_000)  # the fewest and the most draws from the proposal
_LOW = 1.0  # nats by which the emulator must be too low at a draw, for more calls to go near it
# The largest share of the draws that one stay can take where the emulator is too low. Random-walk steps end a
# stay, however low the emulator is.
_LONGEST_STAY = 0.05
_MOST_DRAWS = 2000  # the most draws at which the emulator is compared with the run's own log densities


class Estimation:
    """Bridge sampling between a run's draws and a proposal, with the run's emulator if it has one.

    Draws that a proposal is fitted to would bias the bridge. So if the run has stored no proposal, the first
    half of each chain fits one, and the second half goes into the bridge.
    """

    def __init__(self, draws: Draws, integrand: Integrand, rng: np.random.Generator, batch: int) -> None:
        self._integrand, self._rng, self._batch = integrand, rng, batch
        self._emulated = integrand.emulated(draws.emulator)
        x, lp = draws.x, self._log_densities(draws)
        extent, d = integrand.density.extent, x.shape[2]
        circles, is_bridged = (
            np.flatnonzero(extent.is_periodic),
            lp is not None and not (draws.is_approximate or draws.is_bambis),
        )
        if not (law := draws.block and proposal.stored(draws.block.states, circles)):
            half = x.shape[1] // 2 if is_bridged else x.shape[1]
            heights = None if lp is None else lp[:, :half].ravel()
            law = proposal.fitted(x[:, :half].reshape(-1, d), heights, extent.is_log, circles)
            if lp is not None and is_bridged:
                x, lp = x[:, half:], lp[:, half:]
        self._law, self._x, self._posterior = law, x.reshape(-1, d), None
        if lp is not None and is_bridged:
            self._posterior = lp - law.logpdf(self._x).reshape(lp.shape)
        # The proposal's draws, their f and the bridge, for `disagreement`. None if an emulator is used.
        self._sample: tuple[np.ndarray, np.ndarray, BridgeEstimator] | None = None

    def _log_densities(self, draws: Draws) -> np.ndarray | None:
        """Return the model's log density at the draws, or None if it needs calls and was not stored."""
        x = draws.x
        if draws.lp is not None:
            self._check(draws.lp[0, -1], x[0, -1], draws.is_approximate)
        if self._integrand.is_costly:
            return draws.lp
        if not np.isfinite(lp := self._integrand(x.reshape(-1, x.shape[2]))).all():
            refuse_model("it rules out some of the run's draws")
        return lp.reshape(x.shape[:2])

    def _check(self, stored: float, x: np.ndarray, is_approximate: bool) -> None:
        """Raise unless the model gives the log density that the run has stored at the draw x."""
        if is_approximate and not self._emulated:
            return
        found = self._emulated(x[None])[0] if is_approximate and self._emulated else self._integrand.at_draw
        if not (self._integrand.density.layout.agree(found, stored) or self._integrand.is_random_at(x)):
            refuse_model(
                f"its log density at the last draw is {found:.8g}, where the run stored {stored:.8g}"
            )

    def _ratios(self, density: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        """Return log pi - log q at the points. A point outside its transport map's box gets no weight."""
        ratios = density(points) - self._law.logpdf(points)
        return np.where(ratios < np.inf, ratios, -np.inf)

    def run(self) -> Estimate:
        size, d = self._integrand.density.size, self._x.shape[1]
        count = int(np.clip(_WORK / (size + len(self._law.weights) * d * d), *_PROPOSALS))
        with np.errstate(all="ignore"):
            if self._emulated:
                return self._corrected(self._emulated, count // 2)
            return self._direct(
                self._integrand.rounds(self._batch) if self._integrand.is_costly else iter([count])
            )

    def _direct(self, counts: Iterator[int]) -> Estimate:
        """Estimate with the true log density alone, in rounds of `counts` evaluations.

        All rounds are made, since a small error after few calls may only mean that no large weight has come
        yet.
        """
        points, ratios = self._x[:0], np.zeros(0)
        for count in counts:
            more = self._law.sample(self._rng, count)
            points, ratios = np.vstack([points, more]), np.r_[ratios, self._ratios(self._integrand, more)]
        bridge = BridgeEstimator(ratios, self._posterior)
        self._sample = points, (f := bridge.f(ratios)), bridge
        return bridge.estimate(Mean.of(f))

    def _corrected(self, emulated: Callable[[np.ndarray], np.ndarray], count: int) -> Estimate:
        """Estimate the mean of f on the emulator, and correct it by the mean error of f at true calls.

        True calls go wherever the proposal does, and more often where f may be large.
        """
        points = self._law.sample(self._rng, count)
        bridge = BridgeEstimator(ratios := self._ratios(emulated, points), self._posterior)
        f = bridge.f(ratios)
        found = bridge.estimate(on_emulator := Mean.of(f))
        undervalued, stay = self._undervalued(emulated, points)
        chances, errors = np.maximum(np.maximum(f, f.mean()), bridge.f(undervalued)), np.zeros(0)
        chances /= chances.sum()
        for calls in self._integrand.rounds(self._batch):
            picks = self._rng.choice(count, calls, p=chances)
            distinct, places = np.unique(picks, return_inverse=True)
            true = bridge.f(self._ratios(self._integrand, points[distinct]))[places]
            errors = np.r_[errors, (true - f[picks]) / (count * chances[picks])]
            # n calls may all miss a part with 1 / n of the mass, however well they agree with the emulator.
            unseen = on_emulator.value / (count * chances.min() * len(errors))
            variance = errors.var() / len(errors) + unseen**2
            correction = Mean(errors.mean(), variance, heavy_tail(on_emulator.value + errors))
            found = bridge.estimate(on_emulator.plus(correction))
            if variance < (ENOUGH * on_emulator.value) ** 2 and not correction.pareto_k:
                break
        return found._replace(error=math.hypot(found.error, stay))

    def _undervalued(
        self, emulated: Callable[[np.ndarray], np.ndarray], points: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Find the `points` whose nearest draw lies where the emulator is too low.

        Return log pi - log q at that draw for each such point, and -inf for the others. Also return the share
        of the draws that one stay in such a place would take. These stays are rare and long, so the ESS does
        not show that a chain may lack one.
        """
        if self._posterior is None:
            return np.full(len(points), -np.inf), 0.0
        rows = np.unique(self._posterior, return_index=True)[1]
        rows = self._rng.permutation(rows)[:_MOST_DRAWS]
        x, true = self._x[rows], self._posterior.ravel()[rows]
        if not (is_low := (shortfalls := true - self._ratios(emulated, x)) > _LOW).any():
            return np.full(len(points), -np.inf), 0.0
        stay = min(np.exp(np.median(shortfalls[is_low])) / self._posterior.size, _LONGEST_STAY)
        width = x.std(axis=0) + 1e-300
        nearest = [cdist(some / width, x / width).argmin(axis=1) for some in np.array_split(points, 20)]
        return np.where(is_low, true, -np.inf)[np.concatenate(nearest)], float(stay)

    def disagreement(self, size: float, labels: list[str]) -> str | None:
        if not self._sample:
            return None
        points, f, bridge = self._sample
        with np.errstate(all="ignore"):
            g = np.ones(len(self._x)) if self._posterior is None else bridge.g(self._posterior).ravel()
        domain = self._integrand.density.extent.domain(self._x.mean(axis=0)[None])
        return disagreement(domain.wrapped(points), f, domain.wrapped(self._x), g, size / 2, labels)
