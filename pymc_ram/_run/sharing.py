"""Sharing one tuning between chains, to save solver calls.

A leading chain tunes, and the others begin with copies of its state, at points that it chooses.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._adaptation.checkpoint import Checkpoint
from .._results.stored_tuning import StoppedTuning
from .draws import ChainDraws
from .engine import Engine
from .runner import Runner
from .segments import Lead, Lesson, Position

_TUNING = 0.5  # tuning's share of `max_calls`. With `exact=False` draws cost no calls, and it gets all
_SET_UP = 1  # calls assumed for the set-up. The true count depends on the cache, and would spoil a replay
_LATE = 0.2  # the least share of the remaining calls for a chain that an earlier leader could not serve
_MOST_LESSONS = 6  # the most times that kept draws are discarded to train the emulator further
_LESSON = 4000  # the most distinct draws in one such lesson


class SharedTuning:
    """Runs the tuning of a run's leaders, hands it to their followers, and reopens it for more training."""

    def __init__(
        self,
        runner: Runner,
        engine: Engine,
        tune: int,
        is_exact: bool,
        limit: float,
        earlier_limits: Sequence[float] = (),
    ) -> None:
        """`limit` is the run's `max_calls`.

        `earlier_limits` are lower limits under which the same run has already filled a cache.
        """
        self._runner, self._engine, self._tune, self._is_exact = runner, engine, tune, is_exact
        share = _TUNING if is_exact else 1.0
        self._allowance = max(share * limit - _SET_UP, 0.0)
        self._earlier = [share * each - _SET_UP for each in earlier_limits]
        self._before: ChainDraws | None = None  # the leader just before it froze, if it serves all chains
        self._calls = self.lessons = 0  # `_calls` is the run's count of calls when `_before` was copied
        self._leaders = list(range(len(runner.chains)))  # by chain: the chain that tunes for it

    @property
    def draws(self) -> int:
        return self._tune

    def tune(self) -> str | None:
        """Tune leaders until every chain has a kernel. Return the stop reason if that was cut short.

        If the chains cannot share a tuning, this only gives each its part of the budget, and each tunes when
        it runs.
        """
        runner, chains, engine = self._runner, self._runner.chains, self._engine
        waiting, may_emulate = list(range(len(chains))), True
        before = runner.calls
        if not (engine.can_share and self._tune):
            for chain in chains if runner.calls_left < math.inf else ():
                chain.position = _position(chain)._replace(lead=Lead([], self._allowance / len(chains)))
            return None
        while waiting:
            first, *others = waiting
            own, starts = _position(chains[first]), {_key(chains[i]) for i in waiting}
            alike = [i for i in others if _key(chains[i]) == _key(chains[first])]
            for i in alike:
                self._leaders[i] = first
            others = others if engine.climbs_from_starts else alike
            calls = min(
                max(self._allowance + before - runner.calls, _LATE * runner.calls_left), runner.calls_left
            )
            calls /= 1 if engine.climbs_from_starts and not first else len(starts)
            earlier = [] if first else self._earlier
            lead = Lead([_position(chains[i]).point for i in others], calls, may_emulate, earlier)
            chains[first].position = own._replace(lead=lead)
            if reason := self._lead(first):
                return reason
            may_emulate = chains[first].segments[-1].is_emulating
            served = _follow(chains[first], [chains[i] for i in others], engine, self._is_exact)
            self._leaders = [
                first if chain in served else i for chain, i in zip(chains, self._leaders, strict=True)
            ]
            self._before = self._before if len(served) == len(chains) - 1 else None
            waiting = [i for i in waiting[1:] if chains[i] not in served]
        return None

    def stopped(self) -> StoppedTuning:
        """Return what tuning has learned, for `resume`. A finished tuning is taken from before it froze."""
        chains, names, checkpoints = (
            self._runner.chains,
            [block.header.name for block in self._engine.blocks],
            [],
        )
        for i, chain in enumerate(chains):
            own = self._before if self._before and chain.draws >= self._tune else chain
            samplers = self._engine.samplers(own.state) if self._leaders[i] == i else [None] * len(names)
            given = chain.checkpoints or [Checkpoint()] * len(names)
            found = (
                each.checkpoint() if each else before for each, before in zip(samplers, given, strict=True)
            )
            checkpoints.append(dict(zip(names, found, strict=True)))
        points, best = [chains[i].point for i in self._leaders], chains[0].best
        return StoppedTuning(self._tune, points, checkpoints, best)

    def _lead(self, first: int) -> str | None:
        """Tune chain `first`, and keep a copy of it from just before the end.

        The copy has one tuning draw left for each further lesson, and one in which to freeze.
        """
        if reason := self._runner.extend(self._tune - 1 - _MOST_LESSONS + self.lessons, [first]):
            return reason
        self._before, self._calls = self._runner.chains[first].copy(), self._runner.calls
        return self._runner.extend(self._tune, [first])

    @property
    def can_train_again(self) -> bool:
        """Whether another lesson is possible.

        The budget must have room for more training, and for as many draws again as would be discarded.
        """
        has_room = bool(self._before) and self._runner.calls_left > 2 * (self._runner.calls - self._calls)
        return has_room and self._engine.has_one_emulator and self.lessons < _MOST_LESSONS

    def train_again(self) -> str | None:
        """Take the leader back to the end of its tuning, with the kept draws as a lesson."""
        assert self._before
        runner, before, (leader, *others) = self._runner, self._before, self._runner.chains
        lp = np.concatenate([chain.statistic(0, "lp")[self._tune :] for chain in runner.chains])
        rows, stays = np.unique(lp, return_index=True, return_counts=True)[1:]
        rows = rows[np.argsort(-stays, kind="stable")[:_LESSON]]
        values = {
            name: np.concatenate([chain.values(name)[self._tune :] for chain in runner.chains])[rows]
            for name in _position(before).point
        }
        lesson = Lesson(values, lp[rows], runner.calls_left * _TUNING, runner.calls - self._calls)
        leader.follow(before, _position(before)._replace(lesson=lesson))
        self.lessons += 1
        if reason := self._lead(0):
            return reason
        _follow(leader, others, self._engine, is_exact=False)
        return None


