"""Listening to the calls that pass the gate, and answering them in the user's place.

One evaluation of a log density makes its calls in a fixed order. So all of their outputs, in a `scan` or in
several boxes, can be read as one flat vector, and the same compiled function can be run on any such vector.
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

from .._numba.addresses import table_entries

IS_NATIVE, CURSOR, ROWS, COUNT, WIDTH = range(5)
"""The head of a tape. Compiled code finds a call's key in its row, and then the table of its outputs."""

OFF_SCRIPT = "The black boxes are called in another order than before."

Script = tuple[tuple[int, tuple[tuple[int, ...], ...]], ...]
"""Each call's key, and the shapes of its outputs."""


def key_of(kinds: Sequence[Type]) -> int:
    """Equal for calls whose outputs can stand in for each other. 0 unless all are arrays of real numbers."""
    if not all(isinstance(kind, DenseTensorType) and np.dtype(kind.dtype).kind != "c" for kind in kinds):
        return 0
    return 1 + zlib.crc32(repr([(kind.dtype, kind.shape) for kind in kinds]).encode()) // 2


def comparable(inputs: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(
        (v.shape, v.dtype, v.tobytes()) if isinstance(v, np.ndarray) else pickle.dumps(v) for v in inputs
    )


class Entry(NamedTuple):
    """One call."""

    op: Any
    inputs: tuple[Any, ...]  # `comparable`
    outputs: list[Any]

    @property
    def arrays(self) -> list[np.ndarray]:
        """Those of the inputs that are."""
        dense = (each for each in self.inputs if isinstance(each, tuple))
        return [np.frombuffer(data, dtype).reshape(shape) for shape, dtype, data in dense]


def script_of(entries: Sequence[Entry]) -> Script:
    return tuple((entry.op.key, tuple(np.shape(value) for value in entry.outputs)) for entry in entries)


def describe(entries: Sequence[Entry]) -> str:
    """The functions and the shapes that they take and give, for a reader and to compare."""

    def shapes(arrays: Sequence[Any]) -> str:
        return ", ".join(str(np.shape(each)) for each in arrays)

    counts = Counter(
        f"{entry.op.name}[{shapes(entry.arrays)} -> {shapes(entry.outputs)}]" for entry in entries
    )
    return ", ".join(call + f" {count} times" * (count > 1) for call, count in counts.items())


class Recording:
    """The calls of a chain's latest evaluation, and those at its own point."""

    latest: Sequence[Entry] = ()
    held: Sequence[Entry] = ()
    may_reuse = False  # the held calls

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Recording, ()  # the entries refer to the user's Ops


class Tape:
    def __init__(self) -> None:
        self.head, self.values = np.zeros(5, np.intp), np.zeros(0)
        self.is_on, self._is_playing = False, False
        self._script: Script = ()
        self._heard: list[Entry] | None = None
        self._known: Sequence[Entry] = ()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Tape, ()

    def load(self, script: Script) -> None:
        """Lay out `values` for these calls."""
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
        """Answer every call from `values`. Set the cursor to 0 before each evaluation."""
        try:
            self.is_on = self._is_playing = self.head[IS_NATIVE] = True
            yield
        finally:
            self.is_on = self._is_playing = self.head[IS_NATIVE] = False

    @contextmanager
    def listening(self, known: Sequence[Entry] = ()) -> Iterator[list[Entry]]:
        """Collect the calls. One with the inputs of its counterpart in `known` gets those outputs again."""
        try:
            self.is_on, self._known, self._heard, self.head[IS_NATIVE] = True, known, [], False
            yield self._heard
        finally:
            self.is_on, self._known, self._heard = False, (), None

    def intercept(self, op: Any, inputs: Sequence[Any], run: Callable[[], list[Any]]) -> list[Any]:
        if self._heard is None:
            return self._play(op)
        given, index = comparable(inputs), len(self._heard)
        if self._is_playing:
            outputs = self._play(op)
        elif index < len(self._known) and self._known[index][:2] == (op, given):
            outputs = self._known[index].outputs
        else:
            self.is_on = False  # the calls inside a wrapper are its own affair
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
