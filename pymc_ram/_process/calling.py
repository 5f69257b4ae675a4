"""What every call of the user's Python passes through, whichever sampler or process makes it."""

import math
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from . import deadlocks, forking, pymc_workers, slow_calls
from .errors import blame_model, make_portable

_CALLED: dict[str, int] = {}  # by function: the last process that has made a first call
_prepared = 0  # the last process that was


class Request(NamedTuple):
    """A call of the user's function, or of one that stands for it."""

    name: str
    function: Callable[[Any], Any]
    argument: Any
    is_isolated: bool = False  # it starts a process of its own


Outcomes = Callable[[Sequence[Request]], Iterator[tuple[int, Future[Any]]]]
"""Counts and makes the calls, and yields each one's index when it has ended."""


class OutOfCalls(BaseException):
    """The next calls would pass the limit. Not an `Exception`, which the model might catch."""


class _Thread(threading.local):
    calls = 0
    limit = math.inf
    check: Callable[[], None] | None = None
    outcomes: Outcomes | None = None


_THREAD = _Thread()


def calls_made() -> int:
    """By this thread, in all."""
    return _THREAD.calls


@contextmanager
def _setting(name: str, value: object) -> Iterator[None]:
    before = getattr(_THREAD, name)
    setattr(_THREAD, name, value)
    try:
        yield
    finally:
        setattr(_THREAD, name, before)


def checking(check: Callable[[], None]) -> AbstractContextManager[None]:
    """Run `check` before each of this thread's calls, and while it waits for one. It may raise to stop."""
    return _setting("check", check)


def limited(calls: float) -> AbstractContextManager[None]:
    """Let this thread make only so many more."""
    return _setting("limit", _THREAD.calls + calls)


def sent(outcomes: Outcomes | None) -> AbstractContextManager[None]:
    """Have this thread's calls made elsewhere."""
    return _setting("outcomes", outcomes)


def are_sent() -> bool:
    return _THREAD.outcomes is not None


def check() -> None:
    if _THREAD.check:
        _THREAD.check()


def count(calls: int) -> None:
    """Before they are made."""
    if _THREAD.calls + calls > _THREAD.limit:
        raise OutOfCalls
    _THREAD.calls += calls


def outcomes(requests: Sequence[Request]) -> Iterator[tuple[int, Future[Any]]]:
    assert _THREAD.outcomes
    check()
    return _THREAD.outcomes(requests)


def call(request: Request) -> Any:
    """Count and make it."""
    if _THREAD.outcomes:
        ((_, outcome),) = outcomes([request])
        return outcome.result()
    name, function, argument, _ = request
    check()
    count(1)
    slow_calls.begin(name, argument)
    try:
        if _CALLED.get(name) == os.getpid():
            return function(argument)
        with _first_call(name):
            return function(argument)
    except SystemExit as stop:  # which would end a script as if it had succeeded
        raise ChildProcessError(
            f"{name} called sys.exit({stop.code!r}) to end its process. With black_box(isolate=True, "
            "catch=ChildProcessError), such a point is rejected and the run goes on."
        ) from stop
    except Exception as error:
        blame_model(error)
        make_portable(error)
        raise
    finally:
        slow_calls.end()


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
    pymc_workers.watch_pymc_worker([name])
    _CALLED[name] = os.getpid()
    with deadlocks.watching(name, os.getpid()) if forking.is_forked() else nullcontext():
        yield
