"""What every call of the user's Python passes through, whichever sampler or process makes it."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from . import deadlocks, forking, workers
from .errors import blame_model, make_portable

T = TypeVar("T")

_CALLED: dict[str, int] = {}  # by function: the last process that has made a first call
_prepared = 0  # the last process that was


class _Thread(threading.local):
    calls = 0
    check: Callable[[], None] | None = None


_THREAD = _Thread()


def calls_made() -> int:
    """By this thread, in all."""
    return _THREAD.calls


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """Run `check` before each of this thread's calls, and while it waits for one. It may raise to stop."""
    before, _THREAD.check = _THREAD.check, check
    try:
        yield
    finally:
        _THREAD.check = before


def check() -> None:
    if _THREAD.check:
        _THREAD.check()


def call(name: str, function: Callable[..., T], *args: Any) -> T:
    """Count and make a call of the user's function, or of one that stands for it."""
    check()
    _THREAD.calls += 1
    try:
        if _CALLED.get(name) == os.getpid():
            return function(*args)
        with _first_call(name):
            return function(*args)
    except SystemExit as stop:  # which would end a script as if it had succeeded
        raise ChildProcessError(
            f"{name} called sys.exit({stop.code!r}) to end its process. With black_box(isolate=True, "
            "catch=ChildProcessError), such a point is rejected and the run goes on."
        ) from stop
    except Exception as error:
        blame_model(error)
        make_portable(error)
        raise


def prepare_process() -> None:
    global _prepared
    if _prepared != os.getpid():
        _prepared = os.getpid()
        forking.avoid_stale_openmp()
        # PyMC's and Dask's workers are daemons, which multiprocessing lets start no process of their own.
        if (process := multiprocessing.current_process()).daemon:
            process.daemon = False


@contextmanager
def _first_call(name: str) -> Iterator[None]:
    prepare_process()
    workers.watch_pymc_worker([name])
    _CALLED[name] = os.getpid()
    with deadlocks.watching(name, os.getpid()) if forking.is_forked() else nullcontext():
        yield
