"""Recording the calls that pass the gate, and answering them from a vector in place of the user's code.

One evaluation of a log density makes its calls in a fixed order. So all of their outputs, even in a `scan` or
from several black boxes, can be read as one flat vector. The same compiled function can then be run on any
such vector, such as an emulator's prediction.
"""

import math
import pickle
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Type
from pytensor.tensor.type import DenseTensorType

from .._internals.numba.addresses import table_entries

IS_NATIVE, CURSOR, ROWS, COUNT, WIDTH = range(5)
"""Indices into `Tape.head`, which compiled code reads.

They give whether it is to play the tape, the index of the next call, and the address, number and width of the
rows. Each call has a row, with its key and then the addresses and shapes of its outputs.
"""

OFF_SCRIPT = "The black boxes are called in another order than before."

Script = tuple[tuple[int, tuple[tuple[int, ...], ...]], ...]
"""The calls of one evaluation, in order: each one's `key_of`, and the shapes of its outputs."""


def key_of(kinds: Sequence[Type]) -> int:
    """Return a hash of the output types, equal for calls whose outputs can stand in for each other.

    It is 0 unless all outputs are dense arrays of real numbers.
    """
    if not all(isinstance(kind, DenseTensorType) and np.dtype(kind.dtype).kind != "c" for kind in kinds):
        return 0
    return 1 + zlib.crc32(repr([(kind.dtype, kind.shape) for kind in kinds]).encode()) // 2


def comparable(inputs: Sequence[Any]) -> tuple[Any, ...]:
    """Return the inputs in a hashable form that is equal only if they are equal bit for bit."""
    return tuple(
        (v.shape, v.dtype, v.tobytes()) if isinstance(v, np.ndarray) else pickle.dumps(v) for v in inputs
    )


class Entry(NamedTuple):
    """One call, as a tape or a log holds it."""

    op: Any
    inputs: tuple[Any, ...]  # as `comparable` returns them
    outputs: list[Any]

    @property
    def arrays(self) -> list[np.ndarray]:
        """The inputs that are dense arrays, rebuilt from their bytes."""
        dense = (each for each in self.inputs if isinstance(each, tuple))
        return [np.frombuffer(data, dtype).reshape(shape) for shape, dtype, data in dense]


def script_of(entries: Sequence[Entry]) -> Script:
    return tuple((entry.op.key, tuple(np.shape(value) for value in entry.outputs)) for entry in entries)


def describe(entries: Sequence[Entry]) -> str:
    """List the functions with their input and output shapes, for messages and to compare two models."""

    def shapes(arrays: Sequence[Any]) -> str:
        return ", ".join(str(np.shape(each)) for each in arrays)

    counts = Counter(
        f"{entry.op.name}[{shapes(entry.arrays)} -> {shapes(entry.outputs)}]" for entry in entries
    )
    return ", ".join(call + f" {count} times" * (count > 1) for call, count in counts.items())


class Recording:
    """The calls of a chain's latest evaluation."""

    latest: Sequence[Entry] = ()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Recording, ()  # a copy starts empty, since the entries refer to the user's Ops


class Tape:
    """Intercepts a gate's calls, to record them (`listening`) or to answer them from `values` (`playing`)."""

    def __init__(self) -> None:
        self.head, self.values = np.zeros(5, np.intp), np.zeros(0)
        self.is_on, self._is_playing = False, False
        self._script: Script = ()
        self._heard: list[Entry] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Tape, ()

    def load(self, script: Script) -> None:
        """Allocate `values` for these calls' outputs, and the rows by which compiled code finds them."""
        if script == self._script:
            return
        self._script, self._arrays, at = script, [], 0
        self.values = np.zeros(sum(math.prod(shape) for _, shapes in script for shape in shapes))
        for _, shapes in script:
            ends = at + np.cumsum([0, *map(math.prod, shapes)])
            self._arrays.append([self.values[ends[i] : ends[i + 1]].reshape(s) for i, s in enumerate(shapes)])
            at = ends[-1]
        rows = [[key, *table_entries(arrays)] for (key, _), arrays in zip(script, self._arrays, strict=True)]
        width = max(map(len, rows))
        self._rows = np.array([row + [0] * (width - len(row)) for row in rows], np.intp)
        self.head[ROWS:] = self._rows.ctypes.data, *self._rows.shape

    @contextmanager
    def playing(self) -> Iterator[None]:
        """Within the context, answer every call from `values`. Zero `head[CURSOR]` before each evaluation."""
        try:
            self.is_on = self._is_playing = self.head[IS_NATIVE] = True
            yield
        finally:
            self.is_on = self._is_playing = self.head[IS_NATIVE] = False

    @contextmanager
    def listening(self) -> Iterator[list[Entry]]:
        """Within the context, record the calls in the yielded list."""
        try:
            self.is_on, self._heard, self.head[IS_NATIVE] = True, [], False
            yield self._heard
        finally:
            self.is_on, self._heard = False, None

    def intercept(self, op: Any, inputs: Sequence[Any], run: Callable[[], list[Any]]) -> list[Any]:
        if self._heard is None:
            return self._play(op)
        given = comparable(inputs)
        if self._is_playing:
            outputs = self._play(op)
        else:
            self.is_on = False  # only a wrapper is recorded, and not the calls inside it
            outputs = run()
            self.is_on = True
        self._heard.append(Entry(op, given, outputs))
        return [value.copy() for value in outputs] if op.key else outputs

    def _play(self, op: Any) -> list[np.ndarray]:
        at = self.head[CURSOR]
        if at >= len(self._script) or self._script[at][0] != op.key:
            raise LookupError(OFF_SCRIPT)
        self.head[CURSOR] += 1
        return [a.astype(kind.dtype) for a, kind in zip(self._arrays[at], op.output_types, strict=True)]
