"""How kernel functions are compiled and cached."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, event

_log = logging.getLogger("pymc.ram")

IS_INTERPRETED = bool(numba.config.DISABLE_JIT)
"""NUMBA_DISABLE_JIT is set, so the loop runs as plain Python."""

# Without Numba's runtime nothing can allocate, and passing arrays costs no reference counting.
# There is no fast math: a loop's vector and scalar forms would round differently, and which of them runs
# depends on where the arrays happen to lie. One seed would then give several chains.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]


class _PieceCompiler(compiler.Compiler):
    """Leaves LLVM's optimising to the entry, which would do it again anyway. That shortens a first run."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(func.__qualname__)
        library.enable_object_caching()
        library._optimize_final_module = lambda: None
        return super().compile_extra(func)


def piece(function: Callable[..., Any], is_inlined: bool = True) -> Any:
    """Compile a part of the loop, to be called from compiled code only."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=is_inlined, pipeline_class=_PieceCompiler, **wrappers, **_OPTIONS)(function)


def shared_piece(function: Callable[..., Any]) -> Any:
    """A piece with long loops and several callers, which is quicker to compile once than in each of them."""
    return piece(function, is_inlined=False)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # Numba's cache watches only the function's own file. It is keyed by name, so the digest
    # makes it notice a change in any piece.
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(**_OPTIONS)(function)
    if not IS_INTERPRETED:
        with suppress(RuntimeError, OSError):  # no writable cache folder
            compiled._cache = _OptionalCache(function)
    return compiled


class _OptionalCache(caching.FunctionCache):
    """A folder that is full, read-only or damaged costs only the time to compile."""

    def load_overload(self, *args: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(*args)

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*args)


class _Announcer(event.Listener):
    """Says so when Numba starts to compile, which it does only if its cache has nothing."""

    has_spoken = False

    def on_start(self, _: event.Event) -> None:
        if not self.has_spoken:
            self.has_spoken = True
            _log.info("Compiling the sampler for these options. This takes some seconds, and is then cached.")

    def on_end(self, _: event.Event) -> None:
        pass


def compiled_for(function: Any, *examples: object, announce: bool = False) -> Callable[..., Any]:
    """Compile an entry for arguments like these. Return a way in that skips Numba's slow check of types.

    That is safe because each array of the kernel is always made with one dtype and layout.
    """
    if IS_INTERPRETED:
        return np.errstate(all="ignore")(function)
    announcer = _Announcer()
    announcer.has_spoken = not announce
    with event.install_listener("numba:compile", announcer):
        return function.compile(tuple(map(numba.typeof, examples)))