def _position(chain: ChainDraws) -> Position:
    assert chain.position
    return chain.position


def _key(chain: ChainDraws) -> bytes:
    """Return the chain's point as bytes, by which chains with equal starts are found."""
    return b"".join(np.asarray(value).tobytes() for value in _position(chain).point.values())


def _follow(leader: ChainDraws, others: list[ChainDraws], engine: Engine, is_exact: bool) -> list[ChainDraws]:
    """Give the leader's state to the chains that its tuning serves, and return those chains.

    A follower begins where the tuning says. For variables that the tuning gives no start for, it begins at a
    point of the second half of the leader's path.
    """
    # Resetting `work` makes the first segments short, so that an early stop leaves every chain some draws.
    end = _position(leader)._replace(work=0)
    state, starts = engine.for_followers(end)
    made = leader.draws - leader.segments[-1].skipped
    places = np.linspace(made - 1, made // 2, 1 + len(others)).astype(int)
    path = {name: leader.values(name) for name in end.point}
    points = [{name: np.array(values[at]) for name, values in path.items()} for at in places]
    leader.position, served = end._replace(point={**end.point, **(starts[0] or {})}), []
    for chain, point, start in zip(others, points[1:], starts[1:], strict=True):
        if start is not None or not is_exact:
            own = _with_generators(state, _position(chain).state)
            chain.follow(leader, end._replace(point={**point, **(start or {})}, state=own))
            served.append(chain)
    return served


def _with_generators(state: Any, own: Any) -> Any:
    """Return a copy of the step state `state` that has the random generators of `own`."""
    if isinstance(state, list) and isinstance(own, list) and all(map(dataclasses.is_dataclass, state)):
        return [_with_generators(*pair) for pair in zip(state, own, strict=False)] or state
    if not (type(state) is type(own) and dataclasses.is_dataclass(state) and not isinstance(state, type)):
        return state
    parts = {
        field.name: (getattr(state, field.name), getattr(own, field.name))
        for field in dataclasses.fields(state)
    }
    return dataclasses.replace(
        state, **{name: pair[1] if name == "rng" else _with_generators(*pair) for name, pair in parts.items()}
    )
