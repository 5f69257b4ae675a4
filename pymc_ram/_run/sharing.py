"""One tuning for all chains. A leading chain makes it, and the others then begin where it tells them to."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._model.layout import Point
from .draws import ChainDraws
from .engine import Engine
from .runner import Runner
from .segments import Lead, Lesson, Position

_TUNING = 0.5  # of a budget, unless the draws are free
_MOST_LESSONS = 6  # times that kept draws are discarded for more training
_LESSON = 4000  # the most distinct draws in one


class SharedTuning:
    def __init__(self, runner: Runner, engine: Engine, tune: int, is_exact: bool) -> None:
        self._runner, self._engine, self._tune, self._is_exact = runner, engine, tune, is_exact
        self._before: ChainDraws | None = None  # the leader near the end of its tuning, if it serves all
        self._calls = self.lessons = 0  # the first is the run's count at that time

    def tune(self) -> str | None:
        """Return why it was cut short, if it was.

        Chains that no leader serves are left to tune by themselves.
        """
        runner, chains = self._runner, self._runner.chains
        waiting = list(range(len(chains)))
        while waiting:
            first, *others = waiting
            own = _position(chains[first])
            if (
                not self._engine.is_one_block
            ):  # no climb would tell whether another start leads to the same mode
                others = [i for i in others if _are_equal(_position(chains[i]).point, own.point)]
            calls = runner.calls_left * (_TUNING if self._is_exact else 1.0)
            chains[first].position = own._replace(
                lead=Lead([_position(chains[i]).point for i in others], calls)
            )
            if reason := self._lead(first):
                return reason
            if not chains[first].segments[-1].is_emulating:
                _go_on_alone([chains[i] for i in waiting[1:]], own.point, _position(chains[first]).point)
                self._before = None
                return None
            served = _follow(chains[first], [chains[i] for i in others], self._engine, self._is_exact)
            self._before = self._before if len(served) == len(chains) - 1 else None
            waiting = [i for i in waiting[1:] if chains[i] not in served]
        return None

    def _lead(self, first: int) -> str | None:
        """It keeps a copy of the leader that has a draw left for each further lesson, and one to freeze."""

        def has_given_up(chain: ChainDraws) -> bool:
            return not chain.segments[-1].is_emulating

        if reason := self._runner.extend(
            self._tune - 1 - _MOST_LESSONS + self.lessons, [first], has_given_up
        ):
            return reason
        self._before, self._calls = self._runner.chains[first].copy(), self._runner.calls
        return self._runner.extend(self._tune, [first], has_given_up)

    @property
    def can_train_again(self) -> bool:
        """A budget must have room for more training, and for as many draws again as are discarded."""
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


def _are_equal(first: Point, second: Point) -> bool:
    return all(np.array_equal(first[name], second[name]) for name in first)


def _go_on_alone(chains: list[ChainDraws], start: Point, reached: Point) -> None:
    """The leader has no emulator, so these do not try for one. Its search for modes serves those like it."""
    for chain in chains:
        own = _position(chain)
        point = reached if _are_equal(own.point, start) else own.point
        chain.position = own._replace(point=point, lead=Lead([], math.inf, may_emulate=False))


def _follow(leader: ChainDraws, others: list[ChainDraws], engine: Engine, is_exact: bool) -> list[ChainDraws]:
    """Return those that now have its kernel. Beside other blocks, they begin at points of its path."""
    end = _position(leader)
    state, starts = engine.for_followers(end)
    places = np.linspace(leader.draws - 1, leader.draws // 2, 1 + len(others)).astype(int)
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
    """A step's state, with the random generators of another."""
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
