"""How often, and for how long, each of the blocks that take turns moves in a draw."""

import math
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from .._chain.learner import Host, Learner
from .._model.layout import Layout, Point
from .._results import record as _record
from .jumps import JumpLearner
from .pace import iterations_to_forget, memory

_FIRST_EFFORT, _MOST_EFFORT = 3.0, 40.0  # short turns in a draw
_MOST_BESIDE_OTHERS = 8.0  # another step's slowness looks like the team's, and no effort would cure it
_THRIFT = 0.5  # of its effort, which is all that a costly team spends on a tuning draw
_SHORTEST = 0.3  # of the iterations in which a block forgets
_RAREST = 1 / 8  # turns in a draw, for an interweaving move that does not pay
_AMPLE = 2.0  # a block gets a full share of the turns unless it matters less than 1 / this
_FIRST_REVIEW, _GROWTH = 50, 1.5  # draws; the first review only ends the way to the posterior
_AIM = 0.1  # autocorrelation from draw to draw. With tuning's cost counted, a larger one saves nothing
_TRUST = 0.6, 0.8  # the powers of a measured lag by which the effort falls and rises
_UNKNOWN_LAG = 3.0  # draws, where a window is too short to show it
_MOST_DRAWS, _WATCHED = 1000, 20  # of a window; and coordinates of a variable


class TurnLearner(Learner):
    """Spreads the chain's iterations over turns. `review` sets the effort for a whole team."""

    def __init__(self, layout: Layout, jumps: JumpLearner | None, *, is_paced: bool, is_extra: bool) -> None:
        """`is_extra`: the block interweaves, so its variables have other moves."""
        self.layout, self.is_extra, self._jumps, self._is_paced = layout, is_extra, jumps, is_paced
        self.effort, self.share = _FIRST_EFFORT, 1.0
        self.turns = 1.0  # in a draw. Less than one means one in some draws
        self._others_cost = 1.0  # of a round, in evaluations of this block
        self._is_cheap = True  # the team's Python takes more time than its evaluations
        self._due = _FIRST_REVIEW
        self._clear()

    def _clear(self) -> None:
        self.watched = {slot.name: deque[np.ndarray]([], _MOST_DRAWS) for slot in self.layout.slots}
        self._squares = {slot.name: np.zeros(slot.shape) for slot in self.layout.slots}
        self._count = 0

    def fields(self, d: int) -> Mapping[str, int]:
        return {"turns": 1}

    def start(self, chain: Host) -> None:
        self._usual = chain.iterations
        self._spread(chain, self.tuning_effort)

    def turns_now(self, chain: Host) -> int:
        return math.floor((chain.draws + 1) * self.turns) - math.floor(chain.draws * self.turns)

    def note_turn(self, before: Point, after: Point) -> None:
        self._count += 1
        for name, squares in self._squares.items():
            squares += np.square(after[name] - before[name])

    def tune(self, chain: Host) -> None:
        if not self.is_extra:
            for name, value in self.layout.unravel(chain.kernel.walkers.x).items():
                self.watched[name].append(np.append(value.flat[:: -(-value.size // _WATCHED)], value.mean()))
        self._spread(chain, self.tuning_effort)

    def freeze(self, chain: Host) -> None:
        """A costly team makes whole rounds. One too many costs less than one too few."""
        self._spread(chain, self.effort if self._is_cheap else math.ceil(self.effort))

    @property
    def tuning_effort(self) -> float:
        return self.effort if self._is_cheap else max(round(_THRIFT * self.effort), 1.0)

    def _spread(self, chain: Host, effort: float) -> None:
        needed = effort * self.share
        self.turns = max(round(needed), 1) if needed > 0.5 or not self.is_extra else max(needed, _RAREST)
        if not self._is_paced:
            self.turns = min(max(self.turns, 1), chain.iterations)
            return
        # A cheap block may as well forget in each turn. A costly one gains more from the others' next moves.
        full = iterations_to_forget(self._usual, self._jumps)
        length = full * min(max(math.sqrt(self._others_cost / full) / 2, _SHORTEST), 1.0)
        chain.iterations = max(round(length * max(needed, 1.0)), math.ceil(self.turns))

    def save(self, chain: Host) -> dict[str, np.ndarray]:
        return {"turns": np.full(self.layout.lanes, self.turns)}

    def restore(self, chain: Host, saved: _record.Saved) -> None:
        if "turns" in saved.arrays and self._is_paced:
            chain.iterations = saved.iterations
        if "turns" in saved.arrays:
            self.turns = min(float(saved.arrays["turns"][0, 0]), chain.iterations)

    def is_review_due(self, chain: Host) -> bool:
        return chain.draws >= self._due

    def begin_window(
        self, draws: int, effort: float, share: float, others_cost: float, is_cheap: bool
    ) -> None:
        self.effort, self.share, self._others_cost, self._is_cheap = effort, share, others_cost, is_cheap
        self._due = max(draws + _FIRST_REVIEW, math.ceil(_GROWTH * draws))
        self._clear()

    def stride(self, name: str) -> np.ndarray:
        """The mean squared change of a variable in one turn."""
        return np.asarray(self._squares[name] / max(self._count, 1))


def review(
    team: Sequence[TurnLearner], costs: Sequence[float], turn_cost: float, draws: int, is_whole: bool
) -> None:
    """Scale the effort until the slowest variable forgets in a draw, and share it by what each block does.

    `costs` are of one evaluation of each block. `is_whole`: no other step moves what the team reads.
    """
    is_cheap, thrift = max(costs) <= turn_cost, team[0].tuning_effort / team[0].effort
    lags = {
        name: thrift * _lag(np.array(points))
        for each in team
        for name, points in each.watched.items()
        if len(points) >= _FIRST_REVIEW and draws > _FIRST_REVIEW
    }
    slowest = max(lags.values(), default=1.0)
    effort = min(
        max(team[0].effort * slowest ** _TRUST[slowest > 1], 1.0),
        _MOST_EFFORT if is_whole else _MOST_BESIDE_OTHERS,
    )
    shares = [_share(each, team, lags) if lags else each.share for each in team]
    round_cost = sum(turn_cost + 2 * cost for cost in costs)
    for each, share, cost in zip(team, shares, costs, strict=True):
        each.begin_window(draws, effort, share, round_cost / cost, is_cheap)


def _lag(points: np.ndarray) -> float:
    """The largest of n estimates is too large by about sqrt(log n) standard errors."""
    return memory(points, _AIM, luck=math.sqrt(math.log(points.shape[1]))) or _UNKNOWN_LAG


def _share(own: TurnLearner, team: Sequence[TurnLearner], lags: Mapping[str, float]) -> float:
    """How slow the block's variables are, times how far it moves them beside the best of their moves."""
    if own.layout.groups and not own.is_extra:
        return 1.0  # effects that seem quick still hold their scales back
    slowest, worth = max(lags.values()), 0.0
    for name in own.watched:
        best = np.max([each.stride(name) for each in team if name in each.watched], axis=0)
        ratios = np.where(best > 0, own.stride(name) / np.where(best > 0, best, 1.0), 1.0)
        ratio = float(np.quantile(ratios, 0.9)) ** (1 if own.is_extra else 0.5)  # the first kind costs more
        worth = max(worth, lags.get(name, slowest) / slowest * ratio)
    return min(_AMPLE * worth, 1.0)
