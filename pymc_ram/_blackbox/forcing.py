"""Detecting changes in the data that a function reads from its globals, as when a forecast swaps them."""

import zlib
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numpy as np

from .spelling import globals_of

_DEEPEST = 3  # levels of helper functions and dictionaries that are searched for data


def checksum(function: Any) -> int:
    """Return a checksum of the floats and arrays in the function's globals and closure.

    Integers and lists are left out, since they are too often counters that the function itself updates.
    """
    total = 0
    for values in _data(function, _DEEPEST):
        total = zlib.crc32(values.tobytes(), total)
    return total


def _data(value: Any, depth: int) -> Iterator[np.ndarray]:
    if isinstance(value, float | np.ndarray) or type(value).__name__ in ("Series", "DataFrame", "DataArray"):
        if (values := np.asarray(value)).dtype.kind in "biufc":
            yield values
    elif depth and isinstance(value, FunctionType | dict):
        for each in list((globals_of(value) if isinstance(value, FunctionType) else value).values()):
            yield from _data(each, depth - 1)
