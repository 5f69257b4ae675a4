"""Evenly spaced points of the first member's path, in bounded memory. No kernel reads them."""

from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.routines import routine
from .state import Move, State, copy

MOST_POINTS = 2048  # enough points to fit a transport map
_MOST_NUMBERS = 2**18  # in all points together, which is 2 MB

MARK = np.dtype(
    [
        ("lp", "f8"),
        ("alpha", "f8"),  # of the proposal that was made from the point
        ("is_offered", "i8"),  # whether that was a `Move.OFFERED`, whose steps are not of the tuned size
    ]
)
_CURSOR = np.dtype([("count", "i8"), ("spacing", "i8"), ("wait", "i8")])


class Path(NamedTuple):
    """A copy of a trace's points so far, each with its `MARK` record."""

    points: np.ndarray
    marks: np.ndarray
    spacing: int  # iterations between two points

    def part(self, chosen: np.ndarray) -> "Path":
        return self._replace(points=self.points[chosen], marks=self.marks[chosen])


class Trace(NamedTuple):
    """A buffer of fixed size in which compiled code records a chain's path, thinning it as it fills."""

    points: np.ndarray
    marks: np.ndarray
    cursor: np.ndarray

    @classmethod
    def empty(cls, d: int, most_points: int = MOST_POINTS) -> Self:
        capacity = min(most_points, _MOST_NUMBERS // d // 2 * 2)
        trace = cls(np.zeros((capacity, d)), np.zeros(capacity, MARK), np.zeros(1, _CURSOR))
        trace.clear()
        return trace

    def clear(self) -> None:
        self.cursor[0] = 0, 1, 0

    @property
    def iterations(self) -> int:
        count, spacing, _ = self.cursor.item()
        return int(count * spacing)

    def path(self) -> Path:
        count, spacing, _ = self.cursor.item()
        return Path(self.points[:count].copy(), self.marks[:count].copy(), spacing)


@routine
def record(state: State, trace: Trace) -> None:
    """Count one iteration. A full trace drops every other point, and doubles its spacing."""
    cursor, points, marks = trace.cursor[0], trace.points, trace.marks
    cursor["wait"] += 1
    if cursor["wait"] < cursor["spacing"]:
        return
    if cursor["count"] == len(marks):
        cursor["count"] //= 2
        cursor["spacing"] *= 2
        for n in range(cursor["count"]):
            marks[n] = marks[2 * n]
            copy(points[2 * n], points[n])
    n, member = cursor["count"], state.members[0]
    marks[n]["lp"], marks[n]["alpha"] = member["lp"], member["alpha"]
    marks[n]["is_offered"] = member["move"] == Move.OFFERED.value
    copy(state.x[0], points[n])
    cursor["count"], cursor["wait"] = n + 1, 0
