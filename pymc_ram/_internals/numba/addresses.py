"""Passing arrays between Python and generated Numba code, as a table of their addresses and shapes."""

import ctypes
import math
from collections.abc import Sequence

import numba
import numpy as np
from numpy.typing import DTypeLike

from . import native

NAMES = {"np": np, "carray": numba.carray, "pointer": native.pointer}
"""The global names that generated source code may use."""


def table_entries(arrays: Sequence[np.ndarray]) -> list[int]:
    """List each array's address and shape. The arrays must be C-contiguous and outlive the table."""
    return [entry for array in arrays for entry in (array.ctypes.data, *array.shape)]


def numpy_name(dtype: DTypeLike) -> str:
    return "np.bool_" if np.dtype(dtype).kind == "b" else f"np.{np.dtype(dtype).name}"


def arrays_in_table(kinds: Sequence[tuple[np.dtype, int]]) -> tuple[list[str], int]:
    """Return source code that views each array of a variable `table`, and the length of that table.

    `kinds` holds each array's dtype and number of axes. The table is laid out by `table_entries`.
    """
    sources, start = [], 0
    for dtype, ndim in kinds:
        shape = "".join(f"table[{start + 1 + axis}], " for axis in range(ndim))
        sources.append(f"carray(pointer(table[{start}]), ({shape}), {numpy_name(dtype)})")
        start += 1 + ndim
    return sources, start


def view(address: int, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an array over the memory at `address`, which compiled code owns. Nothing is copied."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, (ctypes.c_char * size).from_address(address))
