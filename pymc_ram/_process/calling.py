"""The entry point of every call of the user's Python, whichever sampler or process makes it.

Calls are counted here against a limit, and then made or sent to workers. The count and the settings are
thread-local, so chains that run on threads each have their own.
"""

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

_CALLED: dict[str, int] = {}  # by function name: the id of the last process that called it
_prepared = 0  # the id of the last process in which `prepare_process` ran


class Request(NamedTuple):
    """One call to be made: `function(argument)`, where `function` is the user's or a wrapper of it."""

    name: str
    function: Callable[[Any], Any]
    argument: Any
    is_isolated: bool = False  # whether `function` makes the call in a worker process of its own


Outcomes = Callable[[Sequence[Request]], Iterator[tuple[int, Future[Any]]]]
"""A function that counts and makes the calls, and yields each one's index and future as it finishes."""


class OutOfCalls(BaseException):
    """Raised before calls that would exceed the limit.

    It is not an `Exception`, so that an `except Exception` in the model cannot swallow it.
    """


class _Thread(threading.local):
    """One thread's count of calls, and the settings that `limited`, `checking` and `sent` change."""

    calls = 0
    limit = math.inf
    check: Callable[[], None] | None = None
    outcomes: Outcomes | None = None


_THREAD = _Thread()


def calls_made() -> int:
    """Return the number of calls that this thread has counted since it started."""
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
    """Within the context, let this thread make at most `calls` further calls."""
    return _setting("limit", _THREAD.calls + calls)


def sent(outcomes: Outcomes | None) -> AbstractContextManager[None]:
    """Within the context, hand this thread's calls to `outcomes`. With None, the thread makes them itself."""
    return _setting("outcomes", outcomes)


def are_sent() -> bool:
    return _THREAD.outcomes is not None


def check() -> None:
    if _THREAD.check:
        _THREAD.check()


def count(calls: int) -> None:
    """Count calls that are about to be made, or raise `OutOfCalls` if they would exceed the limit."""
    if _THREAD.calls + calls > _THREAD.limit:
        raise OutOfCalls
    _THREAD.calls += calls


def outcomes(requests: Sequence[Request]) -> Iterator[tuple[int, Future[Any]]]:
    assert _THREAD.outcomes
    check()
    return _THREAD.outcomes(requests)


def call(request: Request) -> Any:
    """Count one call, make it here or on a worker, and return its result."""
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
    except SystemExit as stop:  # an uncaught SystemExit would end a script as if it had succeeded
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
    """Make this process fit to run a solver. Only the first call in each process does anything."""
    global _prepared
    if _prepared != os.getpid():
        _prepared = os.getpid()
        forking.avoid_stale_openmp()
        # PyMC's and Dask's workers are daemons, which multiprocessing lets start no process of their own.
        if (process := multiprocessing.current_process()).daemon:
            process.daemon = False


@contextmanager
def _first_call(name: str) -> Iterator[None]:
    """Prepare the process for a function's first call there, and watch for a deadlock if it is a fork."""
    prepare_process()
    pymc_workers.watch_pymc_worker([name])
    _CALLED[name] = os.getpid()
    with deadlocks.watching(name, os.getpid()) if forking.is_forked() else nullcontext():
        yield
