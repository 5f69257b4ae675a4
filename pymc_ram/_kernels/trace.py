"""Evenly spaced points of one lane's path, in bounded memory."""

from typing import NamedTuple, Self

import numpy as np

from .._numba.jit import piece

_MARK = np.dtype(
    [
        ("lp", "f8"),
        ("alpha", "f8"),  # of the proposal that was made from the point
    ]
)
_CURSOR = np.dtype([("count", "i8"), ("spacing", "i8"), ("wait", "i8")])


class Path(NamedTuple):
    points: np.ndarray
    marks: np.ndarray
    spacing: int  # in iterations


class Trail(NamedTuple):
    points: np.ndarray
    marks: np.ndarray
    cursor: np.ndarray

    @classmethod
    def empty(cls, capacity: int, d: int) -> Self:
        trail = cls(np.zeros((capacity, d)), np.zeros(capacity, _MARK), np.zeros(1, _CURSOR))
        trail.clear()
        return trail

    def clear(self) -> None:
        self.cursor[0] = 0, 1, 0

    @property
    def iterations(self) -> int:
        count, spacing, _ = self.cursor.item()
        return int(count * spacing)

    def path(self) -> Path:
        count, spacing, _ = self.cursor.item()
        return Path(self.points[:count].copy(), self.marks[:count].copy(), spacing)


@piece
def leave(trail: Trail, x: np.ndarray, lp: float, alpha: float) -> None:
    """Count one iteration. A full trail drops every other point, and doubles its spacing."""
    cursor, points, marks = trail.cursor[0], trail.points, trail.marks
    cursor["wait"] += 1
    if cursor["wait"] < cursor["spacing"]:
        return
    if cursor["count"] == len(marks):
        cursor["count"] //= 2
        cursor["spacing"] *= 2
        for n in range(cursor["count"]):
            marks[n] = marks[2 * n]
            for i in range(len(x)):
                points[n, i] = points[2 * n, i]
    n = cursor["count"]
    marks[n]["lp"], marks[n]["alpha"] = lp, alpha
    for i in range(len(x)):
        points[n, i] = x[i]
    cursor["count"], cursor["wait"] = n + 1, 0
