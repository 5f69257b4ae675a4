"""How often, and for how long, each block of a Gibbs scan moves in a draw.

A scan's *effort* is the number of turns in a draw for a block that has a full *share*.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np

from .._kernels.metropolis import Metropolis
from . import thinning
from .chain import TuningChain
from .options import TuningOptions
from .report import Report
from .tuner import MetropolisTuner

Values = Mapping[str, np.ndarray]

_FIRST_EFFORT = 3.0  # turns in a draw, until the first review
_MOST_EFFORT = 40.0  # the most turns in a draw
# The most turns in a draw if a step outside the scan moves too. That step's slowness looks like the scan's,
# and no effort would cure it.
_MOST_BESIDE_OTHERS = 8.0
_THRIFT = 0.5  # the share of its effort that a scan spends on a tuning draw
_SHORTEST = 0.3  # the shortest turn, as a share of the iterations in which the block decorrelates
_RAREST = 1 / 8  # turns in a draw, for an interweaving move that does not pay
_AMPLE = 2.0  # a block gets a full share of the turns unless its worth is below 1 / this
_FIRST_REVIEW = 50  # draws until the first review, which only discards the way to the posterior
_GROWTH = 1.5  # the least ratio of the draws at one review to those at the last
# The draw-to-draw autocorrelation to aim at. With tuning's cost counted, a larger one saves nothing.
_AIM = 0.1
_TRUST = 0.6, 0.8  # the powers of the measured lag that scale the effort down, and up
_UNKNOWN_LAG = 3.0  # the lag that is assumed, in draws, if a window is too short to show it
_IN_A_STRETCH = 0.15  # the most draws that are made without learning, as a share of those before them
_MOST_DRAWS = 1000  # the most draws of a window that are remembered
_WATCHED = 20  # the most coordinates of a variable whose autocorrelation is measured
_SMALL = 8  # the most dimensions of a small block. A larger one may hide a neck, which only a map would find
_EFFORT_FOR_A_MAP = 8.0  # the effort above which even a small, cheap block is fitted a transport map
# The least multiple of the iterations that decorrelate a usual subject, in a kept draw. That draw costs true
# calls, and the slowest subject sets their number. The effort is measured on only a few subjects.
_FOR_SUBJECTS = 4
_TURNS_COST = 200  # the overhead of one turn, in elements of a compiled log density


class TurnTuner(MetropolisTuner):
    """A tuner that also spreads its block's iterations over turns. `review` sets a whole scan's effort."""

    def __init__(
        self, tuning: TuningChain, options: TuningOptions, first: Metropolis, *,
        unravel: Callable[[np.ndarray], Values], is_auto_thinned: bool, is_extra: bool, is_grouped: bool,
    ) -> None:  # fmt: skip
        """`unravel` cuts an x into variables.

        `is_extra` marks an interweaving block, whose variables are also moved by other blocks.
        """
        super().__init__(tuning, options, first)
        self._unravel, self._is_auto_thinned = unravel, is_auto_thinned
        # Only continuous variables are watched, since a class label may rightly never change.
        self._names = [name for name, value in unravel(tuning.state.x).items() if value.dtype.kind == "f"]
        self.is_extra, self.is_grouped = is_extra, is_grouped
        self.begin_window(_FIRST_EFFORT, share=1.0, others_cost=1.0)
        self._spread(self.tuning_effort)

    def begin_window(self, effort: float, share: float, others_cost: float) -> None:
        """`others_cost` is the cost of a sweep of the whole scan, in evaluations of this block."""
        self.effort, self.share, self._others_cost = effort, share, others_cost
        self._is_new = True
        self.due = max(self.tuning.draws + _FIRST_REVIEW, math.ceil(_GROWTH * self.tuning.draws))
        self.watched = {name: deque[tuple[float, ...]]([], _MOST_DRAWS) for name in self._names}
        self.tuning.chain.travel[:], self._count = 0.0, 0.0

    @property
    def deferrable(self) -> float:
        """How many of the next iterations can be deferred to the scan's compiled loop."""
        return fast_start.deferrable if (fast_start := self.factor.fast_start) else math.inf

    @property
    def longest_stretch(self) -> int:
        """The most draws that can be made before the tuner must learn from them."""
        tuning = self.tuning
        most = min(self.due - tuning.draws, _IN_A_STRETCH * tuning.draws, self.deferrable / tuning.iterations)
        return 0 if self._is_new else int(most)

    def note_draws(self, points: Values, count: int) -> None:
        """Note the values of `count` draws, which are the first axis if there are several."""
        self._count += count * self.tuning.turns
        for name in () if self.is_extra else self._names:
            flat = np.reshape(points[name], (count, -1))
            some, sums = flat[:, :: -(-flat.shape[1] // _WATCHED)].tolist(), np.add.reduce(flat, 1).tolist()
            self.watched[name].extend((*row, total) for row, total in zip(some, sums, strict=True))

    def mean_square(self, name: str) -> np.ndarray:
        """The mean squared change of a variable in one turn of this block."""
        return np.asarray(self._unravel(self.tuning.chain.travel)[name] / max(self._count, 1))

    def learn(self) -> None:
        windows = self.windows.count
        super().learn()
        if self.windows.count != windows or self._is_new:
            self._spread(self.tuning_effort)
        self._is_new = False

    @property
    def may_rest(self) -> bool:
        """Never, since the scan's effort is measured from all of its draws."""
        return False

    @property
    def _map_may_pay(self) -> bool:
        """In a cheap scan that mixes well, fitting a map takes longer than all of a small block's turns."""
        is_small = self.tuning.state.x.shape[1] <= _SMALL
        return self.options.is_costly or not is_small or self.effort > _EFFORT_FOR_A_MAP

    def _finish(self, report: Report) -> None:
        """Round the effort up: a scan makes whole sweeps, and one too many costs less than one too few."""
        super()._finish(report)
        self._spread(math.ceil(self.effort))
        if self.options.has_subjects and self._is_auto_thinned:
            fewest = _FOR_SUBJECTS * thinning.for_block(self.options.iterations, self.tpcn)
            self.tuning.iterations = max(self.tuning.iterations, fewest)

    @property
    def tuning_effort(self) -> float:
        return max(round(_THRIFT * self.effort), 1.0)

    def _spread(self, effort: float) -> None:
        """Set the block's turns and iterations in a draw, for this effort of the scan."""
        tuning, needed = self.tuning, effort * self.share
        tuning.turns = max(round(needed), 1) if needed > 0.5 or not self.is_extra else max(needed, _RAREST)
        if not self._is_auto_thinned:
            tuning.turns = min(max(tuning.turns, 1), tuning.iterations)
            return
        # A cheap block may as well decorrelate in each turn. A costly one gains more from short turns, with
        # the other blocks' moves between them.
        full = thinning.for_block(self.options.iterations, self.tpcn)
        length = full * min(max(math.sqrt(self._others_cost / full) / 2, _SHORTEST), 1.0)
        tuning.iterations = max(round(length * max(needed, 1.0)), math.ceil(tuning.turns))


def review(scan: Sequence[TurnTuner], costs: Sequence[float], is_whole: bool) -> None:
    """Scale the effort until the slowest variable decorrelates in a draw, and set each block's share of it.

    `costs` holds the cost of one iteration of each block. `is_whole` says that no step outside the scan moves
    what the scan reads.
    """
    first = scan[0]
    lags = {
        name: first.tuning_effort / first.effort * _lag(np.array(points))
        for each in scan
        for name, points in each.watched.items()
        if len(points) >= _FIRST_REVIEW and first.tuning.draws > _FIRST_REVIEW
    }
    slowest, most = max(lags.values(), default=1.0), _MOST_EFFORT if is_whole else _MOST_BESIDE_OTHERS
    effort = min(max(first.effort * slowest ** _TRUST[slowest > 1], 1.0), most)
    shares = [_share(each, scan, lags) if lags else each.share for each in scan]
    sweep_cost = sum(_TURNS_COST + 2 * cost for cost in costs)
    for each, share, cost in zip(scan, shares, costs, strict=True):
        each.begin_window(effort, share, sweep_cost / cost)


def _lag(points: np.ndarray) -> float:
    """The lag, in draws, at which all columns decorrelate.

    It allows for the largest of n estimates being too large by about sqrt(log n) standard errors.
    """
    return thinning.decorrelation_lag(points, _AIM, math.sqrt(math.log(points.shape[1]))) or _UNKNOWN_LAG


def _share(own: TurnTuner, scan: Sequence[TurnTuner], lags: Mapping[str, float]) -> float:
    """A block's share of the turns, from 0 to 1.

    The block's worth is how slow its variables are, times how far it moves them compared with the block that
    moves them furthest.
    """
    if own.is_grouped and not own.is_extra:
        return 1.0  # group effects that seem to mix quickly still hold their scales back
    slowest, worth = max(lags.values()), 0.0
    for name in own.watched:
        best = reduce(np.maximum, (each.mean_square(name) for each in scan if name in each.watched))
        ratios = np.where(best > 0, own.mean_square(name) / np.where(best > 0, best, 1.0), 1.0)
        # An interweaving move costs more than an ordinary one, so it is judged more strictly.
        ratio = float(np.quantile(ratios, 0.9)) ** (1 if own.is_extra else 0.5)
        worth = max(worth, lags.get(name, slowest) / slowest * ratio)
    return min(_AMPLE * worth, 1.0)
