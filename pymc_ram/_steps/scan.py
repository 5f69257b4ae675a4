"""The Gibbs scan that owns a chain's blocks. The steps that the user lists are a view of it.

PyMC tells a step nothing of the other steps. So the blocks of a model join one scan in the order in which
they are first used, and the scan closes to new blocks when one of them is used again.
"""

import threading
from collections.abc import Sequence
from weakref import WeakValueDictionary

import numpy as np

from .._adaptation import turns
from .._model.layout import Point
from . import shared_modes
from .block import Block
from .population.life import PopulationLife, host_of
from .statistics import Statistics
from .sweeps import Stretch, Sweeps

_SHORTEST = 8  # the fewest draws for which a stretch is worth its set-up
_MOST_AHEAD = 100  # draws that are made ahead of PyMC's requests
# Their greatest cost, in elements of a compiled log density. The progress bar waits for them.
_WORK_AHEAD = 2e6


class GibbsScan:
    """The blocks of one chain, in the order in which PyMC calls them. It moves those that take turns."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.is_open = True
        self._moved: list[Block] = []  # blocks that have moved in this draw, and are yet to report
        self._due: dict[Block, Statistics] = {}  # what blocks are yet to report of a draw that was made ahead
        self._sweeps: Sweeps | None = None
        self._population: PopulationLife | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_sweeps": None, "_population": None}

    def close(self) -> None:
        """Admit no more blocks, and tell each which variables are moved by other packages' steps."""
        self.is_open, ours = False, {slot.variable for block in self.blocks for slot in block.layout.slots}
        for block in self.blocks:
            block.foreign = [name for name in block.membership.variables if name not in ours]

    def take_turns(self, block: Block, point: Point) -> tuple[Point, Statistics]:
        """Return the draw's point and this block's statistics.

        The first block that PyMC calls makes the turns of all later blocks too, so that every block stores
        the draw's final point.
        """
        if block in self._moved:
            self._moved.remove(block)
        else:
            later = self.blocks[self.blocks.index(block) + 1 :]
            others = [each for each in later if each.plan.given.take_turns and each not in self._moved]
            self._moved += others
            point = self._draw([block, *others], point)
        return point, block.end_turns(point, bool(self._sweeps and self._sweeps.has_left(block, point)))

    def _draw(self, blocks: list[Block], point: Point) -> Point:
        _review(blocks)
        shared_modes.check(blocks, point)
        sweeps = self._sweeps_of(blocks, point)
        return (self._population or sweeps).draw(point)

    def _sweeps_of(self, blocks: list[Block], point: Point) -> Sweeps:
        if not (self._sweeps and self._sweeps.blocks == blocks):
            host, self._sweeps = host_of(blocks, self.blocks), Sweeps(blocks, point)
            self._population = PopulationLife(self._sweeps, host) if host else None
        return self._sweeps

    def stretch(self, point: Point, most: int) -> Stretch | None:
        """Make up to `most` draws in one compiled call, or return None if that is not possible.

        The caller must have no steps outside this scan.
        """
        blocks = self.blocks
        if len(blocks) > 1 and not all(block.plan.given.take_turns for block in blocks):
            return None
        for block in blocks:
            if not block.sampler or not blocks[0].tune == block.tune == bool(block.sampler.tuner):
                return None
            if (most := min(most, block.sampler.longest_stretch)) < _SHORTEST:
                return None
        if not all(block.link and not block.density.socket for block in blocks):
            return None
        return self._sweeps_of(list(blocks), point).stretch(point, most)

    def drawn_ahead(self, block: Block, point: Point, may_stretch: bool) -> tuple[Point, Statistics] | None:
        """Return the next draw and this block's statistics, if that draw is one of several made in bulk.

        Those are a resting tuner's repeated draws, or a stretch. A kept stretch needs `may_stretch`.
        """
        if block in self._due:
            return point, self._due.pop(block)
        if block is not self.blocks[0] or block.foreign or not block.sampler:
            return None
        if queue := (sampler := block.sampler).queue:
            if not (queue.is_tuning == block.tune and queue.width == len(self.blocks)):
                queue.clear()
            elif not queue.follows(point, self._data()):
                queue.clear(is_disturbed=True)
        if not (queue or queue.is_disturbed or self.is_open) and (block.tune or may_stretch):
            made = self._repeats(point) if sampler.draws_to_rest else self.stretch(point, self._affordable())
            if made:
                queue.fill(point, self._data(), made.points, made.statistics, block.tune)
        if not queue:
            return None
        point, statistics = queue.take()
        self._due = dict(zip(self.blocks, statistics, strict=True))
        for each, own in self._due.items():
            assert each.sampler
            each.sampler.hand_over(own, 1, is_last=not queue)
        return point, self._due.pop(block)

    def _data(self) -> object:
        return [block.data.look() for block in self.blocks if block.data.variables]

    def _affordable(self) -> int:
        """Return how many draws to make ahead. The cost of a density that may hang is not known."""
        cost = 0.0
        for block in self.blocks:
            if block.density.may_hang or not block.sampler:
                return 0
            cost += block.cost * block.sampler.share.iterations
        return int(min(_WORK_AHEAD / cost, _MOST_AHEAD))

    def _repeats(self, point: Point) -> Stretch | None:
        """Return the draws of a rest, in which a lone block's chain stays at the point."""
        block = self.blocks[0]
        if len(self.blocks) > 1 or not block.tune or block.density.gate.ops:
            return None
        sampler = block.at_point(point, evaluates=True)
        points = {name: np.repeat([value], sampler.draws_to_rest, axis=0) for name, value in point.items()}
        return Stretch(points, [sampler.end_rest()], point)


def _review(blocks: Sequence[Block]) -> None:
    """Share out the turns among the blocks anew, when that is due during tuning and at its end."""
    tuners = {b: tuner for b in blocks if b.sampler and isinstance(tuner := b.sampler.tuner, turns.TurnTuner)}
    if any(not block.tune or tuner.tuning.draws >= tuner.due for block, tuner in tuners.items()):
        moved = {slot.name for block in blocks for slot in block.layout.slots}
        is_whole = all(moved.issuperset(block.others) for block in blocks)
        turns.review(list(tuners.values()), [block.cost for block in tuners], is_whole)


class _Latest(threading.local):
    """The newest scan of each model in this thread, by the model's token."""

    def __init__(self) -> None:
        self.by_model: WeakValueDictionary[str, GibbsScan] = WeakValueDictionary()


_LATEST = _Latest()


def join(block: Block) -> GibbsScan:
    """Add the block to its model's open scan, or to a new one, and return that scan.

    A block with the same name as one in the scan is a copy for another chain, so it begins a new scan.
    """
    latest = _LATEST.by_model.get(block.membership.token)
    if not (latest and latest.is_open) or any(
        each.header.name == block.header.name for each in latest.blocks
    ):
        latest = _LATEST.by_model[block.membership.token] = GibbsScan()
    latest.blocks.append(block)
    return latest
