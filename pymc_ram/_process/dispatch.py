"""Making single calls of the user's functions elsewhere, many at once."""

import itertools
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from . import calling, sending, slow_calls
from .calling import Request
from .forking import OWN_THREAD, limitable
from .isolation import Isolation, NoResult
from .supervisor import PERIOD

_TRIES = 3  # a call that is lost so often kills its workers
_KEPT_FUNCTIONS = 256  # on a worker, which never hears that a run has ended
_LOADED: dict[str, "_Function"] = {}


class Lost(BrokenExecutor):
    """One call has no result, since its worker died."""


def has_died(error: BaseException | None) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


class Dispatcher:
    """Any number of threads may ask. One thread of its own waits for each call that is under way."""

    def __init__(self, width: int, executor: Executor | None) -> None:
        """With no executor, each of those threads has a process."""
        self._executor, self._is_closed = executor, False
        self._threads, self._numbers = ThreadPoolExecutor(width, OWN_THREAD), itertools.count()
        self._processes = Isolation("a black box", timeout=None)
        self._functions: dict[object, _Function] = {}
        self._under_way: set[int] = set()

    @property
    def busy(self) -> int:
        return len(self._under_way)

    def outcomes(self, requests: Sequence[Request]) -> Iterator[tuple[int, Future[Any]]]:
        """Yield each request's index when it has ended. A lost one is made again, and counted again."""
        calling.count(len(requests))
        running = {self._submit(request): (i, 1) for i, request in enumerate(requests)}
        try:
            while running:
                for future in wait(running, PERIOD, FIRST_COMPLETED).done:
                    i, tries = running.pop(future)
                    if isinstance(future.exception(), Lost) and tries < _TRIES:
                        calling.count(1)
                        running[self._submit(requests[i])] = i, tries + 1
                    else:
                        yield i, future
                calling.check()
        finally:
            calling.count(-sum(future.cancel() for future in running))

    def _submit(self, request: Request) -> Future[Any]:
        if (function := self._functions.get(request.function)) is None:
            function = self._functions.setdefault(request.function, _Function(request))
            self._processes.expect(function.key, function)
        return self._threads.submit(self._make, function, request.argument, next(self._numbers))

    def _make(self, function: "_Function", argument: Any, number: int) -> Any:
        self._under_way.add(number)
        slow_calls.begin(function.request.name, argument)
        try:
            with calling.checking(self._check):
                if self._executor:
                    return self._on_executor(self._executor, function, argument, number)
                if function.request.is_isolated:
                    return function.call(argument)
                with _without_retry(calls=0):
                    return self._processes.call(function.key, function, argument)
        except NoResult as end:
            raise Lost(str(end.error)) from None
        finally:
            self._under_way.discard(number)
            slow_calls.end()

    def _on_executor(self, executor: Executor, function: "_Function", argument: Any, number: int) -> Any:
        future = executor.submit(_call, function, argument, number)
        while not (wait([future], PERIOD).done or future.cancelled()):
            if self._is_closed:
                future.cancel()
            self._check()
        if future.cancelled() or has_died(future.exception()):
            raise Lost("its worker died")
        return future.result()

    def _check(self) -> None:
        if self._is_closed:
            raise Lost("the run has ended")

    def close(self) -> None:
        """Calls that are under way are ended, unless they are on an executor that cannot end them."""
        self._is_closed = True
        self._threads.shutdown(cancel_futures=True)
        self._processes.retire()


class _Function:
    """It is pickled once, and only if it must leave this process. A worker loads it once."""

    def __init__(self, request: Request) -> None:
        self.request, self.key = request._replace(argument=None), uuid.uuid4().hex
        self._pickled, self._lock = b"", threading.Lock()

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[str, bytes]]:
        with self._lock:
            self._pickled = self._pickled or sending.pickled(self.request, self.request.name)
        return _load, (self.key, self._pickled)

    def call(self, argument: Any) -> Any:
        with _without_retry(calls=1):
            return calling.call(self.request._replace(argument=argument))

    def __call__(self, argument: Any) -> Any:
        """In a process of our own."""
        _use_one_thread(os.getpid())
        return self.call(argument)


@contextmanager
def _without_retry(calls: int) -> Iterator[None]:
    """Isolation would call again if its process were killed. Only the asking thread can count that."""
    try:
        with calling.limited(calls):
            yield
    except calling.OutOfCalls:
        raise Lost("its process was killed") from None


@cache
def _use_one_thread(process: int) -> None:
    limitable(ThreadpoolController()).limit(limits=1)


def _load(key: str, pickled: bytes) -> _Function:
    if (function := _LOADED.get(key)) is None:
        for old in list(_LOADED)[:-_KEPT_FUNCTIONS]:
            _LOADED.pop(old, None)
        function = _LOADED.setdefault(key, _Function(pickle.loads(pickled)))
    return function


def _call(function: _Function, argument: Any, number: int) -> Any:
    """The number keeps Dask from taking a repeated call for the first."""
    return function.call(argument)
