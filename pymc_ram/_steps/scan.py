"""The Gibbs scan that owns a chain's blocks. The steps that the user lists are a view of it.

PyMC tells a step nothing of the other steps. So the blocks of a model join one scan in the order in which
they are first used, and the scan closes to new blocks when one of them is used again.
"""

import threading
from collections.abc import Sequence
from weakref import WeakValueDictionary

from .._adaptation import turns
from .._model.layout import Point
from . import shared_modes
from .block import Block
from .population.life import PopulationLife, host_of
from .statistics import Statistics
from .sweeps import Stretch, Sweeps


class GibbsScan:
    """The blocks of one chain, in the order in which PyMC calls them. It moves those that take turns."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.is_open = True
        self._moved: list[Block] = []  # blocks that have moved in this draw, and are yet to report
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
        """Make up to `most` kept draws in one compiled call, or return None if that is not possible.

        The caller must have no steps outside this scan.
        """
        blocks = self.blocks
        if len(blocks) > 1 and not all(block.plan.given.take_turns for block in blocks):
            return None
        length = min(
            block.sampler.longest_stretch if block.sampler and not block.tune else 0 for block in blocks
        )
        if min(length, most) < 2 or not all(block.link for block in blocks):
            return None
        return self._sweeps_of(list(blocks), point).stretch(point, min(length, most))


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
