"""Calling a Python function of arrays from Numba-compiled code, without Numba's object mode."""

import logging
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
from pytensor.tensor import TensorVariable

from .._internals.numba import native
from .._internals.numba.addresses import NAMES, arrays_in_table, numpy_name, table_entries, view
from .tape import OFF_SCRIPT, Tape, key_of

_SOURCE = """
def python_call(head_address, tape_key, key, {inputs}):
    head = carray(pointer(head_address), 5, np.intp)
    is_native, cursor, rows, count, width = head[0], head[1], head[2], head[3], head[4]
    if is_native:
        row = carray(pointer(rows), (count, width), np.intp)[min(cursor, count - 1)]
        if cursor >= count or row[0] != tape_key:
            raise LookupError({off_script!r})
        head[1], table = cursor + 1, row[1:]
        return {played}
    address = call_python({function_id}, key, ({copies}))
    if not address:
        raise RuntimeError("A black box raised an exception.")
    table = carray(pointer(address), {length}, np.intp)
    return {outputs}
"""
_BOUND = "lambda {inputs}: python_call(intp({head}), intp({tape_key}), intp({key}), {inputs})"
_CALLS: "weakref.WeakValueDictionary[int, PythonCall]" = weakref.WeakValueDictionary()


def _dispatch(key: int, *numbers: int) -> int:
    try:
        return _CALLS[key].run(numbers)
    except BaseException:
        if sys._getframe().f_back is not None:
            raise
        # No Python frame is above this one to catch the exception, as on nutpie's threads. Those catch only
        # Numba's exceptions, so return a null address, at which the compiled caller raises one.
        logging.getLogger("pymc.ram").exception("A black box raised an exception.")
        return 0


def _names(count: int) -> str:
    return ", ".join(f"a{i}" for i in range(count))


@cache
def _python_call(inputs: int, outputs: tuple[tuple[np.dtype, int], ...]) -> Callable[..., Any]:
    """Return the compiled caller for so many inputs, and outputs of these dtypes and numbers of axes.

    All functions with that signature share it, since it takes half a second to compile.
    """
    views, length = arrays_in_table(outputs)
    taped = arrays_in_table([(np.dtype(np.float64), ndim) for _, ndim in outputs])[0]
    source = _SOURCE.format(
        inputs=_names(inputs),
        copies="".join(f"np.asarray(a{i}).copy(), " for i in range(inputs)),  # now C-contiguous
        outputs=", ".join(f"{each}.copy()" for each in views),
        played=", ".join(
            f"{each}.copy()" if dtype == "float64" else f"{each}.astype({numpy_name(dtype)})"
            for each, (dtype, _) in zip(taped, outputs, strict=True)
        ),
        off_script=OFF_SCRIPT, function_id=id(_dispatch), length=length,
    )  # fmt: skip
    exec(source, names := {**NAMES, "call_python": native.call_python})
    return _compiled(names["python_call"])


def _compiled(function: Any) -> Any:
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


class _Results:
    """Buffers that keep a call's results alive, for compiled code to read after it has released the GIL."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.arrays, self._table = list(arrays), np.array(table_entries(arrays), np.intp)
        self.address = int(self._table.ctypes.data)

    def refill(self, arrays: Sequence[np.ndarray]) -> bool:
        """Copy new results into the buffers. Return False if their shapes do not fit."""
        for kept, array in zip(self.arrays, arrays, strict=True):
            if kept.shape != array.shape:
                return False
            kept[...] = array
        return True


class PythonCall:
    """Wraps a Python function of arrays as the Numba function `self.function`.

    That function is valid only while this object lives. While the tape plays, it reads its outputs from the
    tape and never enters Python.
    """

    def __init__(
        self,
        call: Callable[[list[np.ndarray]], Sequence[np.ndarray]],
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        tape: Tape,
    ) -> None:
        self._call = call
        self._inputs = [(np.dtype(v.dtype), v.ndim) for v in inputs]
        # The buffers by thread id. A `threading.local` would not do, since Python discards the locals of a
        # thread that it did not start, such as nutpie's.
        self._results: dict[int, _Results] = {}
        source = _BOUND.format(
            inputs=_names(len(inputs)), head=tape.head.ctypes.data,
            tape_key=key_of([v.type for v in outputs]), key=id(self),
        )  # fmt: skip
        shared = _python_call(len(inputs), tuple((np.dtype(v.dtype), v.ndim) for v in outputs))
        self.function = _compiled(eval(source, {"python_call": shared, "intp": np.intp}))
        _CALLS[id(self)] = self

    def run(self, numbers: tuple[int, ...]) -> int:
        """Call the function, and return the address of a table of its results.

        `numbers` holds each input's address, followed by its shape.
        """
        arguments, at = [], 0
        for dtype, ndim in self._inputs:
            arguments.append(view(numbers[at], numbers[at + 1 : at + 1 + ndim], dtype).copy())
            at += 1 + ndim
        results, thread = self._call(arguments), threading.get_ident()
        if (kept := self._results.get(thread)) is None or not kept.refill(results):
            kept = self._results[thread] = _Results([np.array(result, order="C") for result in results])
        return kept.address
