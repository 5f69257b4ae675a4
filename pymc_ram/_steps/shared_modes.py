"""Looking for a mode in which all groups have moved at once, and the population parameters with them.

Effects that enter the likelihood squared have such a mode, at the other sign of their mean. Given the mean,
each group's second peak has far too little mass, so no move of a single block can get there.
"""

from collections.abc import Sequence

import numpy as np

from .._adaptation.modes.ascent import Ascent, venturing
from .._adaptation.modes.by_group import GroupModes
from .._adaptation.modes.peaks import COMPARABLE
from .._adaptation.turns import TurnTuner
from .._model.layout import Point
from .block import Block

_MOST = 0.5  # the share of the groups that must stay at their second peak in such a mode
_ROUNDS = 4  # rounds of a joint climb, in each of which every block climbs once
_ITERATIONS = 50  # a block of dimension d climbs for this many times d + 1 iterations in a round


def check(blocks: Sequence[Block], point: Point) -> None:
    """Look for a shared mode from each grouped block whose tuning is about to end."""
    for block in blocks:
        tuner = block.sampler and not block.tune and block.sampler.tuner
        if isinstance(tuner, TurnTuner) and (modes := tuner.group_modes) and not block.density.socket:
            look(blocks, point, block, modes)


def look(blocks: Sequence[Block], point: Point, block: Block, modes: GroupModes) -> None:
    """Climb from the groups' second peaks, and note in `modes` if that ends in another mode of like height.

    `modes` holds the peaks of the groups of `block`.
    """
    if modes.may_share_a_mode and _has_no_neck(block, blocks):
        second = np.where(modes.has_light_peak[:, None], modes.places[:, 1], modes.places[:, 0])
        with venturing(), np.errstate(all="ignore"):
            (own, _), (other, end) = (_climb(blocks, point, block, x) for x in (modes.places[:, 0], second))
            if other > own - COMPARABLE and np.mean(modes.peaks.labels(end) == 1) > _MOST:
                modes.note_shared_mode()
        for each in blocks:
            each.show(point)


def _has_no_neck(block: Block, blocks: Sequence[Block]) -> bool:
    """False if the block holds both a scale and its effects: a climb would go down their funnel for ever."""
    own = {slot.variable for slot in block.layout.slots}
    return not any(
        each.layout.slots[0].variable in own and own & {*each.plan.naming.carried} for each in blocks
    )


def _climb(blocks: Sequence[Block], point: Point, first: Block, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Move the block `first` to x, and let all blocks climb in turn.

    Return the gain in log density, and the position at which `first` ends.
    """
    gain = 0.0
    others = [block for block in blocks if not (block is first or block.plan.naming.carried)]
    # Blocks that read a population's solver climb only in its subjects' search, where it is surely emulated.
    turns = [
        block for block in [*others, first] * _ROUNDS if first.density.socket or not block.density.socket
    ]
    for turn, block in enumerate([first, *turns]):
        assert block.sampler
        before = (ascent := Ascent(block.chain_aside(point), block.sampler.metropolis)).heights
        if turn:
            ascent.climb(_ITERATIONS * (block.layout.d + 1))
        else:
            ascent.begin_at(x)
        gain, point = gain + float(np.sum(ascent.heights - before)), point | block.layout.unravel(ascent.x)
    return gain, first.layout.batch_at(point)
