"""The course of an estimate: which proposal, which draws, and where the true calls go."""

from collections.abc import Callable, Iterator

import numpy as np

from . import proposal
from .bridge import Bridge, Estimate, Mean, disagreement, heavy_tail
from .draws import Draws, refuse_model
from .integrand import MOST_CALLS, Integrand

_WORK, _PROPOSALS = 2e8, (4000, 40_000)  # elements that free evaluations may read; and their number
_ROUND, _FEWEST = 100, 30  # true evaluations between two looks at the error, and in all
_ENOUGH = 0.015  # the error from those calls at which they end
_EVENLY = 0.05  # the share of the calls that ignore the emulator, in case it lacks a part of the posterior


class Course:
    """Draws that a proposal is fitted to cannot also judge it. So the first half of each chain fits."""

    def __init__(self, draws: Draws, integrand: Integrand, rng: np.random.Generator, batch: int) -> None:
        self._integrand, self._rng, self._batch = integrand, rng, batch
        self._emulated = integrand.emulated(draws.emulator)
        x, lp = draws.x, self._log_densities(draws)
        extent, d = integrand.density.extent, x.shape[2]
        circles, is_bridged = np.flatnonzero(extent.is_periodic), lp is not None and not draws.is_approximate
        if not (law := draws.block and proposal.stored(draws.block.states, circles)):
            half = x.shape[1] // 2 if is_bridged else x.shape[1]
            heights = None if lp is None else lp[:, :half].ravel()
            law = proposal.fitted(x[:, :half].reshape(-1, d), heights, extent.is_log, circles)
            if lp is not None and is_bridged:
                x, lp = x[:, half:], lp[:, half:]
        self._law, self._x, self._posterior = law, x.reshape(-1, d), None
        if lp is not None and is_bridged:
            self._posterior = lp - law.logpdf(self._x).reshape(lp.shape)
        self._sample: tuple[np.ndarray, np.ndarray, Bridge] | None = None  # unless it is emulated

    def _log_densities(self, draws: Draws) -> np.ndarray | None:
        """At the draws, by this model. None if that is costly, and the run has not stored them."""
        x = draws.x
        if draws.lp is not None:
            self._check(draws.lp[0, -1], x[0, -1], draws.is_approximate)
        if self._integrand.is_costly:
            return draws.lp
        if not np.isfinite(lp := self._integrand(x.reshape(-1, x.shape[2]))).all():
            refuse_model("it rules out some of the run's draws")
        return lp.reshape(x.shape[:2])

    def _check(self, stored: float, x: np.ndarray, is_approximate: bool) -> None:
        if is_approximate and not self._emulated:
            return
        found = self._emulated(x[None])[0] if is_approximate and self._emulated else self._integrand.at_draw
        if not self._integrand.density.layout.agree(found, stored):
            refuse_model(
                f"its log density at the last draw is {found:.8g}, where the run stored {stored:.8g}"
            )

    def _ratios(self, density: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        """A point that has left its map's box counts as a draw with no weight."""
        ratios = density(points) - self._law.logpdf(points)
        return np.where(ratios < np.inf, ratios, -np.inf)

    def _rounds(self) -> Iterator[int]:
        if (left := self._integrand.left) < _FEWEST:
            raise ValueError(
                f"`evidence` makes at most {MOST_CALLS} calls, which evaluate this model only {left} times."
            )
        while (left := self._integrand.left) > 0:
            yield min(-(-_ROUND // self._batch) * self._batch, left)

    def run(self) -> Estimate:
        size, d = self._integrand.density.size, self._x.shape[1]
        count = int(np.clip(_WORK / (size + len(self._law.weights) * d * d), *_PROPOSALS))
        with np.errstate(all="ignore"):
            if self._emulated:
                return self._corrected(self._emulated, count // 2)
            return self._direct(self._rounds() if self._integrand.is_costly else iter([count]))

    def _direct(self, counts: Iterator[int]) -> Estimate:
        """With no emulator, a small error after few calls may only mean that no large weight has come yet."""
        points, ratios = self._x[:0], np.zeros(0)
        for count in counts:
            more = self._law.sample(self._rng, count)
            points, ratios = np.vstack([points, more]), np.r_[ratios, self._ratios(self._integrand, more)]
        bridge = Bridge(ratios, self._posterior)
        self._sample = points, (f := bridge.f(ratios)), bridge
        return bridge.estimate(Mean.of(f))

    def _corrected(self, emulated: Callable[[np.ndarray], np.ndarray], count: int) -> Estimate:
        """The mean of f on the emulator, plus that of its error. True calls go where f is large."""
        points = self._law.sample(self._rng, count)
        bridge = Bridge(ratios := self._ratios(emulated, points), self._posterior)
        f = bridge.f(ratios)
        found = bridge.estimate(on_emulator := Mean.of(f))
        chances, errors = (1 - _EVENLY) * f / f.sum() + _EVENLY / count, np.zeros(0)
        for calls in self._rounds():
            picks = self._rng.choice(count, calls, p=chances)
            distinct, places = np.unique(picks, return_inverse=True)
            true = bridge.f(self._ratios(self._integrand, points[distinct]))[places]
            errors = np.r_[errors, (true - f[picks]) / (count * chances[picks])]
            correction = Mean(
                errors.mean(), errors.var() / len(errors), heavy_tail(on_emulator.value + errors)
            )
            found = bridge.estimate(on_emulator.plus(correction))
            if correction.variance < (_ENOUGH * on_emulator.value) ** 2 and not correction.pareto_k:
                break
        return found

    def disagreement(self, size: float, labels: list[str]) -> str | None:
        if not self._sample:
            return None
        points, f, bridge = self._sample
        with np.errstate(all="ignore"):
            g = np.ones(len(self._x)) if self._posterior is None else bridge.g(self._posterior).ravel()
        domain = self._integrand.density.extent.domain(self._x.mean(axis=0)[None])
        return disagreement(domain.wrapped(points), f, domain.wrapped(self._x), g, size / 2, labels)
