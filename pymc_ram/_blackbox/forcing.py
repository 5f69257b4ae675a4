"""Noticing that the data which a function reads from its globals have changed, as for a forecast."""

import zlib
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numpy as np

from .spelling import globals_of

_DEEPEST = 3  # levels of helper functions and dictionaries


def checksum(function: Any) -> int:
    """Of the floats and the arrays that it reads by name. Integers and lists are too often its counters."""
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
