"""Calling a function in a process of its own, which may crash or hang at no harm to the caller."""

import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from multiprocessing.util import Finalize
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle
import psutil

from . import calling, deadlocks, forking, tree
from .supervisor import PERIOD, Died, Raised, Returned, Tasks, runs, supervise

FROM_OUTSIDE = frozenset(
    getattr(signal, name)
    for name in ("SIGHUP", "SIGINT", "SIGQUIT", "SIGKILL", "SIGTERM", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
)
"""The signals by which a user, a scheduler or the system ends a program, whatever it was computing."""

TOO_LATE = "no result within the timeout"

_CLEAN_UP = 5.0  # seconds that a supervisor gets for it


class NoResult(Exception):
    """The call has ended without one. `error` says how, and is the user's to catch."""

    def __init__(self, error: TimeoutError | ChildProcessError) -> None:
        self.error = error


class RemoteTraceback(Exception):
    """Shows where an exception was raised in the other process."""


def timeout_error(seconds: float) -> TimeoutError:
    return TimeoutError(f"{TOO_LATE} of {seconds!r} s")


class Isolation:
    """The processes of one function: one for each thread that calls it. A copy or a fork starts its own."""

    def __init__(self, name: str, timeout: float | None, was_told: bool = False) -> None:
        self._name, self._timeout, self._was_told = name, timeout, was_told
        self._tasks: WeakValueDictionary[str, Callable[[Any], Any]] = WeakValueDictionary()
        self._idle: list[_Server] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Isolation, (self._name, self._timeout, self._is_told_to_spawn)

    @property
    def _is_told_to_spawn(self) -> bool:
        """By the script's own start method. A worker has whichever it was started with."""
        is_script = multiprocessing.parent_process() is None
        return self._was_told or (is_script and multiprocessing.get_start_method(allow_none=True) == "spawn")

    def _must_spawn(self) -> bool:
        """A fork takes milliseconds and not seconds, which counts where a solver often crashes.

        A spawned worker is a fresh process already, and can be forked until a library starts threads there.
        """
        if sys.platform != "linux":
            return True
        return self._is_told_to_spawn and (
            not multiprocessing.parent_process() or forking.has_foreign_threads()
        )

    def expect(self, key: str, task: Callable[[Any], Any]) -> None:
        """A process can run only the tasks that were known when it started."""
        self._tasks.setdefault(key, task)

    def retire(self) -> None:
        """Let later calls see the globals as they are now."""
        idle, self._idle = self._idle, []
        for server in idle:
            server.stop()

    def call(self, key: str, task: Callable[[Any], Any], argument: Any) -> Any:
        """Return `task(argument)`, or raise what it does, or `NoResult`."""
        self.expect(key, task)
        reply = self._ask(key, argument)
        if isinstance(reply, Died) and (reply.status is None or -reply.status in FROM_OUTSIDE):
            calling.count(1)
            reply = self._ask(key, argument)  # if it is killed again, this point is the cause after all
        if isinstance(reply, Died):
            raise NoResult(ChildProcessError(f"its process {_fate(reply)}"))
        return _value(reply)

    def _ask(self, key: str, argument: Any) -> Returned | Raised | Died:
        server = self._idle_server(key) or _Server(self._name, dict(self._tasks), self._must_spawn())
        try:
            reply = server.ask((key, argument), self._timeout)
        except BaseException:
            server.stop()
            raise
        if isinstance(reply, Died):
            server.stop()
        else:
            self._idle.append(server)
        return reply

    def _idle_server(self, key: str) -> "_Server | None":
        with suppress(IndexError):
            while True:
                if (server := self._idle.pop()).caller == os.getpid() and key in server.keys:
                    return server
                server.stop()
        return None


class _Server:
    """The caller's end. Stopping it does nothing in a fork of the caller."""

    def __init__(self, name: str, tasks: Tasks, must_spawn: bool) -> None:
        self.caller, self.keys, method = os.getpid(), set(tasks), "spawn" if must_spawn else "fork"
        self._name = name
        self._may_deadlock = not must_spawn and not forking.is_forked()  # a forked caller watches itself
        if not must_spawn:
            forking.tell_of_openmp()
        context: Any = multiprocessing.get_context(method)
        self._calls, their_calls = context.Pipe()
        their_orders, orders = context.Pipe(duplex=False)
        given = tasks if method == "fork" else _pickled(name, tasks)
        self._supervisor = context.Process(
            target=supervise, args=(given, their_calls, their_orders, _owners(), method), daemon=True
        )
        with _starting(), their_calls, their_orders:
            self._supervisor.start()
        self.stop = Finalize(self, _stop, (self._supervisor, orders), exitpriority=0)
        try:
            if isinstance(reply := self._receive(None), Died):
                raise RuntimeError(
                    f"The process for {name} {_fate(reply)} before its first call. Unless it is forked, a "
                    'script must sample under `if __name__ == "__main__":`.'
                )
            _value(reply)
        except BaseException:
            self.stop()
            raise

    def ask(self, request: tuple[str, Any], timeout: float | None) -> Returned | Raised | Died:
        with suppress(ConnectionError):  # the reply tells of that
            self._calls.send_bytes(pickle.dumps(request))
        is_watched, self._may_deadlock = self._may_deadlock, False
        with deadlocks.watching(self._name, self._supervisor.pid) if is_watched else nullcontext():
            return self._receive(timeout)

    def _receive(self, timeout: float | None) -> Returned | Raised | Died:
        """Time is counted in short waits, so a run that is suspended for a while sees no timeout."""
        left = timeout or math.inf
        while not self._calls.poll(min(left, PERIOD)):
            if (left := left - PERIOD) <= 0:
                assert timeout
                raise NoResult(timeout_error(timeout))
            if not self._supervisor.is_alive() and not self._calls.poll():
                return Died(None)
            calling.check()
        try:
            reply: Returned | Raised | Died = self._calls.recv()
        except (EOFError, OSError):
            return Died(None)
        return reply


_STARTING: dict[int, threading.Lock] = {}


def _starting() -> threading.Lock:
    """One thread forks at a time. A fork inherits the lock while it is held, so each process has its own."""
    return _STARTING.setdefault(os.getpid(), threading.Lock())


def _owners() -> list[int]:
    """This process, and the one that it works for."""
    parent = multiprocessing.parent_process()
    with suppress(psutil.Error):
        if parent and parent.pid and runs(psutil.Process(parent.pid)):
            return [os.getpid(), parent.pid]
    return [os.getpid()]


def _pickled(name: str, tasks: Tasks) -> bytes:
    try:
        return bytes(cloudpickle.dumps(tasks))
    except Exception as error:
        raise TypeError(
            f"{name} cannot be sent to a process of its own ({error}). Define it in a module that can be "
            "imported, or let it load its library itself."
        ) from error


def _stop(supervisor: Any, orders: Any) -> None:
    with suppress(OSError):
        orders.send_bytes(b"stop")
    end = time.monotonic() + _CLEAN_UP
    while supervisor.is_alive() and time.monotonic() < end:
        supervisor.join(PERIOD)
    if supervisor.is_alive():
        tree.kill_tree(supervisor.pid)
    if supervisor.exitcode != 0:  # it was killed, and has left its group behind
        tree.kill_group(supervisor.pid)


def _value(reply: Returned | Raised) -> Any:
    if isinstance(reply, Raised):
        raise reply.error from RemoteTraceback(f"\n{reply.traceback}")
    return reply.value


def _fate(death: Died) -> str:
    if death.status is None:
        return "was killed"
    if death.status >= 0:
        return f"ended with exit status {death.status}"
    return f"ended with signal {-death.status} ({signal.strsignal(-death.status)})"
