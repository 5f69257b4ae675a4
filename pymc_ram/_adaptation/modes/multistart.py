"""Multi-start optimisation: climbs from given points and from the prior, since one often goes astray."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._algebra import algebra
from ..._surrogate import probe
from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.probe import Dependencies
from .. import curvature
from .candidates import Candidates
from .climb import Climb
from .ends import Effort, Ends
from .prior import Prior

DRAWS, _WITH_HOPS = 4, 10  # candidates for each climb
_EAGER = 4  # climbs that a batch must have room for, before each spends calls to save rounds
_WASTE = 1.6  # how many more calls such a climb makes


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
        self, oracle: Oracle, survey: Survey, effort: Effort, first: Call, starts: Sequence[np.ndarray],
        hints: Sequence[np.ndarray] = (),
    ) -> None:  # fmt: skip
        """The next climbs begin at all `starts`, and then at the hints, as far as a budget allows."""
        self._oracle, self.effort, (start, self._prior, self._dependencies) = oracle, effort, survey
        inputs, distinct = self._dependencies.inputs, {x.tobytes(): x for x in (first.x, *starts, *hints)}
        self.step = 1 + (curvature.count(len(inputs)) if self._dependencies.is_likelihood else len(inputs))
        """The calls of a step with new differences."""
        self._is_eager = oracle.batch >= _EAGER * self.step
        self._starts = dict(list(enumerate(distinct.values()))[1:])  # that are yet to be evaluated
        self.numbers = [list(distinct).index(x.tobytes()) for x in starts]  # of their climbs
        self.candidates, self._drawn = Candidates(oracle, self._prior, start, inputs), 0
        self._climbs = {0: self._climb(first)}  # that are under way
        self.ends, self._given = Ends(self._dependencies, self._climbs[0].best), len(distinct)
        self._begun, self._least, self.calls = len(distinct), len(distinct), 0
        self.is_cut = self._has_dropped_a_start = False  # by a budget

    @property
    def is_done(self) -> bool:
        return self.is_cut or not (self._climbs or self._starts or self._begun < self._needed())

    @property
    def is_in_doubt(self) -> bool:
        """Whether a budget has ended it before each start was climbed, or before most climbs agreed."""
        return self._has_dropped_a_start or (self.is_cut and (bool(self._starts) or not self.ends.agree))

    @property
    def is_thorough(self) -> bool:
        """Whether it is as long as it would be with no budget."""
        return not self.is_cut and self._begun >= self._needed(self.effort._replace(pause=np.inf))

    def add(self, starts: Sequence[np.ndarray], climbs: int = 0) -> None:
        """Climb from these too, and make at least so many climbs in all."""
        for x in starts:
            self._starts[self._begun] = x
            self.ends.hops.add(self._begun)
            self._begun += 1
        self._least = max(self._least, self._begun, climbs)

    def go_on(self, calls: float) -> None:
        """After a pause or a cut, with so many more."""
        self.effort, self.is_cut = self.effort._replace(calls=self.calls + calls, pause=np.inf), False

    def _needed(self, effort: Effort | None = None) -> int:
        calls = self.calls / (_WASTE if self._is_eager else 1)
        return max(self.ends.needed(effort or self.effort, calls), self._least)

    def advance(self) -> None:
        """Make one round of calls. Starts and candidates get the room that the climbs leave."""
        asked = {number: climb.ask() for number, climb in self._climbs.items()}
        while self._starts and self._room(asked) > 0:
            number = min(self._starts)
            asked[number] = self._starts.pop(number)[None]
        drawn = self._begin_climbs(asked)
        points = [*(x for some in asked.values() for x in some), *(x for x, _ in drawn)]
        if self.calls + len(points) > self.effort.calls:
            self._cut(asked)
            return
        calls = self._oracle.evaluate(np.array(points), is_venture=list(asked) != [0] or bool(drawn))
        self.calls, self._drawn = self.calls + len(calls), self._drawn + len(drawn)
        for number, some in asked.items():
            self._tell(number, calls[: len(some)])
            del calls[: len(some)]
        for call, (_, is_hop) in zip(calls, drawn, strict=True):
            self.candidates.add(call, is_hop)
        self._end_needless_climbs()

    def _room(self, asked: dict[int, np.ndarray]) -> int:
        """An eager climb is counted at its usual size."""
        return self._oracle.batch - sum(max(len(some), self.step * self._is_eager) for some in asked.values())

    def _begin_climbs(self, asked: dict[int, np.ndarray]) -> list[tuple[np.ndarray, bool]]:
        """Add them to `asked`, and return new candidates. Idle workers begin more than are needed so far."""
        may_hop, needed = self.ends.is_on_plateau, self._needed()
        each = _WITH_HOPS if may_hop else DRAWS
        wanted = (
            needed
            - self._begun
            + self._oracle.batch // self.step * (self._is_eager and min(asked, default=needed) < needed)
        )
        while wanted > 0 and self._drawn >= each and (not asked or self._room(asked) >= self.step):
            number, wanted, self._drawn, self._begun = (
                self._begun,
                wanted - 1,
                self._drawn - each,
                self._begun + 1,
            )
            if taken := self.candidates.take(self.ends.best):
                self._climbs[number] = self._climb(taken[0])
                asked[number] = self._climbs[number].ask()
                if taken[1]:
                    self.ends.hops.add(number)
        room = self._oracle.batch - sum(map(len, asked.values())) if asked else max(self._oracle.batch, each)
        count = min(room, min(wanted * each, max(self._oracle.batch, each)) - self._drawn)
        return [self.candidates.draw(self.ends.best, may_hop) for _ in range(count)]

    def _tell(self, number: int, calls: list[Call]) -> None:
        if climb := self._climbs.get(number):
            climb.tell(calls, self.ends.modes)
            if climb.end:
                self.ends.add(number, climb.end)
                self.candidates.visit([mode.call for mode in self._climbs.pop(number).way])
        elif calls[0].outputs is not None and calls[0].lp > -np.inf:
            self._climbs[number] = self._climb(calls[0])

    def _cut(self, unfinished: Collection[int]) -> None:
        self._has_dropped_a_start |= any(0 < number < self._given for number in unfinished)
        for number, climb in self._climbs.items():
            if number == 0 or climb.best.call.lp > self.ends.best.call.lp:
                self.ends.add(number, climb.best)
        self._climbs, self.is_cut = {}, True

    def _end_needless_climbs(self) -> None:
        """Those are told by their numbers, since a slow climb may be the one that leads to a better mode."""
        needed, lp = self._needed(), self.ends.best.call.lp
        if all(number >= needed for number in self._climbs):
            self._climbs = {n: climb for n, climb in self._climbs.items() if climb.best.call.lp > lp + 1}

    def _climb(self, start: Call) -> Climb:
        return Climb(self._oracle, self._dependencies, self._prior, start, self._is_eager)
