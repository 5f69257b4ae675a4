"""The Gibbs scan that owns a chain's blocks. The steps that the user lists are a view of it.

PyMC tells a step nothing of its neighbours. So the blocks of a model join one scan in the order in which
they are first used, and it closes when one of them is used again.
"""

import threading
from collections.abc import Sequence
from weakref import WeakValueDictionary

from .._adaptation import turns
from .._kernels import scan
from .._model.layout import Point
from .block import Block


class GibbsScan:
    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.is_open = True
        self._moved: list[Block] = []  # in this draw, and yet to report

    def close(self) -> None:
        """All blocks have joined, so each can be told which variables other steps move."""
        self.is_open, ours = False, {slot.variable for block in self.blocks for slot in block.layout.slots}
        for block in self.blocks:
            block.foreign = [name for name in block.membership.variables if name not in ours]

    def take_turns(self, block: Block, point: Point) -> Point:
        """The first block to ask moves all later ones too, so that each of them stores the final point."""
        if block in self._moved:
            self._moved.remove(block)
            return point
        later = self.blocks[self.blocks.index(block) + 1 :]
        self._moved += (
            others := [each for each in later if each.plan.given.take_turns and each not in self._moved]
        )
        return _sweep([block, *others], point)


def _sweep(blocks: Sequence[Block], point: Point) -> Point:
    _review(blocks)
    interwoven = {slot.name for block in blocks if block.plan.naming.carried for slot in block.layout.slots}
    samplers = []
    for block in blocks:
        sampler = block.sampler
        if not (sampler and sampler.chain.is_connected(block.rng) and bool(sampler.tuner) == block.tune):
            sampler = block.at_point(point, evaluates=False)
        sampler.interwoven = interwoven if len(blocks) > 1 else ()
        samplers.append(sampler)
    for i, iterations in scan.turns([sampler.share for sampler in samplers], samplers[0].draws):
        point = blocks[i].turn(point, iterations)
    return point


def _review(blocks: Sequence[Block]) -> None:
    """While tuning, and at its end: share out the turns anew."""
    tuners = {b: tuner for b in blocks if b.sampler and isinstance(tuner := b.sampler.tuner, turns.TurnTuner)}
    if any(not block.tune or tuner.tuning.draws >= tuner.due for block, tuner in tuners.items()):
        moved = {slot.name for block in blocks for slot in block.layout.slots}
        is_whole = all(moved.issuperset(block.others) for block in blocks)
        turns.review(list(tuners.values()), [block.cost for block in tuners], is_whole)


class _Latest(threading.local):
    def __init__(self) -> None:
        self.by_model: WeakValueDictionary[str, GibbsScan] = WeakValueDictionary()


_LATEST = _Latest()


def join(block: Block) -> GibbsScan:
    """A block that has the name of a member is a copy, and belongs to another chain."""
    latest = _LATEST.by_model.get(block.membership.token)
    if not (latest and latest.is_open) or any(
        each.header.name == block.header.name for each in latest.blocks
    ):
        latest = _LATEST.by_model[block.membership.token] = GibbsScan()
    latest.blocks.append(block)
    return latest
