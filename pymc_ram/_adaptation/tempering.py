"""Tuning a tempered chain: the cold level settles alone, and then hotter levels are added and respaced.

A level's *heat* is -log(beta), where beta is its inverse temperature.
"""

import numpy as np
from scipy.special import erfcinv

from .._kernels.metropolis import Metropolis
from .._kernels.state import State
from .._kernels.tempering import Ladder, swap_rates
from .chain import TuningChain
from .fast_start.schedule import FastStart
from .fast_start.suggestions import log_volume
from .options import TuningOptions
from .report import Report
from .restraint import Restraint
from .rules import RuleState
from .tuner import MetropolisTuner

_REFERENCE_WIDTH = 300.0  # the width of the reference density, in standard deviations of the cold chain
_STRIDES_ALONE = 4  # a factor on the cold level's iterations while it is alone. A ladder still costs more
_WINDOW_GROWTH = 1.35  # the ratio of the sweeps at one review of the ladder to those at the last
_REGULAR_REGRIDS = 8  # respacings of the ladder, after which only a poor swap rate is worth another
_POOR_RATE = 0.1  # the swap rate at or below which a pair of levels swaps poorly
_COOL = 0.05  # a ladder whose hottest beta is above this crosses only barriers of under 100 nats
MOST_AUTO_LEVELS = 12
"""The most levels that tuning chooses. More seldom help: a round trip's time grows with their square."""

_SPACING = float(erfcinv(0.3))  # the distance between levels (see below) at which 30% of swaps are accepted
_MOST_HEAT = 30.0  # the heat at which a ladder counts as complete in any case
# The distance per unit of heat below which more heat changes nothing. While the tempered part matters, the
# slope is 0.25 even in one dimension.
_FLAT_SLOPE = 0.17
_FIRST_LEVELS = 5  # levels in the first ladder, unless the user has set their number
_FIRST_HEAT = 6.0  # the greatest heat in the first ladder


