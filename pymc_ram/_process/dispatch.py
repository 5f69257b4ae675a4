"""Running tasks elsewhere, many at once: on the user's executor, or on workers of our own.

A task is a call of the user's function, a segment of a chain, or a whole chain.
"""

import itertools
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

from threadpoolctl import ThreadpoolController

from .. import _compat
from . import calling, slow_calls, supervisor
from .calling import Request
from .forking import OWN_THREAD, limitable
from .sending import Envelope, Parcel, deliver, new_name
from .supervisor import PERIOD, Died
from .workers import Listener, Workers

_TRIES = 3  # a call that is lost so often kills its workers
_PATIENCE_SECONDS = 10.0  # between two looks at whether an executor has any worker


class WorkerDied(BrokenExecutor):
    """A worker has died. A pool that breaks inside the user's solver raises its own error, and not this."""


class Lost(WorkerDied):
    """One task has no result. Others can still be run."""


class Dispatcher:
    """Any number of threads may ask. One thread of its own waits for each task that is under way."""

    def __init__(
        self, width: int, executor: Executor | None, start_method: str | None = None, threads: int = 1
    ) -> None:
        """It runs `width` tasks at once. With no executor each has a worker, with so many BLAS `threads`."""
        self._executor, self._is_closed, self.name = executor, False, new_name()
        self._threads, self._numbers = ThreadPoolExecutor(width, OWN_THREAD), itertools.count()
        self.workers = Workers("the model", partial(_prepare_worker, threads), start_method)
        self._parcels: dict[object, Parcel] = {}  # of the user's functions
        self._calling: set[int] = set()  # the threads that wait for a call
        self._sent: set[Future[Any]] = set()  # to the executor, and not yet back
        self._looked_at, self._is_starved = time.monotonic(), False

    @property
    def busy(self) -> int:
        """The calls that are under way."""
        return len(self._calling)

    def packed(self, function: Any, name: str) -> Parcel:
        """Make a function of one argument ready for the workers. `name` is for an error."""
        parcel = Parcel(function, name, self.name)
        self.workers.expect(parcel.key, parcel)
        return parcel

    def submit(self, parcel: Parcel, argument: Any, hear: Listener | None = None) -> Future[Any]:
        """The caller must keep to the `width`. Only our own workers can be heard."""
        sent = self._send(parcel, argument) if self._executor else None
        return self._threads.submit(self._run, parcel, argument, hear, sent)

    def outcomes(self, requests: Sequence[Request]) -> Iterator[tuple[int, Future[Any]]]:
        """Yield each request's index when it has ended. A lost call is made again, and counted again."""
        calling.count(len(requests))
        running = {self._queue(request): (i, 1) for i, request in enumerate(requests)}
        try:
            while running:
                for future in wait(running, PERIOD, FIRST_COMPLETED).done:
                    i, tries = running.pop(future)
                    if isinstance(future.exception(), Lost) and tries < _TRIES:
                        calling.count(1)
                        running[self._queue(requests[i])] = i, tries + 1
                    else:
                        yield i, future
                calling.check()
        finally:
            calling.count(-sum(future.cancel() for future in running))

    def close(self) -> None:
        """End the tasks that are under way, unless they are on an executor that cannot end them."""
        self._is_closed = True
        self._threads.shutdown(cancel_futures=True)
        self.workers.retire()

    def _queue(self, request: Request) -> Future[Any]:
        if (parcel := self._parcels.get(request.function)) is None:
            parcel = self.packed(partial(_call, request._replace(argument=None)), request.name)
            parcel = self._parcels.setdefault(request.function, parcel)
        return self._threads.submit(self._make_call, parcel, request)

    # On the threads that wait

    def _make_call(self, parcel: Parcel, request: Request) -> Any:
        self._calling.add(threading.get_ident())
        slow_calls.begin(request.name, request.argument)
        try:
            if request.is_isolated and not self._executor:  # it has workers of its own
                with calling.checking(self._check):
                    return parcel(request.argument)
            return self._run(parcel, request.argument)
        finally:
            self._calling.discard(threading.get_ident())
            slow_calls.end()

    def _run(
        self, parcel: Parcel, argument: Any, hear: Listener | None = None, sent: Future[Any] | None = None
    ) -> Any:
        if not self._executor:
            with calling.checking(self._check), self.workers.borrowed(parcel.key) as worker:
                reply = worker.ask(parcel.key, argument, hear=hear)
            if isinstance(reply, Died):
                raise Lost(f"its process {reply.fate}")
            return reply.result()
        _, delivered = self._awaited(sent or self._send(parcel, argument))
        if delivered is None:  # that worker lacks the function
            # If this copy reaches another worker, the next task takes one along too.
            parcel.is_wanted, delivered = self._awaited(self._send(parcel, argument, is_whole=True))
        return delivered.result()

    def _send(self, parcel: Parcel, argument: Any, is_whole: bool = False) -> Future[Any]:
        assert self._executor
        envelope, parcel.is_wanted = Envelope(parcel, is_whole or parcel.is_wanted), False
        try:
            return self._executor.submit(deliver, envelope, argument, next(self._numbers))
        except BrokenExecutor as error:
            raise WorkerDied(str(error)) from error

    def _awaited(self, future: Future[Any]) -> Any:
        """The task's own exceptions come back as results, so any other is the executor's."""
        self._sent.add(future)
        try:
            while not (wait([future], PERIOD).done or future.cancelled()):
                if self._is_closed:
                    future.cancel()
                self._check()
                self._look_for_workers()
        finally:
            self._sent.discard(future)
        error = None if future.cancelled() else future.exception()
        if future.cancelled() or isinstance(error, BrokenExecutor) or _compat.is_killed_worker(error):
            raise Lost("its worker died") from error
        return future.result()

    def _look_for_workers(self) -> None:
        if time.monotonic() - self._looked_at < _PATIENCE_SECONDS:
            return
        self._looked_at, was_starved = time.monotonic(), self._is_starved
        self._is_starved = not _compat.has_workers(self._executor, list(self._sent))
        if self._is_starved and not was_starved:
            logging.getLogger("pymc.ram").warning(
                "The executor has no worker for this run, which is waiting for one. If a scheduler has ended "
                "your workers, start new ones, and the run will go on."
            )

    def _check(self) -> None:
        if self._is_closed:
            raise Lost("the run has ended")


# On the workers


def _prepare_worker(threads: int) -> None:
    limitable(ThreadpoolController()).limit(limits=threads)
    supervisor.heed_interrupts()


def _call(request: Request, argument: Any) -> Any:
    """Isolation would call again if its process were killed. Only the asking thread can count that."""
    try:
        with calling.limited(1):
            return calling.call(request._replace(argument=argument))
    except calling.OutOfCalls:
        raise Lost("its process was killed") from None
