"""A Python function from one vector to another, as a callback that compiled code can call by address."""

import weakref
from collections.abc import Callable

import numpy as np

from . import native
from .addresses import view
from .jit import IS_INTERPRETED
from .routines import callback

_FUNCTIONS: "weakref.WeakValueDictionary[int, InPython]" = weakref.WeakValueDictionary()


class InPython:
    """Wraps a function as the callback `bound`, which is valid only while this object is alive."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray | float], inputs: int, results: int
    ) -> None:
        self.function, _FUNCTIONS[id(self)] = function, self
        self.bound = _ask.bind(id(_dispatch), id(self), inputs, results)


def _dispatch(key: int, inputs: int, count: int, results: int, size: int) -> int:
    found = _FUNCTIONS[key].function(view(inputs, (count,), np.float64).copy())
    view(results, (size,), np.float64)[:] = found
    return 0


def _compiled(inputs: int, results: int, function_id: int, key: int, count: int, size: int) -> None:
    native.call_python(function_id, key, (native.vector(inputs, count), native.vector(results, size)))


def _interpreted(inputs: int, results: int, function_id: int, key: int, count: int, size: int) -> None:
    _dispatch(key, inputs, count, results, size)


_ask = callback(_interpreted if IS_INTERPRETED else _compiled)
