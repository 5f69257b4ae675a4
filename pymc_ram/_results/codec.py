"""The one codec for all that a kernel stores: a tree of named arrays as a float64 vector, and back.

A tree is made of dictionaries, lists, strings, numbers, None and arrays. The vector begins with the tree as
compressed JSON, in which each array is only a type and a shape. The arrays' elements follow in that order.
See docs/development/formats.md.
"""

import json
import math
import zlib
from typing import Any

import numpy as np

Tree = dict[str, Any]

_BYTES = 6  # bytes of compressed JSON in each float64, which holds integers of that size exactly
_TYPES = {"f8": np.float64, "f4": np.float32, "i8": np.intp}


def encode(tree: Tree) -> np.ndarray:
    parts = []

    def describe(value: np.ndarray | np.generic) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if value.dtype == np.float32:  # two of these fill a float64
            parts.append(np.r_[value.ravel(), np.zeros(value.size % 2, np.float32)].astype("<f4").view("<f8"))
            return {"f4": value.shape}
        parts.append(value)
        return {"f8" if value.dtype.kind == "f" else "i8": value.shape}

    packed = zlib.compress(json.dumps(tree, separators=(",", ":"), default=describe).encode(), 9)
    words = [int.from_bytes(packed[i : i + _BYTES], "little") for i in range(0, len(packed), _BYTES)]
    return np.concatenate([len(words), words, *parts], axis=None, dtype=np.float64)


def decode(vector: np.ndarray) -> Tree:
    """Decode a tree, ignoring any numbers after its end. The arrays are new copies, in C order."""
    text, rest = text_of(vector)

    def fill(node: Tree) -> object:
        nonlocal rest
        if len(node) != 1 or (kind := next(iter(node))) not in _TYPES:
            return node
        size = math.prod(node[kind])
        own, rest = np.split(rest, [(size + 1) // 2 if kind == "f4" else size])
        own = own.astype("<f8").view("<f4")[:size] if kind == "f4" else own
        return own.astype(_TYPES[kind]).reshape(node[kind])

    return dict(json.loads(text, object_hook=fill))


def text_of(vector: np.ndarray) -> tuple[bytes, np.ndarray]:
    """Return the JSON at the start of a vector, and the numbers after it."""
    end = 1 + int(vector[0])
    packed = b"".join(int(word).to_bytes(_BYTES, "little") for word in vector[1:end])
    return zlib.decompressobj().decompress(packed), vector[end:]


def pack(factors: np.ndarray) -> np.ndarray:
    """Return the lower triangle of each matrix in a stack, row by row."""
    return factors[:, np.tri(factors.shape[1], dtype=bool)]


def unpack(triangles: np.ndarray) -> np.ndarray:
    d = math.isqrt(2 * triangles.shape[1])
    factors = np.zeros((len(triangles), d, d))
    factors[:, np.tri(d, dtype=bool)] = triangles
    return factors
