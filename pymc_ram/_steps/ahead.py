"""Draws that are made in bulk, and then handed to PyMC one at a time.

Python's work on a draw would otherwise cost far more than a cheap model's evaluations.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from .._model.layout import Point
from .statistics import Statistics


class Ahead:
    """A chain's queue of draws, each with the statistics of every block.

    They follow from the last point that was handed out, and from the data of that moment. If something else
    changes either, the queue is dropped unseen, which leaves the chain exact.
    """

    def __init__(self) -> None:
        self._queue: deque[tuple[Point, tuple[Statistics, ...]]] = deque()
        self.is_tuning = False  # whether the queue holds tuning draws
        self.is_disturbed = False  # something else has interfered, so another queue would not pay

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def width(self) -> int:
        """The number of blocks whose statistics each draw has."""
        return len(self._queue[0][1])

    def fill(
        self, start: Point, data: object, points: Point, statistics: Sequence[Statistics], is_tuning: bool
    ) -> None:
        """Queue the draws that follow `start`. The `points` and each block's `statistics` are columns."""
        count = len(next(iter(points.values())))
        draws = ({**start, **{name: column[n, ...] for name, column in points.items()}} for n in range(count))
        self._queue.extend(zip(draws, zip(*map(_rows, statistics), strict=True), strict=True))
        self._given, self._data, self.is_tuning = _contents(start), data, is_tuning

    def follows(self, point: Point, data: object) -> bool:
        return _contents(point) == self._given and data == self._data

    def take(self) -> tuple[Point, tuple[Statistics, ...]]:
        draw = self._queue.popleft()
        self._given = _contents(draw[0])
        return draw

    def clear(self, is_disturbed: bool = False) -> None:
        self._queue.clear()
        self.is_disturbed = is_disturbed


def _contents(point: Point) -> dict[str, bytes]:
    return {name: np.asarray(value).tobytes() for name, value in point.items()}


def _rows(columns: Mapping[str, Any]) -> Iterator[Statistics]:
    """Split columns into one dictionary for each draw. A value that is no array holds for all draws."""
    values = (
        (each.tolist() if each.ndim == 1 else each) if isinstance(each, np.ndarray) else repeat(each)
        for each in columns.values()
    )
    return (dict(zip(columns, row, strict=True)) for row in zip(*values, strict=False))
