"""The cache's encoding of arrays as bytes, and its look-up keys. See docs/development/formats.md."""

import hashlib
import itertools
import math
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from .handover import ROUNDING

_DROPPED = {8: 24, 4: 12}  # the low bits of a float that a key ignores, by the float's size in bytes
_MOST_EDGES = 6  # the most inputs near a cell's edge for which `keys_near` tries both cells


def pack(arrays: Sequence[np.ndarray]) -> bytes:
    return b"".join(
        struct.pack(f"<4sI{a.ndim}Q", a.dtype.str.encode(), a.ndim, *a.shape) + a.tobytes() for a in arrays
    )


def unpack(packed: bytes) -> list[np.ndarray]:
    arrays, at = [], 0
    while at < len(packed):
        name, ndim = struct.unpack_from("<4sI", packed, at)
        shape, dtype = struct.unpack_from(f"<{ndim}Q", packed, at + 8), np.dtype(name.rstrip(b"\0").decode())
        at += 8 + 8 * ndim
        arrays.append(np.frombuffer(packed, dtype, math.prod(shape), at).reshape(shape).copy())
        at += arrays[-1].nbytes
    return arrays


def _cells(arrays: Sequence[np.ndarray], shift: int = 0) -> np.ndarray:
    """Return each number's cell on a grid that ignores a float's low bits.

    Round values lie in the middle of their cells. `shift` first moves each float by that many times
    `ROUNDING`.
    """
    cells = []
    for array in arrays:
        if array.dtype.kind == "f" and (dropped := _DROPPED.get(array.itemsize)):
            bits = array.reshape(-1).view(f"i{array.itemsize}")
            cells.append((bits + (2 ** (dropped - 1) + shift * ROUNDING[array.itemsize])) >> dropped)
        else:
            cells.append(np.frombuffer(array.tobytes(), np.uint8))
    return np.concatenate(cells, dtype="<i8")


def _hashed(form: bytes, cells: np.ndarray) -> int:
    return int.from_bytes(
        hashlib.blake2b(form + cells.tobytes(), digest_size=8).digest(), "little", signed=True
    )


def key_of(form: bytes, inputs: Sequence[np.ndarray]) -> int:
    return _hashed(form, _cells(inputs))


def keys_near(form: bytes, inputs: Sequence[np.ndarray]) -> Iterator[int]:
    """Yield the keys of the inputs that differ from these by rounding alone."""
    low, high = _cells(inputs, -1), _cells(inputs, 1)
    edges, cells = np.flatnonzero(low != high)[:_MOST_EDGES], _cells(inputs)
    for sides in itertools.product(*zip(low[edges], high[edges], strict=True)):
        cells[edges] = sides
        yield _hashed(form, cells)
