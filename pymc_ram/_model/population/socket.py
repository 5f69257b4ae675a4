"""What answers the Op that stands for a population's solver. It can change without any compilation."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor

from ..._kernels.state import copy
from ..._numba import native
from ..._numba.addresses import view
from ..._numba.routines import Bound, Program, callback, routine

_FUNCTIONS: "weakref.WeakValueDictionary[int, InPython]" = weakref.WeakValueDictionary()


class Socket:
    """One block's. An answer is a callback that takes the addresses of the inputs and of the results."""

    def __init__(self, size: int) -> None:
        """Until it is given an answer, so many results are NaN."""
        self.size, self.variable = size, pytensor.shared(np.zeros(1), shape=(1,))
        self._arrive()

    def _arrive(self) -> None:
        """The address is a float, since a change of an integer would look like one of an index."""
        self._cell = np.zeros(2, np.intp)
        self.variable.set_value(np.array([float(self._cell.ctypes.data)]))
        self.use(given(np.full(self.size, np.nan)))

    def __getstate__(self) -> dict[str, Any]:
        return {"size": self.size, "variable": self.variable}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._arrive()

    def use(self, answer: Bound) -> None:
        self._answer, self._cell[:] = answer, (answer.address, answer.table)


def results(address: int, table: int, inputs: np.ndarray, size: int) -> np.ndarray:
    """Of an answer."""
    given, found = np.array(inputs, np.float64, order="C"), np.empty(size)
    Program([_call.bind(address, table, given, found)]).run(1, 0)
    return found


@routine
def _call(address: int, table: int, inputs: np.ndarray, found: np.ndarray) -> None:
    native.call_back(address, table, inputs.ctypes.data, found.ctypes.data)


def given(results: np.ndarray) -> Bound:
    """These, whatever the inputs."""
    return _give.bind(results)


@callback
def _give(inputs: int, results: int, values: np.ndarray) -> None:
    copy(values, native.vector(results, len(values)))


class InPython:
    """Its `answer` works for as long as it lives."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], inputs: int, results: int) -> None:
        self.function, _FUNCTIONS[id(self)] = function, self
        self.answer = _ask.bind(id(_dispatch), id(self), inputs, results)


def _dispatch(key: int, inputs: int, count: int, results: int, size: int) -> int:
    found = _FUNCTIONS[key].function(view(inputs, (count,), np.float64).copy())
    view(results, (size,), np.float64)[:] = found
    return 0


@callback
def _ask(inputs: int, results: int, function_id: int, key: int, count: int, size: int) -> None:
    native.call_python(function_id, key, (native.vector(inputs, count), native.vector(results, size)))