class TemperingTuner(MetropolisTuner):
    """A `MetropolisTuner` that also builds a ladder, and spaces its levels to swap at equal rates."""

    def __init__(
        self,
        tuning: TuningChain,
        options: TuningOptions,
        first: Metropolis,
        levels: int | None,
        is_free: np.ndarray,
    ) -> None:
        """`is_free` marks the coordinates that only a reference density can hold in place at a hot level."""
        super().__init__(tuning, options, first)
        self._levels, self._is_free = levels, is_free
        self._is_built = self._is_complete = False
        self._regrids = self._sweeps = 0
        self._next_review = self._shortest_window = max(60 * tuning.state.x.shape[1], 150)
        tuning.iterations *= _STRIDES_ALONE

    @property
    def _ladder(self) -> Ladder:
        assert self.tuning.kernel.ladder
        return self.tuning.kernel.ladder

    def learn(self) -> None:
        super().learn()
        tuning, start = self.tuning, self.factor.fast_start
        if not self._is_built:
            if start.stationary[0] >= 2 or start.progress.cycles >= 20 if start else tuning.draws >= 50:
                self._build()
            return
        self._sweeps += tuning.iterations
        if self._sweeps < self._next_review:
            return
        self._next_review = max(int(_WINDOW_GROWTH * self._sweeps), self._sweeps + self._shortest_window)
        heat, rates = -np.log(self._ladder.betas), swap_rates(tuning.state)
        better, self._is_complete = ladder_plan(heat, rates, self._levels)
        is_fine = len(better) == len(heat) and np.allclose(np.diff(better), np.diff(heat), rtol=0.25)
        if not (is_fine or (self._regrids >= _REGULAR_REGRIDS and rates.min() > _POOR_RATE)):
            self._regrid(better)
        self._clear_swaps()

    def _clear_swaps(self) -> None:
        self.tuning.state.members[["swaps", "swap_alpha"]] = 0.0

    def _build(self) -> None:
        tuning = self.tuning
        x, widths = tuning.state.x[0], _REFERENCE_WIDTH * tuning.kernel.walk.widths[0] / tuning.rule.spread
        tuning.change(ladder=self._ladder._replace(centre=x.copy(), inverse_width=self._is_free / widths))
        self._regrid(first_ladder_plan(len(x), self._levels))
        self._is_built, tuning.iterations = True, self.options.iterations

    def _regrid(self, heat: np.ndarray) -> None:
        """Give each new level the point and the S of the nearest old one, resized for its heat."""
        tuning, old, S = self.tuning, -np.log(self._ladder.betas), self.tuning.S
        nearest, volumes = np.abs(heat[:, None] - old).argmin(axis=1), log_volume(S)
        rate = np.clip(np.diff(volumes[-2:]) / np.diff(old[-2:]), 0, 0.5)[0] if len(old) > 1 else 0.4
        growth = np.interp(heat, old, volumes) + rate * np.maximum(heat - old[-1], 0) - volumes[nearest]
        kernel, state = tuning.kernel, tuning.state
        seen, n = tuning.restraint, tuning.rule_state.counters["n"]
        tuning.change(
            walk=kernel.walk.with_factor(S[nearest] * np.exp(growth)[:, None, None]),
            domain=kernel.domain.about(kernel.domain.chart[nearest]),
            ladder=self._ladder._replace(betas=np.exp(-heat)),
        )
        tuning.chain.state = State.at(state.x[nearest])._replace(
            members=state.members[nearest], totals=state.totals
        )
        tuning.chain.ladder, tuning.state.members["heading"] = self._ladder, 0.0
        tuning.restraint = Restraint(seen.low[nearest], seen.high[nearest], seen.is_log)
        tuning.rule_state = RuleState(tuning.rule, len(heat))
        tuning.rule_state.counters["n"] = n[nearest]
        tuning.chain.refresh()
        tuning.forget_counts()
        if self.factor.fast_start:
            self.factor.fast_start = FastStart.afresh(tuning, self.options)
        self._regrids += 1

    def _finish(self, report: Report) -> None:
        betas = self._ladder.betas
        could_grow = self._levels is None and len(betas) < MOST_AUTO_LEVELS
        if not self._is_built:
            self._build()
            report.has_late_ladder, report.since = True, self.tuning.recent[0]
        elif not self._is_complete and (could_grow or betas[-1] > _COOL):
            report.has_short_ladder = True
        self._clear_swaps()


# Choosing the temperatures. Two levels whose log densities are about Gaussian swap at the rate erfc(s), where
# the *distance* s adds up along the ladder. So the levels are spaced evenly in s, as measured so far.


def first_ladder_plan(d: int, levels: int | None) -> np.ndarray:
    """The heat of each level, with the spacing that a Gaussian target would need."""
    count = levels or _FIRST_LEVELS
    return np.linspace(0, min((count - 1) * 2 * _SPACING / np.sqrt(d / 2), _FIRST_HEAT), count)


def ladder_plan(heat: np.ndarray, rates: np.ndarray, levels: int | None) -> tuple[np.ndarray, bool]:
    """Return the next heat of each level, and whether the top level is so hot that more changes nothing."""
    gaps = erfcinv(np.clip(rates, 1e-3, 0.999))
    distance, slope = np.r_[0, np.cumsum(gaps)], gaps[-1] / (heat[-1] - heat[-2])
    is_complete = slope < _FLAT_SLOPE or heat[-1] >= _MOST_HEAT
    if is_complete:
        reach = max(distance[-1] - 0.02, distance[-1] / 2)  # lets a needlessly hot top cool down
    else:
        extension = min(3 * _SPACING / slope, 3.0)
        heat, distance = np.r_[heat, heat[-1] + extension], np.r_[distance, distance[-1] + slope * extension]
        reach = distance[-1]
    count = levels or int(np.clip(np.ceil(reach / _SPACING) + 1, 2, MOST_AUTO_LEVELS))
    reach = min(reach, (count - 1) * _SPACING)
    return np.interp(np.linspace(0, reach, count), distance, heat), bool(is_complete)
