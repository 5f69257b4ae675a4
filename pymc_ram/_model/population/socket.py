"""Switching what answers the `Solve` Op, without compiling again: emulators, given outputs, or the solver."""

from typing import Any

import numpy as np
import pytensor

from ..._internals.numba import native
from ..._internals.numba.routines import Bound, Program, callback, routine
from ..._kernels.state import copy


class Socket:
    """Holds the current answer to one block's `Solve` Op.

    An *answer* is a callback that takes the addresses of the inputs and of the results.
    """

    def __init__(self, size: int) -> None:
        """`size` is the number of results. They are all NaN until `use` is given an answer."""
        self.size, self.variable = size, pytensor.shared(np.zeros(1), shape=(1,))
        self._arrive()

    def _arrive(self) -> None:
        """Allocate the cell that points to the answer, and put the cell's address in the shared variable.

        The address is stored as a float, since `Context.structure` would take a new integer for a new index.
        """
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
    """Call the answer with this address and table on the inputs, and return its `size` results."""
    given, found = np.array(inputs, np.float64, order="C"), np.empty(size)
    Program([_call.bind(address, table, given, found)]).run(1, 0)
    return found


@routine
def _call(address: int, table: int, inputs: np.ndarray, found: np.ndarray) -> None:
    native.call_back(address, table, inputs.ctypes.data, found.ctypes.data)


def given(results: np.ndarray) -> Bound:
    """Return an answer that gives these results, whatever the inputs."""
    return _give.bind(results)


@callback
def _give(inputs: int, results: int, values: np.ndarray) -> None:
    copy(values, native.vector(results, len(values)))
