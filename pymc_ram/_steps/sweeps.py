"""Making the turns of a Gibbs scan, as many as possible in one call of compiled code.

Python makes a turn whose block calls the user's functions, or whose tuning must look at its results. It
also finishes any turn in which compiled code has met something new, such as a change of an index.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._internals.numba.routines import Program, Schedule
from .._kernels import log, scan
from .._kernels.chain import Run
from .._kernels.groups import Unowned
from .._kernels.log import Log
from .._model.layout import Point
from .._model.link import FlatPoint
from .._process.errors import blame_model
from .block import Block
from .statistics import Statistics
from .turns import CompiledTurns, Member, Turn, TurnStages, dealt, written_by

_MOST_KEPT = 64  # compiled schedules of a draw that are cached. A frozen scan needs only a few

_Runs = Sequence[Sequence[Run] | None]
"""Each member's runs of iterations in one draw, or None if Python is to make that member's turns."""


class Stretch(NamedTuple):
    """Several consecutive draws and their statistics, as columns, and the point after the last."""

    points: Point
    statistics: list[Statistics]  # by block
    end: Point


class Sweeps:
    """Makes the draws of blocks that take turns, and caches their compiled schedules."""

    def __init__(self, blocks: Sequence[Block], point: Point) -> None:
        self.blocks = blocks
        moved = {name: point[name] for block in blocks for name in written_by(block)}
        self._point = FlatPoint({k: v for k, v in moved.items() if np.asarray(v).dtype == np.float64})
        self.members = [Member(block, self._point, moved.keys() - self._point.views) for block in blocks]
        self._interwoven = {slot.name for b in blocks if b.plan.naming.carried for slot in b.layout.slots}
        self._kept: dict[object, CompiledTurns] = {}
        self._left: Point | None = None
        self._there: Collection[Block] = ()

    def has_left(self, block: Block, point: Point) -> bool:
        """Whether the last draw ended at this point, and has brought the block's chain there."""
        return point is self._left and block in self._there

    def prepare(self, point: Point) -> None:
        self._left = None
        for member in self.members:
            if member.prepare(point):
                self._kept = {}
            member.sampler.interwoven = self._interwoven if len(self.members) > 1 else ()

    def draw(
        self, point: Point, among: Collection[int] | None = None, is_backward: bool = False,
        at_least_once: bool = False,
    ) -> Point:  # fmt: skip
        """Make one draw's turns of the blocks whose indices are in `among`, by default of all blocks.

        With `at_least_once`, a block that has a turn only in some draws gets one in this draw.
        """
        self.prepare(point)
        shares = self._shares(self.members[0].sampler.draws, among, at_least_once)
        runs = [self._runs(member, share) for member, share in zip(self.members, shares, strict=True)]
        if None in runs:
            self._left = self.make(self._turns(shares, runs, is_backward), point)
        else:
            self._left = self._make_compiled(self._compiled(shares, runs, is_backward), point)
        self._there = [block for block, own in zip(self.blocks, runs, strict=True) if own is not None]
        return self._left

    def settle(self, point: Point) -> Point:
        """Bring the blocks' chains to the point, with no iterations."""
        return self.draw(point, among=())

    def _shares(
        self, draw: int, among: Collection[int] | None = None, at_least_once: bool = False
    ) -> list[scan.Share]:
        """Return each block's iterations and its whole number of turns in this draw."""
        shares = []
        for i, member in enumerate(self.members):
            share = member.sampler.share
            turns = max(share.turns_in(draw), at_least_once) * (among is None or i in among)
            shares.append(scan.Share(share.iterations * bool(turns), turns))
        return shares

    @staticmethod
    def _runs(member: Member, share: scan.Share) -> Sequence[Run] | None:
        if not (member.port and member.sampler.only_iterates(share.iterations)):
            return None
        return tuple(member.sampler.runs(share.iterations)) if share.iterations else ()

    def _turns(self, shares: Sequence[scan.Share], runs: _Runs, is_backward: bool) -> list[Turn]:
        """List a draw's turns in order.

        A block's groups are checked after its last turn. Empty turns at the end bring each compiled block to
        the final point.
        """
        order, turns = list(scan.turns(shares, 0))[:: -1 if is_backward else 1], []
        lengths = [[length for i, length in order if i == own] for own in range(len(shares))]
        hands = [None if own is None else dealt(own, each) for own, each in zip(runs, lengths, strict=True)]
        last = {i: t for t, (i, _) in enumerate(order)}
        for t, (i, length) in enumerate(order):
            member, own = self.members[i], next(hand) if (hand := hands[i]) else None
            turns.append(Turn(member, length, own, t == last[i] and bool(member.chain.ownership)))
        return turns + [Turn(member, 0, ()) for member, hand in zip(self.members, hands, strict=True) if hand]

    def _compiled(
        self, shares: Sequence[scan.Share], runs: _Runs, is_backward: bool, there: Collection[Member] = ()
    ) -> CompiledTurns:
        key = (
            *[(run.key, run.iterations) for own in runs for run in own or ()],
            *shares,
            is_backward,
            bool(there),
        )
        if not (compiled := self._kept.get(key)):
            self._kept = self._kept if len(self._kept) < _MOST_KEPT else {}
            compiled = self._kept[key] = CompiledTurns(self._turns(shares, runs, is_backward), there)
        return compiled

    def make(self, turns: Sequence[Turn], point: Point) -> Point:
        """Make the turns, with one compiled call for each series of them that needs no Python."""
        while turns:
            if count := next((t for t, turn in enumerate(turns) if turn.runs is None), len(turns)):
                for turn in turns[:count]:
                    if turn.member.bind():
                        self._kept = {}
                point = self._make_compiled(CompiledTurns(turns[:count]), point)
            else:
                point, count = turns[0].member.block.turn(point, turns[0].iterations), 1
            turns = turns[count:]
        return point

    def _hand_over(self, point: Point, members: Collection[Member]) -> None:
        self._point.take(point)
        for member in members:
            member.block.density.context.forget()  # compiled code is about to overwrite the context

    def _make_compiled(self, compiled: CompiledTurns, point: Point) -> Point:
        self._hand_over(point, compiled.evaluations)
        try:
            compiled.schedule.run()
        except Exception as error:
            return self._go_on(compiled, *compiled.schedule.done, error, point | self._point.values())
        for member, evaluations in compiled.evaluations.items():
            member.chain.evaluations += evaluations
        return point | self._point.values()

    def _go_on(self, compiled: CompiledTurns, row: int, done: int, error: Exception, point: Point) -> Point:
        """Finish in Python the turn in which compiled code has raised, and then make the remaining turns.

        Python either mends the cause of the error or reports it.
        """
        t, part, r = compiled.places[row]
        for member, evaluations in compiled.evaluations_of(t).items():
            member.chain.evaluations += evaluations
        member, iterations, runs, _ = compiled.turns[t]
        block, chain, runs, self._kept = member.block, member.chain, runs or (), {}
        block.show(point)
        if part is TurnStages.ENTER:
            block.density.catch_up(chain)
        elif part is TurnStages.ITERATE and isinstance(error, Unowned):
            block.density.find_owners(chain)
            chain.run(*runs[r]._replace(iterations=runs[r].iterations - done), is_proposed=True)
            chain.evaluations, r = chain.evaluations + done + 1, r + 1
        elif part is TurnStages.ITERATE:
            blame_model(error)
            raise error
        for run in runs[r:] if part is not TurnStages.LEAVE else ():
            chain.run(*run)
        return self.make(compiled.turns[t + 1 :], block.after_turn(point) if iterations else point)

    # Many draws at once

    def stretch(self, point: Point, length: int) -> Stretch | None:
        """Make `length` draws in one compiled call, or return None if a block needs Python.

        The stretch ends early after a draw that Python has had to finish.
        """
        if not all(member.port for member in self.members):
            return None
        self.prepare(point)
        point = self.make([Turn(member, 0, ()) for member in self.members], point)
        draws = self._next_draws(length)
        logs = {member: Log.empty(member.chain.state, length) for member in self.members}
        vectors, count = np.zeros((length, len(self._point.vector))), np.zeros(1, np.intp)

        def noting() -> Program:
            own = (
                each.stage(m.chain.state, m.block.density.summands(m.chain), count)
                for m, each in logs.items()
            )
            return Program([*own, log.note_point.bind(self._point.vector, vectors, count)])

        for member, each in logs.items():
            each.evaluations[:] = [draw.evaluations[member] for draw in draws]
            each.evaluations[0] += member.chain.evaluations
            member.chain.evaluations = 0
        ending = Schedule([(noting(), 1)])
        schedule = Schedule(parts=[part for draw in draws for part in (draw.schedule, ending)])
        self._hand_over(point, self.members)
        try:
            schedule.run()
        except Exception as error:
            (row, done), n = schedule.done, int(count[0])
            row -= sum(len(draw.schedule) + 1 for draw in draws[:n])
            self._point.take(self._go_on(draws[n], row, done, error, point | self._point.values()))
            for member, each in logs.items():
                member.chain.evaluations, each.evaluations[n] = 0, member.chain.evaluations
            noting().run(1, 0)
        points = self._point.columns(vectors[: count[0]])
        statistics = [
            member.sampler.end_stretch(each.first(count[0]), points) for member, each in logs.items()
        ]
        return Stretch(points, statistics, point | self._point.values())

    def _next_draws(self, length: int) -> list[CompiledTurns]:
        """Return the turns of the next draws. Each assumes that all blocks are already at its first point."""
        members, first = self.members, self.members[0].sampler.draws
        rare = [member.sampler.share for member in members if member.sampler.share.turns % 1]
        # Draws are of one kind if the blocks that move only in some draws have the same turns in them.
        kinds = [tuple(share.turns_in(draw) for share in rare) for draw in range(first, first + length)]
        shares = {kind: self._shares(first + kinds.index(kind)) for kind in dict.fromkeys(kinds)}
        if self.blocks[0].tune:
            return self._dealt_draws([shares[kind] for kind in kinds])
        compiled = {  # a frozen kernel has the same runs in every draw of a kind
            kind: self._compiled(own, list(map(self._runs, members, own)), False, members)
            for kind, own in shares.items()
        }
        return [compiled[kind] for kind in kinds]

    def _dealt_draws(self, draws: Sequence[Sequence[scan.Share]]) -> list[CompiledTurns]:
        """Ask each tuner once for the runs of all these draws, and deal those out to the draws."""
        lengths = [[share.iterations for share in own] for own in zip(*draws, strict=True)]
        hands = (dealt(m.sampler.runs(sum(own)), own) for m, own in zip(self.members, lengths, strict=True))
        return [
            self._compiled(shares, runs, False, self.members)
            for shares, *runs in zip(draws, *hands, strict=True)
        ]
