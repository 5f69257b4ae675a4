"""The package's one kind of worker, as its caller sees it. `supervisor` is the other side.

A worker runs isolated functions, the calls of a batch, or whole segments of a chain. It may crash or hang at
no harm to the caller, and stopping it ends all that it has started.
"""

import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.util import Finalize
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle
import psutil

from . import calling, forking, tree
from .supervisor import PERIOD, Died, Duties, Raised, Returned, Told, runs, supervise

Listener = Callable[[Any], None]
"""Hears what a task tells its caller while it runs."""

_CLEAN_UP_SECONDS = 5.0  # that a supervisor gets to end its worker's processes
_STARTING: dict[int, threading.Lock] = {}  # by process, since a fork inherits a lock that is held


class Late(Exception):
    """A task has run for longer than its timeout."""


def usable_cpus() -> int:
    """A scheduler may have given this process only some of its machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Worker:
    """One supervised process. Stopping it does nothing in a fork of the caller."""

    def __init__(self, name: str, duties: Duties, method: str) -> None:
        """It starts by this `method` of multiprocessing. Nothing waits for that until the first task."""
        self._name, self.method, self.caller, self.keys = name, method, os.getpid(), set(duties.tasks)
        self.pid, self.is_alive = 0, True  # the first is known once the worker is ready
        context: Any = multiprocessing.get_context(method)
        self._calls, their_calls = context.Pipe()
        their_orders, orders = context.Pipe(duplex=False)
        given = duties if method == "fork" else _pickled(name, duties)
        self.supervisor = context.Process(
            target=supervise, args=(given, their_calls, their_orders, _owners(), method), daemon=True
        )
        with _STARTING.setdefault(os.getpid(), threading.Lock()), their_calls, their_orders:
            self.supervisor.start()
        self.stop = Finalize(self, _stop, (self.supervisor, orders), exitpriority=0)

    def ask(
        self, key: str, argument: Any, timeout: float | None = None, hear: Listener | None = None
    ) -> Returned | Raised | Died:
        """Run the task with this key. After `timeout` seconds it raises `Late`."""
        if not self.pid:
            if isinstance(ready := self._receive(None, None), Died):
                raise RuntimeError(
                    f"The process for {self._name} {ready.fate} before its first call. Unless it is forked, "
                    'a script must sample under `if __name__ == "__main__":`.'
                )
            self.pid = ready.result()
        with suppress(ConnectionError):  # the reply tells of that
            self._calls.send_bytes(pickle.dumps((key, argument)))
        reply = self._receive(timeout, hear)
        self.is_alive = not isinstance(reply, Died)
        return reply

    def _receive(self, timeout: float | None, hear: Listener | None) -> Returned | Raised | Died:
        """Time is counted in short waits, so a run that is suspended for a while sees no timeout."""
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
    """The workers for some tasks: one for each thread that asks. A copy or a fork starts its own."""

    def __init__(self, name: str, prepare: Callable[[], None], method: str | None = None) -> None:
        """Each worker begins with `prepare`. Without a start `method`, they are forked where that is safe."""
        self._name, self._prepare, self._method, self._was_told = name, prepare, method, False
        self._tasks: WeakValueDictionary[str, Callable[[Any], Any]] = WeakValueDictionary()
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()

    @property
    def _is_told_to_spawn(self) -> bool:
        """By the script's own start method. A worker has whichever it was started with."""
        is_script = multiprocessing.parent_process() is None
        return self._was_told or (is_script and multiprocessing.get_start_method(allow_none=True) == "spawn")

    def start_method(self) -> str:
        """A fork takes milliseconds and not seconds, which counts where a solver often crashes.

        A spawned worker is a fresh process already, and can be forked until a library starts threads there.
        """
        must_spawn = sys.platform != "linux" or (
            self._is_told_to_spawn and (not multiprocessing.parent_process() or forking.has_foreign_threads())
        )
        return self._method or ("spawn" if must_spawn else "fork")

    def expect(self, key: str, task: Callable[[Any], Any]) -> None:
        """A worker can run only the tasks that were known when it started."""
        self._tasks.setdefault(key, task)

    def start(self, count: int) -> None:
        """Start so many from this thread. A fork has the thread-local data of the thread that makes it."""
        self._idle += [self._new_worker() for _ in range(count)]

    def _new_worker(self) -> Worker:
        return Worker(self._name, Duties(self._prepare, dict(self._tasks)), self.start_method())

    @contextmanager
    def borrowed(self, key: str) -> Iterator[Worker]:
        """Yield a worker that knows this task. An exception stops it."""
        self._busy.add(worker := self._idle_worker(key) or self._new_worker())
        try:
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
        """Pass Ctrl-C on to those that are busy. On Windows, the console has told them already."""
        for worker in list(self._busy) if os.name == "posix" else ():
            with suppress(OSError):
                if worker.pid:
                    os.kill(worker.pid, signal.SIGINT)

    def retire(self) -> None:
        """Stop those that are idle. Later tasks then see the globals as they are now."""
        idle, self._idle = self._idle, []
        for worker in idle:
            worker.stop()


def _owners() -> list[int]:
    """This process, and the one that it works for."""
    parent = multiprocessing.parent_process()
    with suppress(psutil.Error):
        if parent and parent.pid and runs(psutil.Process(parent.pid)):
            return [os.getpid(), parent.pid]
    return [os.getpid()]


def _pickled(name: str, duties: Duties) -> bytes:
    try:
        return bytes(cloudpickle.dumps(duties))
    except Exception as error:
        raise TypeError(
            f"{name} cannot be sent to a process of its own ({error}). Define it in a module that can be "
            "imported, or let it load its library itself."
        ) from error


def _stop(supervisor: Any, orders: Any) -> None:
    with suppress(OSError):
        orders.send_bytes(b"stop")
    end = time.monotonic() + _CLEAN_UP_SECONDS
    while supervisor.is_alive() and time.monotonic() < end:
        supervisor.join(PERIOD)
    if supervisor.is_alive():
        tree.kill_tree(supervisor.pid)
    if supervisor.exitcode != 0:  # it was killed, and has left its group behind
        tree.kill_group(supervisor.pid)
