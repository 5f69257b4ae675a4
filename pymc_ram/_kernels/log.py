"""What compiled code records after each of a run of draws, for the statistics. No kernel reads it."""

from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.routines import Bound, routine
from .state import TOTALS, State, copy


class Log(NamedTuple):
    """One chain's points, log densities and counts, with one row for each draw."""

    x: np.ndarray
    lp: np.ndarray
    totals: np.ndarray
    evaluations: np.ndarray

    @classmethod
    def empty(cls, state: State, draws: int) -> Self:
        x = np.zeros((draws, *state.x.shape))
        return cls(x, np.zeros(draws), np.zeros(draws, TOTALS), np.zeros(draws, np.int64))

    def first(self, draws: int) -> Self:
        return type(self)(*(column[:draws] for column in self))

    def stage(self, state: State, summands: np.ndarray | None, draw: np.ndarray) -> Bound:
        """Bind a stage that fills the row `draw[0]`, and clears the state's totals.

        The recorded log density is the sum of the `summands` if they are given, and otherwise the first
        member's.
        """
        totals = self.totals.view(np.float64).reshape(len(self.lp), -1), state.totals.view(np.float64)
        return _note.bind(state, summands, draw, self.x, self.lp, *totals)


@routine
def _note(
    state: State, summands: np.ndarray | None, draw: np.ndarray, x: np.ndarray, lp: np.ndarray,
    totals: np.ndarray, latest: np.ndarray,
) -> None:  # fmt: skip
    n, total = draw[0], 0.0
    for g in range(len(state.x)):
        copy(state.x[g], x[n, g])
    for i in range(len(latest)):
        totals[n, i], latest[i] = latest[i], 0.0
    if summands is None:
        total = state.members[0]["lp"] + state.members[0]["huge"]
    else:
        for value in summands:
            total += value
    lp[n] = total


@routine
def note_point(point: np.ndarray, points: np.ndarray, draw: np.ndarray) -> None:
    """Record the scan's whole point, and advance the count of draws. This must be a draw's last stage."""
    copy(point, points[draw[0]])
    draw[0] += 1
