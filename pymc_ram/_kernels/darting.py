"""Moves between the modes of each group: smart darting (Andricioaei, Straub and Voter, 2001).

    y = x + peak_j - peak_i

Here i is the peak that is nearest to x, and j is any other, with equal chances. The move is ruled out unless
j is nearest to y. The way back is then as likely, so the proposal is symmetric wherever the peaks lie.
"""

from typing import NamedTuple

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import routine
from .state import Move, State, rule_out

SHARE = 0.2
"""The share of a member's iterations that are darting moves, if it has several peaks."""


class Peaks(NamedTuple):
    """The peaks between which each member darts. The first axis of each array is the member."""

    counts: np.ndarray  # the number of peaks
    places: np.ndarray  # by peak and coordinate. Rows beyond the member's count are padding
    widths: np.ndarray  # the units in which distances are measured

    def labels(self, x: np.ndarray) -> np.ndarray:
        """The index of each member's nearest peak, for any number of points. No move reads these labels."""
        squares = np.square((x[..., None, :] - self.places) / self.widths[:, None]).sum(axis=-1)
        return np.argmin(np.where(np.arange(squares.shape[-1]) < self.counts[:, None], squares, np.inf), -1)


@routine
def propose(rng: np.random.Generator, state: State, peaks: Peaks, share: float) -> None:
    """With the chance `share`, replace a member's proposal by a darting move."""
    for g in range(len(state.members)):
        count = peaks.counts[g]
        if count > 1 and rng.random() < share:
            i = _nearest(peaks, g, state.x[g])
            j = (i + 1 + int(rng.random() * (count - 1))) % count
            for k in range(state.x.shape[1]):
                state.y[g, k] = state.x[g, k] + (peaks.places[g, j, k] - peaks.places[g, i, k])
            state.members[g]["move"], state.members[g]["correction"] = Move.OFFERED.value, 0.0
            if _nearest(peaks, g, state.y[g]) != j:
                rule_out(state, g)


@piece
def _nearest(peaks: Peaks, g: int, x: np.ndarray) -> int:
    nearest, least = 0, np.inf
    for i in range(peaks.counts[g]):
        square = 0.0
        for k in range(len(x)):
            square += ((x[k] - peaks.places[g, i, k]) / peaks.widths[g, k]) ** 2
        if square < least:
            nearest, least = i, square
    return nearest
