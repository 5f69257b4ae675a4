"""Running many tasks at once, on the user's executor or on this package's own workers.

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

from .._internals.dask import has_workers, is_killed_worker
from . import calling, slow_calls, supervisor
from .calling import Request
from .forking import OWN_THREAD, limitable
from .sending import Envelope, Parcel, deliver, new_name
from .supervisor import PERIOD, Died
from .workers import Listener, Workers

_TRIES = 3  # attempts at a call whose worker dies, after which the call is taken to be the cause
_PATIENCE_SECONDS = 10.0  # time between checks of whether the executor has any worker


class WorkerDied(BrokenExecutor):
    """A worker that ran this package's tasks has died.

    The class tells that apart from the `BrokenExecutor` of a pool inside the user's solver.
    """


class Lost(WorkerDied):
    """One task has ended without a result, but further tasks can still be run."""


class Dispatcher:
    """Sends tasks to an executor or to local workers, and returns their results as futures.

    Any number of threads may submit tasks. Each running task has a thread of the dispatcher that waits for
    it.
    """

    def __init__(
        self, width: int, executor: Executor | None, start_method: str | None = None, threads: int = 1
    ) -> None:
        """Run up to `width` tasks at once.

        With no `executor`, each task gets a local worker whose BLAS libraries are limited to `threads`
        threads.
        """
        self._executor, self._is_closed, self.name = executor, False, new_name()
        self._threads, self._numbers = ThreadPoolExecutor(width, OWN_THREAD), itertools.count()
        self.workers = Workers("the model", partial(_prepare_worker, threads), start_method)
        self._parcels: dict[object, Parcel] = {}  # by the function that each one calls
        self._calling: set[int] = set()  # the ids of the threads that are waiting for a call
        self._sent: set[Future[Any]] = set()  # the tasks that the executor has not yet finished
        self._looked_at, self._is_starved = time.monotonic(), False

    @property
    def busy(self) -> int:
        """The number of calls of the user's functions that are running."""
        return len(self._calling)

    def packed(self, function: Any, name: str) -> Parcel:
        """Wrap a function of one argument for sending to workers. `name` appears in a pickling error."""
        parcel = Parcel(function, name, self.name)
        self.workers.expect(parcel.key, parcel)
        return parcel

    def submit(self, parcel: Parcel, argument: Any, hear: Listener | None = None) -> Future[Any]:
        """Start a task. The caller must not have more than `width` running at once.

        `hear` receives the task's progress reports, but only from local workers: an executor has no channel
        for them.
        """
        sent = self._send(parcel, argument) if self._executor else None
        return self._threads.submit(self._run, parcel, argument, hear, sent)

    def outcomes(self, requests: Sequence[Request]) -> Iterator[tuple[int, Future[Any]]]:
        """Make the calls, and yield each one's index and future as it finishes.

        A call whose worker dies is made again, and counted again. Calls that are cancelled before they start
        are taken off the count.
        """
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
        """Cancel the waiting tasks and end the running ones, unless they are on an executor that cannot."""
        self._is_closed = True
        self._threads.shutdown(cancel_futures=True)
        self.workers.retire()

    def _queue(self, request: Request) -> Future[Any]:
        if (parcel := self._parcels.get(request.function)) is None:
            parcel = self.packed(partial(_call, request._replace(argument=None)), request.name)
            parcel = self._parcels.setdefault(request.function, parcel)
        return self._threads.submit(self._make_call, parcel, request)

    # These methods run on the dispatcher's waiting threads.

    def _make_call(self, parcel: Parcel, request: Request) -> Any:
        self._calling.add(threading.get_ident())
        slow_calls.begin(request.name, request.argument)
        try:
            if request.is_isolated and not self._executor:  # an isolated function has its own workers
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
        if delivered is None:  # the worker that got the task does not have the function yet
            # Send the function too. If that reaches a worker that already has it, some other worker still
            # lacks it, so the next task carries it as well.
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
        """Wait for an executor's future, and raise `Lost` if its worker died.

        A task returns its own exceptions as values, so an exception on the future comes from the executor.
        """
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
        if future.cancelled() or isinstance(error, BrokenExecutor) or is_killed_worker(error):
            raise Lost("its worker died") from error
        return future.result()

    def _look_for_workers(self) -> None:
        if time.monotonic() - self._looked_at < _PATIENCE_SECONDS:
            return
        self._looked_at, was_starved = time.monotonic(), self._is_starved
        self._is_starved = not has_workers(self._executor, list(self._sent))
        if self._is_starved and not was_starved:
            logging.getLogger("pymc.ram").warning(
                "The executor has no worker for this run, which is waiting for one. If a scheduler has ended "
                "your workers, start new ones, and the run will go on."
            )

    def _check(self) -> None:
        if self._is_closed:
            raise Lost("the run has ended")


# These functions run on the workers.


def _prepare_worker(threads: int) -> None:
    limitable(ThreadpoolController()).limit(limits=threads)
    supervisor.heed_interrupts()


def _call(request: Request, argument: Any) -> Any:
    """Make exactly one call.

    An isolated function retries a call whose process was killed, but only the thread that asked can count the
    retry. So the limit of one turns a retry into `Lost`, and `Dispatcher.outcomes` makes it.
    """
    try:
        with calling.limited(1):
            return calling.call(request._replace(argument=argument))
    except calling.OutOfCalls:
        raise Lost("its process was killed") from None
