"""Multi-start optimisation: climbs from given points and from the prior, since one often goes astray."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._algebra import algebra
from ..._surrogate import probe
from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.probe import Dependencies
from .. import curvature
from ..report import OtherMode
from .candidates import Candidates, loose
from .climb import Climb, Mode
from .prior import Prior

COMPARABLE = 3.0
"""The nats by which a mode may be lighter than the chain's, and still be worth a warning."""

_FEWEST, _ENOUGH, _IF_SPLIT = 3, 7, 11  # independent climbs that must reach the best mode: see `_wanted`
_DEAR = 700  # calls in all, from which the fewest will do
_IF_HARD, _FOR_A_LIKELIHOOD, _IF_EAGER = (
    400.0,
    1000.0,
    1.6,
)  # the most calls for each input; and a factor on them
_DRAWS, _WITH_HOPS = 4, 10  # candidates for each climb
_EAGER = 4  # climbs that a batch must have room for, before each spends calls to save rounds
_HEAVIER = 3.0  # nats of mass by which a mode must be better. The Gaussian that gives the mass is rough
_LEVEL, _RIDGE = 3.0, 12.0  # nats within which two ends are at one height; and if a climb only slowed down


class Effort(NamedTuple):
    """The most climbs, on an easy posterior and on one that may well hide a mode."""

    if_easy: int
    if_hard: int
    calls: float = np.inf  # after which none begins
    is_firm: bool = True  # and all end where they are


THOROUGH = Effort(12, 120)
QUICK = Effort(3, 8)  # where the chain has found a mode by itself


class Survey(NamedTuple):
    """What every climb needs to know of the model."""

    start: Call
    prior: Prior
    dependencies: Dependencies

    @classmethod
    def at(cls, oracle: Oracle, x: np.ndarray) -> Self:
        start = oracle.begin(x)
        inputs = probe.inputs_of(oracle, start)
        with algebra():
            prior = Prior(oracle, start)
        dependencies, start = probe.dependencies(oracle, start, inputs, prior.scale_at(x))
        return cls(start, prior, dependencies)


