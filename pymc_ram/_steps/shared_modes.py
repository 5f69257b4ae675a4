"""Looking for a mode in which all groups have moved at once, and the population parameters with them.

Effects that enter the likelihood squared have one, at the other sign of their mean. Given the mean, each
group's second peak is far too light, so no move of one block can get there.
"""

from collections.abc import Sequence

import numpy as np

from .._adaptation.modes.ascent import Ascent, venturing
from .._adaptation.modes.ends import COMPARABLE
from .._adaptation.turns import TurnTuner
from .._model.layout import Point
from .block import Block

_MOST = 0.5  # of the groups, which must have a second peak that the chain does not visit
_ROUNDS, _ITERATIONS = 4, 50  # of climbs, block after block; and in each, for a coordinate and one more


def check(blocks: Sequence[Block], point: Point) -> None:
    """Before the first kept draw."""
    for block in blocks:
        tuner = block.sampler and not block.tune and block.sampler.tuner
        if (
            isinstance(tuner, TurnTuner)
            and (modes := tuner.group_modes)
            and modes.has_light_peak.mean() > _MOST
        ):
            second = np.where(modes.has_light_peak[:, None], modes.places[:, 1], modes.places[:, 0])
            with venturing(), np.errstate(all="ignore"):
                own, other = (_gain(blocks, point, block, x) for x in (modes.places[:, 0], second))
                modes.has_shared_mode = other > own - COMPARABLE
            for each in blocks:
                each.show(point)


def _gain(blocks: Sequence[Block], point: Point, first: Block, x: np.ndarray) -> float:
    """What the model's log density gains, if one block moves to x and then all of them climb in turn."""
    gain = 0.0
    others = [block for block in blocks if not (block is first or block.plan.naming.carried)]
    for turn, block in enumerate([first, *[*others, first] * _ROUNDS]):
        assert block.sampler
        block.density.start(chain := block.spare(point).chain)
        before = (ascent := Ascent(chain, block.sampler.metropolis)).heights
        if turn:
            ascent.climb(_ITERATIONS * (block.layout.d + 1))
        else:
            ascent.begin_at(x)
        gain, point = gain + float(np.sum(ascent.heights - before)), point | block.layout.unravel(ascent.x)
    return gain
