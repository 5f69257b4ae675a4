"""A Numba function that calls a Python function of arrays."""

import weakref
from collections.abc import Callable, Sequence

import numba
import numpy as np
from pytensor.tensor import TensorVariable

from .._kernel import native
from .addresses import NAMES, arrays_in_table, table_entries, view

_SOURCE = """
def python_call({inputs}):
    call_python({function_id}, {key}, ({copies}))
    table = carray(pointer({table}), {length}, np.intp)
    return {outputs}
"""
_CALLS: "weakref.WeakValueDictionary[int, PythonCall]" = weakref.WeakValueDictionary()


def _dispatch(key: int, *numbers: int) -> None:
    _CALLS[key].run(numbers)


class PythonCall:
    """`function` works for as long as this object lives."""

    def __init__(
        self,
        call: Callable[[list[np.ndarray]], Sequence[np.ndarray]],
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
    ) -> None:
        self._call = call
        self._inputs = [(np.dtype(v.dtype), v.ndim) for v in inputs]
        self._results = [np.zeros((0,) * v.ndim, v.dtype) for v in outputs]
        self._table = np.array(table_entries(self._results), np.intp)
        views, length = arrays_in_table([(result.dtype, result.ndim) for result in self._results])
        source = _SOURCE.format(
            inputs=", ".join(f"a{i}" for i in range(len(inputs))),
            copies="".join(f"np.asarray(a{i}).copy(), " for i in range(len(inputs))),  # now C-contiguous
            outputs=", ".join(f"{each}.copy()" for each in views),
            function_id=id(_dispatch), key=id(self), table=self._table.ctypes.data, length=length,
        )  # fmt: skip
        names = {**NAMES, "call_python": native.call_python}
        exec(source, names)
        self.function = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(names["python_call"])
        _CALLS[id(self)] = self

    def run(self, numbers: tuple[int, ...]) -> None:
        """Read the inputs at these addresses, and leave the results where the table says."""
        arguments, at = [], 0
        for dtype, ndim in self._inputs:
            arguments.append(view(numbers[at], numbers[at + 1 : at + 1 + ndim], dtype).copy())
            at += 1 + ndim
        results = self._call(arguments)
        for kept, result in zip(self._results, results, strict=True):
            if kept.shape != result.shape:
                self._results, self._table[:] = list(results), table_entries(results)
                return
            kept[...] = result
