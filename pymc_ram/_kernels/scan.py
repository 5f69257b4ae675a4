"""A Gibbs scan, in which blocks take several short turns in a draw.

Each turn keeps the block's conditional law given all else, and so keeps the joint law. The order of the
turns depends on the count of draws alone, so the whole scan keeps it too. An interweaving move is a block
like any other, in a parametrisation of its own.

In compiled code, a turn loads its block from a vector that holds all of the scan's variables, and stores it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._internals.numba.native import call_back
from .._internals.numba.routines import routine
from .state import State, copy


class Share(NamedTuple):
    """One block's part in a draw."""

    iterations: int  # in a draw, over all its turns
    turns: float  # in a draw. Less than one means one turn in some draws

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


@routine
def load(state: State, places: np.ndarray, point: np.ndarray, origin: np.ndarray) -> None:
    """Begin a turn: copy the block's values from the scan's `point`, where `places` has their indices."""
    for g in range(len(places)):
        for i in range(places.shape[1]):
            state.x[g, i] = origin[g, i] = point[places[g, i]]


@routine
def store(
    state: State,
    places: np.ndarray,
    point: np.ndarray,
    origin: np.ndarray,
    travel: np.ndarray,
    carry: tuple[int, int],
) -> None:
    """End a turn: copy the block's values to the scan's `point`, and add the squared move to `travel`.

    `carry` is the address and the table of a stage that moves other variables along, or zeros. That stage
    reads where the turn began, so it runs first.
    """
    has_moved = False
    for g in range(len(places)):
        for i in range(places.shape[1]):
            has_moved |= state.x[g, i] != point[places[g, i]]
    if has_moved and carry[0]:
        call_back(carry[0], carry[1], 0, 0)
    for g in range(len(places)):
        for i in range(places.shape[1]):
            travel[g, i] += (state.x[g, i] - point[places[g, i]]) ** 2
            point[places[g, i]] = origin[g, i] = state.x[g, i]


@routine
def transfer(source: np.ndarray, destination: np.ndarray) -> None:
    copy(source, destination)
