"""Two ways for the compiled loop to call a compiled PyTensor function: natively, or through Python."""

import inspect
from collections.abc import Sequence

import numba
import numpy as np
from pytensor.compile import Function
from pytensor.graph import Variable
from pytensor.tensor.type import DenseTensorType

from .._internals.numba import native
from .._internals.numba.in_python import InPython
from .._internals.numba.routines import Bound, Routine
from .._internals.pytensor import jitted

Arrays = tuple[np.ndarray, ...]
Link = tuple[int, int]  # the addresses of a callback and of its table


class Changed(Exception):
    """A function's results have other shapes than before, or other integers or another pattern of zeros."""


def _assign(address: int, arguments: Arrays, destinations: Arrays, watched: int) -> None:
    if native.call_into(address, arguments, destinations) & watched:
        raise Changed


def _evaluate(
    x: int, out: int, address: int, size: int, out_size: int, has_failed: np.ndarray, context: Arrays
) -> None:
    terms, has_failed[0] = native.vector(out, out_size), 0
    if native.call_into(address, (native.vector(x, size),) + context, (terms,)) & native.RESHAPED:
        raise ValueError("The size of a term of the log density depends on the sampled variables.")
    for e in range(out_size if has_failed[0] else 0):
        terms[e] = np.nan


_ASSIGN, _EVALUATE = Routine(_assign, has_runtime=True), Routine(_evaluate, True, has_runtime=True)


def _array_type(variable: Variable, layout: str) -> numba.types.Array:
    if not isinstance(variable.type, DenseTensorType):
        raise TypeError(f"it has a variable of type {variable.type}")
    return numba.types.Array(numba.from_dtype(np.dtype(variable.dtype)), variable.ndim, layout)


class NativeFunction:
    """The Numba code behind a PyTensor function, which compiled code can call by its address.

    `inputs` lists the function's explicit inputs, and then the shared variables that it reads.
    """

    def __init__(self, function: Function) -> None:
        self._function, self.inputs = function, [given.variable for given in function.maker.inputs]
        kinds, compiled = tuple(_array_type(v, "C") for v in self.inputs), jitted(function)
        # Numba passes a tuple as its members, so f(*args) and f(a, b) are called alike.
        starred = inspect.getfullargspec(compiled.py_func).varargs
        self.address, results = native.address_of(compiled, [numba.types.Tuple(kinds)] if starred else kinds)
        for result, variable in zip(results, function.maker.fgraph.outputs, strict=True):
            wanted = _array_type(variable, "A")
            is_real = isinstance(result, numba.types.Array) and np.dtype(variable.dtype).kind != "c"
            if not is_real or (result.dtype, result.ndim) != (wanted.dtype, wanted.ndim):
                raise TypeError(f"it returns {result} for {variable.type}")

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return type(self), (self._function,)

    def assigning(self, arguments: Arrays, destinations: Arrays, watches_structure: bool = False) -> Bound:
        """Return a stage that calls the function, and copies its results into `destinations`.

        The stage raises `Changed` if a shape differs. With `watches_structure`, it also does so if an integer
        or the pattern of zeros has changed.
        """
        watched = native.RESHAPED + native.RESTRUCTURED * watches_structure
        return _ASSIGN.bind(self.address, arguments, destinations, watched)


class Bridge:
    """Lets the compiled loop call `function`, which takes the flat point and then the context's values."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return type(self), (self.function,)  # addresses are invalid in a copy

    def bind(self, size: int, out_size: int, context: Sequence[np.ndarray], has_failed: np.ndarray) -> Link:
        """Return the addresses of a callback and of its table, which are valid until the next `bind`.

        If a black box sets `has_failed` during an evaluation, the callback gives NaN for all terms.
        """
        raise NotImplementedError


class NativeBridge(Bridge):
    """Calls PyTensor's Numba function directly."""

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        if any(given.implicit for given in function.maker.inputs):
            raise TypeError("it reads shared data that is not a dense array")
        self._native = NativeFunction(function)

    def bind(self, size: int, out_size: int, context: Sequence[np.ndarray], has_failed: np.ndarray) -> Link:
        self._bound = _EVALUATE.bind(self._native.address, size, out_size, has_failed, tuple(context))
        return self._bound.address, self._bound.table


class PythonBridge(Bridge):
    """Calls the ordinary PyTensor function through Python, which works with any backend."""

    def bind(self, size: int, out_size: int, context: Sequence[np.ndarray], has_failed: np.ndarray) -> Link:
        def terms(x: np.ndarray, function: Function = self.function) -> np.ndarray | float:
            has_failed[0] = 0
            result = function(x, *context)[0]
            return np.nan if has_failed[0] else result

        self._callback = InPython(terms, size, out_size)
        return self._callback.bound.address, self._callback.bound.table
