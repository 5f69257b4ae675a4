"""The turns that blocks take in one draw of a Gibbs scan, and their translation into a compiled schedule."""

from collections.abc import Collection, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

from .._internals.numba.routines import Program, Schedule
from .._kernels.chain import Chain, Run
from .._model.layout import Point
from .._model.link import FlatPoint, Port
from .block import Block
from .sampler import Sampler


def written_by(block: Block) -> list[str]:
    return [*(slot.name for slot in block.layout.slots), *block.density.carried_names]


class Member:
    """A block in a scan, with the compiled programs that begin and end its turns.

    The `port` joins the block to the scan's flat point. Without a port, only Python can make its turns.
    """

    sampler: Sampler
    chain: Chain

    def __init__(self, block: Block, point: FlatPoint, left_out: Collection[str]) -> None:
        """`left_out` names variables that the scan moves, but that `point` lacks as they are not float64."""
        self.block, self.writes = block, written_by(block)
        self.reads = {*block.others, *(slot.name for slot in block.layout.slots)}
        is_served = {*self.reads, *self.writes}.isdisjoint(left_out)
        self.port = Port(block.link, point) if block.link and is_served else None
        self.is_carrying = bool(block.density.carried_names)
        self._bound_to: tuple[object, ...] = (None,) * 4

    def prepare(self, point: Point) -> bool:
        """Get the block ready for a draw. Return whether schedules that include it are out of date."""
        block, sampler, port = self.block, self.block.sampler, self.port
        is_ready = sampler and sampler.chain.is_connected(block.rng) and bool(sampler.tuner) == block.tune
        if port and port.reads_other_steps:
            block.show(point)
        if port and sampler and is_ready:  # the context may have served another chain, with other indices
            is_ready = sampler.chain.density_version == block.density.context.version
        if (port and port.update()) or not (sampler and is_ready):
            sampler = block.at_point(point, evaluates=bool(port))
        self.sampler, self.chain = sampler, sampler.chain
        return self.bind() or not is_ready

    def bind(self) -> bool:
        """Bind the turn's programs to the chain again if they are out of date. Return whether they were."""
        chain, (old_chain, target, ownership, generation) = self.chain, self._bound_to
        if not self.port or (
            old_chain is chain and target is chain.density.target and ownership is chain.ownership
            and generation == self.port.generation
        ):  # fmt: skip
            return False
        self._bound_to = chain, chain.density.target, chain.ownership, self.port.generation
        self.programs = self.port.programs(chain)
        return True


class Turn(NamedTuple):
    """One block's consecutive iterations. A turn with none only brings the block's chain to the point."""

    member: Member
    iterations: int
    runs: Sequence[Run] | None  # None if Python is to make the turn
    is_checked: bool = False  # whether the groups' independence is checked after the turn


def dealt(runs: Sequence[Run], lengths: Sequence[int]) -> Iterator[list[Run]]:
    """Cut a draw's runs into turns of these lengths."""
    waiting = list(reversed(runs))
    for length in lengths:
        own = []
        while length:
            run = waiting.pop()
            if run.iterations > length:
                waiting.append(run._replace(iterations=run.iterations - length))
            own.append(run._replace(iterations=min(run.iterations, length)))
            length -= own[-1].iterations
        yield own


class TurnStages(Enum):
    """The part of a turn that a row of a schedule makes: loading the point, iterating, or storing it."""

    ENTER = auto()
    ITERATE = auto()
    LEAVE = auto()


class CompiledTurns:
    """A sequence of turns as one `Schedule`, which compiled code runs without returning to Python."""

    def __init__(self, turns: Sequence[Turn], there: Collection[Member] = ()) -> None:
        """The members in `there` are already at the starting point, so they need not load it."""
        self.turns, self.rows = turns, list[tuple[Program, int]]()
        self.places: list[tuple[int, TurnStages, int]] = []  # by row: its turn, its part, and its run
        self._evaluations: list[int] = []
        there = set(there)
        for t, (member, iterations, runs, is_checked) in enumerate(turns):
            programs = member.programs
            self._evaluations.append(iterations + is_checked + (member not in there))
            if member not in there:
                self._add(programs.enter, 1, t, TurnStages.ENTER)
            for r, (key, build, length) in enumerate(runs or ()):
                self._add(member.chain.program(key, build)[0], length, t, TurnStages.ITERATE, r)
            if iterations:
                self._add(programs.check, is_checked, t, TurnStages.LEAVE)
                self._add(programs.leave, 1, t, TurnStages.LEAVE)
                there = {each for each in there if each.reads.isdisjoint(member.writes)}
            # An interweaving block must enter again, since its density reads where its turn began.
            if not (iterations and member.is_carrying):
                there.add(member)
        self.schedule, self.evaluations = Schedule(self.rows), self.evaluations_of(len(turns))

    def _add(self, program: Program, iterations: int, turn: int, part: TurnStages, run: int = 0) -> None:
        self.rows.append((program, iterations))
        self.places.append((turn, part, run))

    def evaluations_of(self, turns: int) -> dict[Member, int]:
        """Return each member's number of evaluations in the first `turns` turns."""
        found = dict.fromkeys((turn.member for turn in self.turns), 0)
        for turn, evaluations in zip(self.turns[:turns], self._evaluations, strict=False):
            found[turn.member] += evaluations
        return found
