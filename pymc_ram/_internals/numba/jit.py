"""The options with which Numba compiles the package's functions, and their cache on disk."""

import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core import caching

IS_INTERPRETED = bool(numba.config.DISABLE_JIT)
"""Whether NUMBA_DISABLE_JIT is set, so that everything runs as plain Python."""

# Without Numba's runtime nothing can allocate, and passing arrays costs no reference counting.
# There is no fast math: a loop's vector and scalar forms would round differently, and which of them runs
# depends on where the arrays happen to lie. One seed would then give several chains.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def piece(function: Callable[..., Any], has_runtime: bool = False) -> Any:
    """Compile a function that only compiled code calls."""
    options = {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options, **_OPTIONS | {"_nrt": has_runtime})(function)


def cached(function: Callable[..., Any], is_for_python: bool = True, has_runtime: bool = False) -> Any:
    """Compile a function, and keep it on disk under its qualified name where that is possible."""
    compiled = numba.njit(no_cpython_wrapper=not is_for_python, **_OPTIONS | {"_nrt": has_runtime})(function)
    if not IS_INTERPRETED:
        assert hasattr(compiled, "_cache"), "Numba has changed how a function is cached"
        with suppress(RuntimeError, OSError):  # no writable cache folder
            compiled._cache = _OptionalCache(function)
    return compiled


class _OptionalCache(caching.FunctionCache):
    """Numba's disk cache, with its errors ignored.

    A folder that is full, read-only or damaged then costs only the time to compile.
    """

    def load_overload(self, *args: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            if found := super().load_overload(*args):
                return found
        _announce()
        return None

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*args)


@cache
def _announce() -> None:
    logging.getLogger("pymc.ram").info("Compiling the sampler. This takes some seconds, and is then cached.")
