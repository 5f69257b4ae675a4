"""Worker processes as their caller sees them. The code that runs inside them is in `supervisor.py`.

A worker runs isolated functions, the calls of a batch, or whole segments of a chain. It may crash or hang
without harming the caller, and stopping it ends every process that it has started.
"""

import math
import multiprocessing
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.util import Finalize
from typing import Any
from weakref import WeakValueDictionary

import psutil

from . import calling, forking, tree
from .deadlocks import FORKS_LOSE_THREADS
from .sending import pickled
from .supervisor import PERIOD, Died, Duties, Raised, Returned, Told, runs, supervise

Listener = Callable[[Any], None]
"""A function that receives the progress reports of a running task."""

_CLEAN_UP_SECONDS = 5.0  # time that a supervisor gets to end its descendants before it is killed
_FORK_SECONDS = 30.0  # after which a forked worker that is not ready is replaced
_FORK_TRIES = 3


class Late(Exception):
    """A task has run for longer than its timeout."""


def usable_cpus() -> int:
    """Return the number of CPUs that this process may use. A scheduler may allow fewer than there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Worker:
    """The caller's handle on one server process and its supervisor.

    `stop()` ends both. It does nothing in a fork of the caller, which does not own the worker.
    """

    def __init__(self, name: str, duties: Duties, method: str) -> None:
        """Start the worker by multiprocessing's start `method`.

        Only the first task waits until it is ready.
        """
        self._name, self.method, self.caller, self.keys = name, method, os.getpid(), set(duties.tasks)
        self.pid, self.is_alive = 0, True  # the server's pid is 0 until it has said that it is ready
        self.is_new = True  # it has had no task
        context: Any = multiprocessing.get_context(method)
        self._calls, their_calls = context.Pipe()
        their_orders, orders = context.Pipe(duplex=False)
        given = duties if method == "fork" else pickled(duties, name)
        self.supervisor = context.Process(
            target=supervise, args=(given, their_calls, their_orders, _owners(), method), daemon=True
        )
        with forking.process_lock("starting a worker"), their_calls, their_orders:
            self.supervisor.start()
        self.stop = Finalize(self, _stop, (self.supervisor, orders), exitpriority=0)

    def get_ready(self) -> bool:
        """Wait for the worker to start. Return False if it is a fork that hangs.

        A library that stops its threads before each fork, as SciPy's FFT does, now and then waits for ever.
        """
        if self.pid:
            return True
        try:
            ready = self._receive(_FORK_SECONDS if self.method == "fork" else None, None)
        except Late:
            return False
        if isinstance(ready, Died):
            raise RuntimeError(
                f"The process for {self._name} {ready.fate} before its first call. Unless it is forked, a "
                'script must sample under `if __name__ == "__main__":`.'
            )
        self.pid = ready.result()
        return True

    def ask(
        self, key: str, argument: Any, timeout: float | None = None, hear: Listener | None = None
    ) -> Returned | Raised | Died:
        """Run the task with this key, and return the reply. Raise `Late` after `timeout` seconds."""
        self.is_new = False
        with suppress(ConnectionError):  # if the worker is dead, `_receive` returns `Died`
            self._calls.send_bytes(pickle.dumps((key, argument)))
        reply = self._receive(timeout, hear)
        self.is_alive = not isinstance(reply, Died)
        return reply

    def _receive(self, timeout: float | None, hear: Listener | None) -> Returned | Raised | Died:
        """Wait for a reply, and pass progress reports to `hear`.

        The timeout counts short waits and not the clock, so suspending the run for a while does not trigger
        it.
        """
        left = timeout or math.inf
        while True:
            if self._calls.poll(min(left, PERIOD)):
                try:
                    message: Returned | Raised | Died | Told = self._calls.recv()
                except (EOFError, OSError):
                    return Died(None)
                if not isinstance(message, Told):
                    return message
                if hear:
                    hear(message.value)
            elif (left := left - PERIOD) <= 0:
                raise Late
            elif not self.supervisor.is_alive() and not self._calls.poll():
                return Died(None)
            calling.check()


class Workers:
    """A pool of workers for a set of tasks, which grows to one worker for each thread that needs one.

    A copy of the pool, or the pool in a forked process, starts workers of its own.
    """

    def __init__(self, name: str, prepare: Callable[[], None], method: str | None = None) -> None:
        """Each worker first runs `prepare`. Without a start `method`, workers are forked if that is safe."""
        self._name, self._prepare, self._method, self._was_told = name, prepare, method, False
        self._tasks: WeakValueDictionary[str, Callable[[Any], Any]] = WeakValueDictionary()
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()

    @property
    def _is_told_to_spawn(self) -> bool:
        """Whether the user's script has set the start method to "spawn".

        Inside a worker, the start method only shows how that worker was started, so `_was_told` carries the
        script's choice there.
        """
        is_script = multiprocessing.parent_process() is None
        return self._was_told or (is_script and multiprocessing.get_start_method(allow_none=True) == "spawn")

    def start_method(self) -> str:
        """Choose "fork" where it is safe, unless a method was given.

        A fork takes milliseconds and a spawn seconds, which matters if a solver often crashes. Even if the
        script asks for "spawn", a spawned worker is already a fresh process, and can be forked until a
        library starts threads in it.
        """
        must_spawn = sys.platform != "linux" or (
            self._is_told_to_spawn and (not multiprocessing.parent_process() or forking.has_foreign_threads())
        )
        return self._method or ("spawn" if must_spawn else "fork")

    def expect(self, key: str, task: Callable[[Any], Any]) -> None:
        """Register a task. A worker can run only the tasks that were registered before it started."""
        self._tasks.setdefault(key, task)

    def start(self, count: int) -> None:
        """Start `count` workers from this thread, so that forked ones inherit its thread-local data."""
        self._idle += [self._new_worker() for _ in range(count)]

    def _new_worker(self) -> Worker:
        return Worker(self._name, Duties(self._prepare, dict(self._tasks)), self.start_method())

    @contextmanager
    def borrowed(self, key: str) -> Iterator[Worker]:
        """Lend out a worker that knows the task `key`. An exception within the context stops that worker."""
        worker = self._idle_worker(key) or self._new_worker()
        try:
            for tries in range(1, _FORK_TRIES + 1):
                if worker.get_ready():
                    break
                if tries == _FORK_TRIES:
                    raise RuntimeError(
                        f"The process for {self._name} hangs as it starts. {FORKS_LOSE_THREADS}"
                    )
                worker.stop()
                worker = self._new_worker()
            self._busy.add(worker)
            yield worker
        except BaseException:
            worker.is_alive = False
            raise
        finally:
            self._busy.discard(worker)
            if worker.is_alive:
                self._idle.append(worker)
            else:
                worker.stop()

    def _idle_worker(self, key: str) -> Worker | None:
        with suppress(IndexError):
            while True:
                if (worker := self._idle.pop()).caller == os.getpid() and key in worker.keys:
                    return worker
                worker.stop()
        return None

    def interrupt(self) -> None:
        """Pass Ctrl-C on to the busy workers. On Windows, the console has already done so."""
        for worker in list(self._busy) if os.name == "posix" else ():
            with suppress(OSError):
                os.kill(worker.pid, signal.SIGINT)

    def retire(self) -> None:
        """Stop the idle workers, so that later tasks get new ones, which see the current globals."""
        idle, self._idle = self._idle, []
        for worker in idle:
            worker.stop()


def _owners() -> list[int]:
    """Return the pids whose death must end a worker: this process's, and its parent's if it has one."""
    parent = multiprocessing.parent_process()
    with suppress(psutil.Error):
        if parent and parent.pid and runs(psutil.Process(parent.pid)):
            return [os.getpid(), parent.pid]
    return [os.getpid()]


def _stop(supervisor: Any, orders: Any) -> None:
    with suppress(OSError):
        orders.send_bytes(b"stop")
    end = time.monotonic() + _CLEAN_UP_SECONDS
    while supervisor.is_alive() and time.monotonic() < end:
        supervisor.join(PERIOD)
    if supervisor.is_alive():
        tree.kill_tree(supervisor.pid)
    if supervisor.exitcode != 0:  # the supervisor was killed before it could end its descendants
        tree.kill_group(supervisor.pid)
