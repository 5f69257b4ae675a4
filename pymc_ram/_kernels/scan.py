"""A Gibbs scan, in which blocks take several short turns in a draw.

Each turn keeps the block's conditional law given all else, and so keeps the joint law. The order of the
turns depends on the count of draws alone, so the whole scan keeps it too. An interweaving move is a block
like any other, in a parametrisation of its own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class Share(NamedTuple):
    """One block's part in a draw."""

    iterations: int
    turns: float  # less than one means one in some draws

    def turns_in(self, draw: int) -> int:
        return math.floor((draw + 1) * self.turns) - math.floor(draw * self.turns)


def turns(shares: Sequence[Share], draw: int) -> Iterator[tuple[int, int]]:
    """Yield a block's index and its iterations, for each turn of a draw.

    Each block's turns are spread evenly over the sweeps, and all have one in the last.
    """
    counts = [share.turns_in(draw) for share in shares]
    sweeps = max(counts)
    for sweep in range(sweeps):
        for block, ((iterations, _), count) in enumerate(zip(shares, counts, strict=True)):
            if (turn := (sweep + 1) * count // sweeps) > sweep * count // sweeps:
                yield block, turn * iterations // count - (turn - 1) * iterations // count
