"""Two ways for the loop to call a compiled PyTensor function: natively, or through Python.

This is the only place that uses `Function.vm.jit_fn`, which PyTensor does not document.
"""

import inspect
import weakref
from collections.abc import Sequence
from functools import cache

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from pytensor.compile import Function

from .._numba import native
from .._numba.addresses import table_entries, view
from .._numba.jit import IS_INTERPRETED


@cache
def _native_callback(
    result: numba.types.Type, kinds: tuple[numba.types.Array, ...]
) -> tuple[Dispatcher, int]:
    """Compile the glue for one signature. It finds the function and its arrays in a table of addresses."""
    call = native.term_caller(result, kinds)

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def callback(table: int, x: int, out: int) -> None:
        if not call(table, x, out):
            raise ValueError("The size of a term of the log density depends on the sampled variables.")

    return callback, native.address_of(callback, native.CALLBACK_ARGUMENTS)[0]


class Bridge:
    """The way from the loop to `function`, which takes the flat point and then the context's values."""

    callback: int

    def __init__(self, function: Function) -> None:
        self.function = function

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return type(self), (self.function,)  # addresses mean nothing elsewhere

    def bind(self, size: int, out_size: int, context: Sequence[np.ndarray], has_failed: np.ndarray) -> int:
        """Return the table to pass to `callback`. The caller must keep the arrays alive.

        If the function sets the flag, all of its terms become NaN.
        """
        raise NotImplementedError


class NativeBridge(Bridge):
    """Calls PyTensor's Numba function directly."""

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        inputs = function.maker.inputs
        if any(given.implicit for given in inputs):
            raise TypeError("it reads shared data that is not a dense array")
        variables = [given.variable for given in inputs]
        kinds = tuple(numba.types.Array(numba.from_dtype(np.dtype(v.dtype)), v.ndim, "C") for v in variables)
        jitted = function.vm.jit_fn
        # Numba passes a tuple as its members, so f(*args) and f(a, b) are called alike.
        starred = inspect.getfullargspec(jitted.py_func).varargs
        self._address, result = native.address_of(jitted, [numba.types.Tuple(kinds)] if starred else kinds)
        self.callback = _native_callback(result, kinds)[1]

    def bind(self, size: int, out_size: int, context: Sequence[np.ndarray], has_failed: np.ndarray) -> int:
        head = [self._address, size, out_size, has_failed.ctypes.data]
        self._table = np.array([*head, *table_entries(context)], np.intp)
        return int(self._table.ctypes.data)


def _call_python(key: int, x: int, size: int, out: int, out_size: int) -> int:
    bridge = _PYTHON_BRIDGES[key]
    bridge.has_failed[0] = 0
    result = bridge.function(view(x, (size,), np.float64).copy(), *bridge.context)[0]
    view(out, (out_size,), np.float64)[:] = np.nan if bridge.has_failed[0] else result
    return 0


_PYTHON_BRIDGES: "weakref.WeakValueDictionary[int, PythonBridge]" = weakref.WeakValueDictionary()
_CALL_PYTHON = id(_call_python)


def _interpreted_callback(table_address: int, x_address: int, out_address: int) -> None:
    key, size, out_size = view(table_address, (3,), np.intp).tolist()
    _call_python(key, x_address, size, out_address, out_size)


@numba.njit
def _python_callback(table_address: int, x_address: int, out_address: int) -> None:
    table = numba.carray(native.pointer(table_address), 3, np.intp)
    x = numba.carray(native.pointer(x_address), table[1], np.float64)
    out = numba.carray(native.pointer(out_address), table[2], np.float64)
    native.call_python(_CALL_PYTHON, table[0], (x, out))


class PythonBridge(Bridge):
    """Calls the ordinary compiled function, whatever its backend, from the same loop."""

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        if IS_INTERPRETED:
            self.callback = id(_interpreted_callback)
        else:
            self.callback = native.address_of(_python_callback, native.CALLBACK_ARGUMENTS)[0]
        _PYTHON_BRIDGES[id(self)] = self

    def bind(self, size: int, out_size: int, context: Sequence[np.ndarray], has_failed: np.ndarray) -> int:
        self.context, self.has_failed = context, has_failed
        self._table = np.array([id(self), size, out_size], np.intp)
        return int(self._table.ctypes.data)