class MultiStart:
    """As many climbs are under way as a batch has room for. They are numbered as they begin."""

    def __init__(
        self, oracle: Oracle, survey: Survey, effort: Effort, first: Call, later_starts: Sequence[np.ndarray]
    ) -> None:
        self._oracle, self.effort, (start, self._prior, self.dependencies) = oracle, effort, survey
        inputs, distinct = self.dependencies.inputs, {x.tobytes(): x for x in (start.x, *later_starts)}
        self.step = 1 + (curvature.count(len(inputs)) if self.dependencies.is_likelihood else len(inputs))
        """The calls of a step with new differences."""
        self._is_eager = oracle.batch >= _EAGER * self.step
        self._starts = dict(list(enumerate(distinct.values()))[1:])  # that are yet to be evaluated
        self._numbers = [list(distinct).index(x.tobytes()) for x in later_starts]
        self._candidates, self._drawn = Candidates(oracle, self._prior, start, inputs), 0
        self._climbs = {0: self._climb(first)}  # that are under way
        self._hops: set[int] = set()
        self.ends: dict[int, Mode] = {}
        self._begun, self.calls = len(distinct), 0

    @property
    def modes(self) -> list[Mode]:
        """One for each climb that has ended."""
        return [self.ends[number] for number in sorted(self.ends)]

    @property
    def best(self) -> Mode:
        modes = self.modes or [self._climbs[0].best]
        heaviest = max(modes, key=lambda mode: mode.log_mass)
        return heaviest if heaviest.log_mass > modes[0].log_mass + _HEAVIER else modes[0]

    @property
    def is_done(self) -> bool:
        return not (self._climbs or (self.calls < self.effort.calls and (self._starts or self._wanted() > 0)))

    @property
    def _is_on_plateau(self) -> bool:
        return bool(self.ends and loose(self.best, self.dependencies.inputs).any())

    @property
    def is_in_doubt(self) -> bool:
        """Whether its budget has ended it before most of two or more climbs agreed."""
        hits, independent = self._hits(), len(self.ends.keys() - self._hops)
        return self._wanted() > 0 and hits < max(2, independent / 2)

    def _are_level(self) -> dict[int, bool]:
        lp = self.best.call.lp
        return {n: abs(end.call.lp - lp) < (_LEVEL if end.is_top else _RIDGE) for n, end in self.ends.items()}

    def _hits(self) -> int:
        """The climbs that have reached the best mode's height, and did not hop from there."""
        return sum(is_level for n, is_level in self._are_level().items() if n not in self._hops)

    def _wanted(self) -> int:
        """How many more climbs are to begin, as things stand.

        A posterior is hard if climbs have ended at several heights, or if its best mode lies on a plateau.
        """
        is_split = not all(self._are_level().values())
        is_hard = is_split or self._is_on_plateau
        enough = _IF_SPLIT if is_split else _FEWEST if self.calls > _DEAR else _ENOUGH
        most = _FOR_A_LIKELIHOOD if self.dependencies.is_likelihood else _IF_HARD
        most *= len(self.dependencies.inputs) * (_IF_EAGER if self._is_eager else 1)
        if self._hits() >= enough or self.calls >= most:
            return 0
        return (
            self.effort.if_hard if is_split or (is_hard and self.calls < _DEAR) else self.effort.if_easy
        ) - self._begun

    def other_modes(self, best: Mode, are_comparable: bool = True) -> list[OtherMode]:
        """Beside the chosen one. `are_comparable`: with later draws. Other blocks' moves would spoil that."""
        below = len(best.call.x) / 2 if are_comparable else -np.inf  # the usual log density, from a peak's
        return [
            OtherMode(mode.call.x, mode.call.lp - below, mode.log_mass - below, is_peak=True)
            for mode in self.modes
            if mode is not best and mode.log_mass > best.log_mass - COMPARABLE
        ]

    def ends_of_starts(self, count: int) -> list[Call | None]:
        """For the first of the later starts: where its climb ended, if that is another mode that matters."""
        best, ends = self.best, map(self.ends.get, self._numbers[:count])
        return [
            end.call
            if end and end.log_mass > best.log_mass - COMPARABLE and not best.holds(end.call.x)
            else None
            for end in ends
        ]

    def other_peaks(self) -> list[np.ndarray]:
        """The highest first."""
        distinct = {id(mode): mode.call for mode in self.modes if mode is not self.best}
        return [call.x for call in sorted(distinct.values(), key=lambda call: -call.lp)]

    def advance(self) -> None:
        """Make one round of calls. Starts and candidates get the room that the climbs leave."""
        oracle, may_begin = self._oracle, self.calls < self.effort.calls
        wanted, each = self._wanted() * may_begin, _WITH_HOPS if (may_hop := self._is_on_plateau) else _DRAWS
        asked = {number: climb.ask() for number, climb in self._climbs.items()}

        def has_room(calls: int) -> bool:
            return not asked or sum(map(len, asked.values())) + calls <= oracle.batch

        while self._starts and may_begin and has_room(1):
            number = min(self._starts)
            asked[number] = self._starts.pop(number)[None]
        while wanted > 0 and self._drawn >= each and (not asked or self._has_room_for_a_climb(asked)):
            wanted, self._drawn, self._begun = wanted - 1, self._drawn - each, self._begun + 1
            if taken := self._candidates.take(self.best):
                self._hops |= {self._begun - 1} if taken[1] else set()
                self._climbs[self._begun - 1] = climb = self._climb(taken[0])
                asked[self._begun - 1] = climb.ask()
        room = max(oracle.batch - sum(map(len, asked.values())), 0 if asked else each)
        count = min(room, min(wanted * each, max(oracle.batch, each)) - self._drawn)
        drawn = [self._candidates.draw(self.best, may_hop) for _ in range(count)]
        points = [*(x for some in asked.values() for x in some), *(x for x, _ in drawn)]
        calls = oracle.evaluate(np.array(points), is_venture=list(asked) != [0] or bool(drawn))
        self.calls, self._drawn = self.calls + len(calls), self._drawn + len(drawn)
        for number, some in asked.items():
            self._tell(number, calls[: len(some)])
            del calls[: len(some)]
        for call, (_, is_hop) in zip(calls, drawn, strict=True):
            self._candidates.add(call, is_hop)
        if self.calls >= self.effort.calls and self.effort.is_firm:
            self.ends |= {number: climb.best for number, climb in self._climbs.items()}
            self._climbs = {}

    def _has_room_for_a_climb(self, asked: dict[int, np.ndarray]) -> bool:
        each = self.step if self._is_eager else 0
        return sum(max(len(some), each) for some in asked.values()) + self.step <= self._oracle.batch

    def _tell(self, number: int, calls: list[Call]) -> None:
        if climb := self._climbs.get(number):
            climb.tell(calls, self.modes)
            if climb.end:
                self.ends[number] = climb.end
                self._candidates.visit([mode.call for mode in self._climbs.pop(number).way])
        elif calls[0].outputs is not None and calls[0].lp > -np.inf:
            self._climbs[number] = self._climb(calls[0])

    def _climb(self, start: Call) -> Climb:
        return Climb(self._oracle, self.dependencies, self._prior, start, self._is_eager)
