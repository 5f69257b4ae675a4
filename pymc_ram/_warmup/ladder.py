"""Choosing the temperatures: how many levels, how hot, and how far apart.

Two levels whose log densities are about Gaussian swap at the rate erfc(s), where the *distance* s
adds up along the ladder. So the levels are spaced evenly in s, as measured so far.
"""

import numpy as np
from scipy.special import erfcinv

from .._kernel.driver import Driver, Kernel
from .._kernel.state import Ladder, Proposal, Walkers
from .suggestions import log_volume

MOST_AUTO_LEVELS = 12
"""The time of a round trip grows with the square of the levels, so a taller ladder seldom helps."""

_SPACING = float(erfcinv(0.3))
_FENCE = 300.0  # standard deviations of the cold chain
_COLDEST_LOG_BETA = 30.0
_REGULAR_REGRIDS = 8


def swap_rates(ladder: Ladder) -> np.ndarray:
    pairs = ladder.levels[:-1]
    return np.asarray((pairs["alpha"] + 0.5) / (pairs["offers"] + 1))


def _heat(ladder: Ladder) -> np.ndarray:
    """-log(beta), which rises along the ladder."""
    return np.asarray(-np.log(ladder.levels["beta"]))


def plan(heat: np.ndarray, rates: np.ndarray, levels: int | None) -> tuple[np.ndarray, bool]:
    """Return the next -log(beta) of each level, and whether the top is as good as the reference."""
    gaps = erfcinv(np.clip(rates, 1e-3, 0.999))
    distance, slope = np.r_[0, np.cumsum(gaps)], gaps[-1] / (heat[-1] - heat[-2])
    # While the tempered part matters, even in one dimension the slope stays above 0.25.
    is_complete = slope < 0.17 or heat[-1] >= _COLDEST_LOG_BETA
    if is_complete:
        reach = max(distance[-1] - 0.02, distance[-1] / 2)  # lets a needlessly hot top cool down
    else:
        extension = min(3 * _SPACING / slope, 3.0)
        heat, distance = np.r_[heat, heat[-1] + extension], np.r_[distance, distance[-1] + slope * extension]
        reach = distance[-1]
    count = levels or int(np.clip(np.ceil(reach / _SPACING) + 1, 2, MOST_AUTO_LEVELS))
    reach = min(reach, (count - 1) * _SPACING)
    return np.interp(np.linspace(0, reach, count), distance, heat), bool(is_complete)


class LadderTuner:
    """Lets the cold level find its feet alone, then builds the ladder and mends it in growing rounds."""

    def __init__(self, levels: int | None, fenced: np.ndarray) -> None:
        self._levels, self._fenced = levels, fenced
        self.is_built = self._is_complete = False
        self._regrids = self._iterations = self._next_review = 0

    def after_draw(self, driver: Driver, iterations: int, is_ready: bool) -> bool:
        """Return whether the levels have changed."""
        kernel = driver.kernel
        self._iterations += iterations
        if not self.is_built:
            if is_ready:
                self.build(driver)
            return is_ready
        if self._iterations < self._next_review:
            return False
        self._next_review = max(int(1.35 * self._iterations), self._iterations + self._round(kernel))
        heat, rates = _heat(kernel.ladder), swap_rates(kernel.ladder)
        better, self._is_complete = plan(heat, rates, self._levels)
        is_fine = len(better) == len(heat) and np.allclose(np.diff(better), np.diff(heat), rtol=0.25)
        if is_fine or (self._regrids >= _REGULAR_REGRIDS and rates.min() > 0.1):
            kernel.ladder.clear_tallies()
            return False
        self._regrid(driver, better)
        return True

    def falls_short(self, ladder: Ladder) -> bool:
        """Whether the ladder still wanted more levels when tuning ended, or is too cool to cross much."""
        could_grow = self._levels is None and len(ladder.levels) < MOST_AUTO_LEVELS
        return not self._is_complete and (could_grow or bool(ladder.levels["beta"][-1] > 0.05))

    @staticmethod
    def _round(kernel: Kernel) -> int:
        return int(max(60 * kernel.walkers.x.shape[1], 150))

    def build(self, driver: Driver) -> None:
        """Start with the spacing that a Gaussian target would need."""
        kernel = driver.kernel
        x, d = kernel.walkers.x[0], kernel.walkers.x.shape[1]
        widths = _FENCE * np.linalg.norm(kernel.proposal.S[0], axis=1) / kernel.rule.spread
        kernel.ladder = kernel.ladder._replace(centre=x.copy(), inverse_width=self._fenced / widths)
        count = self._levels or 5
        self._regrid(driver, np.linspace(0, min((count - 1) * 2 * _SPACING / np.sqrt(d / 2), 6.0), count))
        self.is_built, self._iterations, self._next_review = True, 0, self._round(kernel)

    def _regrid(self, driver: Driver, heat: np.ndarray) -> None:
        """Give each new level the point and the S of the nearest old one, resized for its heat."""
        kernel = driver.kernel
        old, S = _heat(kernel.ladder), kernel.proposal.S
        nearest = np.abs(heat[:, None] - old).argmin(axis=1)
        volumes = log_volume(S)
        rate = np.clip(np.diff(volumes[-2:]) / np.diff(old[-2:]), 0, 0.5)[0] if len(old) > 1 else 0.4
        growth = np.interp(heat, old, volumes) + rate * np.maximum(heat - old[-1], 0) - volumes[nearest]

        walkers = Walkers.at(kernel.walkers.x[nearest])
        walkers.lanes[:] = kernel.walkers.lanes[nearest]
        kernel.walkers = walkers
        kernel.proposal = Proposal.of(
            S[nearest] * np.exp(growth)[:, None, None], kernel.proposal.gains["n"][nearest]
        )
        kernel.ladder = Ladder.at(np.exp(-heat), kernel.ladder.centre, kernel.ladder.inverse_width)
        driver.refresh()
        self._regrids += 1
