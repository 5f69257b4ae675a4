"""The far side of a worker: the server that runs its tasks, and the supervisor that cleans up after it.

    caller ──► supervisor ──► server ──► whatever the tasks start

The supervisor runs none of the user's code. So it can always see that the server or the caller has died.
"""

import ctypes
import io
import os
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import current_process, get_context
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

import psutil

from . import tree
from .errors import make_portable

PERIOD = 0.1
"""Seconds between looks at a process. A pipe does not show its death while its children hold that open."""

_SET_CHILD_SUBREAPER = 36  # of Linux's prctl


class Duties(NamedTuple):
    """What a worker is started with."""

    prepare: Callable[[], None]
    tasks: Mapping[str, Callable[[Any], Any]]  # by key


class Returned(NamedTuple):
    """A task has ended with a value."""

    value: Any

    def result(self) -> Any:
        return self.value


class RemoteTraceback(Exception):
    """Shows where an exception was raised in the other process."""


class Raised(NamedTuple):
    """A task has ended with an exception."""

    error: BaseException
    traceback: str

    def result(self) -> Any:
        if self.error.__traceback__:  # it has not left its process, or has kept that on the way
            raise self.error
        raise self.error from RemoteTraceback(f"\n{self.traceback}")


class Died(NamedTuple):
    """The server has ended, and its task with it."""

    status: int | None  # as `Process.exitcode` has it; None if that is not known

    @property
    def fate(self) -> str:
        if self.status is None:
            return "was killed"
        if self.status >= 0:
            return f"ended with exit status {self.status}"
        return f"ended with signal {-self.status} ({signal.strsignal(-self.status)})"


class Told(NamedTuple):
    """News of a task that is still running."""

    value: Any


# The supervisor


def supervise(
    duties: Duties | bytes, calls: Connection, orders: Connection, owners: Sequence[int], start_method: str
) -> None:
    """Run a server until it dies, until any order comes, or until one of the owning processes dies."""
    _stand_apart()
    _reopen_streams()
    current_process().daemon = False  # or multiprocessing would let it start no process
    # The child of a fork server would be no descendant of this process.
    may_fork = start_method == "fork" or (start_method == "forkserver" and sys.platform == "linux")
    context: Any = get_context("fork" if may_fork else "spawn")
    server = context.Process(target=_serve, args=(duties, calls))
    try:
        watched = list(map(psutil.Process, owners))
        server.start()
        while not wait([orders, server.sentinel], PERIOD) and server.is_alive() and all(map(runs, watched)):
            _reap_orphans(server)
        server.join(0 if orders.poll() else PERIOD)
        status = server.exitcode
    finally:
        _end_descendants()
    with suppress(OSError):
        calls.send(Died(status))
    os._exit(0)


def runs(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _stand_apart() -> None:
    """Outlive a signal to the caller's process group, and inherit the descendants that lose their parents."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    if os.name == "posix":
        os.setsid()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def _reopen_streams() -> None:
    """At the fork, a progress bar's thread may have held their locks."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        while hasattr(stream, "rich_proxied_file"):
            stream = stream.rich_proxied_file
        if isinstance(stream, io.TextIOWrapper):
            with suppress(OSError, ValueError):
                stream = open(stream.fileno(), "w", 1, stream.encoding, stream.errors, closefd=False)  # noqa: SIM115
        setattr(sys, name, stream)


def _reap_orphans(server: BaseProcess) -> None:
    while sys.platform == "linux" and (child := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)):
        if child.si_pid == server.pid:
            return
        os.waitpid(child.si_pid, 0)


def _end_descendants() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    tree.kill_descendants()
    with suppress(ChildProcessError):
        while sys.platform == "linux":
            if not os.waitpid(-1, os.WNOHANG)[0]:  # some still die, and their children may have come to us
                tree.kill_descendants()


# The server


class _Service:
    """The state of this process as a server. A fork of it has another `pid`, and serves nobody."""

    pid, told_at = 0, 0.0
    caller: Connection
    is_interrupted = may_raise = False


def _serve(duties: Duties | bytes, calls: Connection) -> None:
    """Answer each key and argument with a `Returned` or a `Raised`. The first reply says that it is ready."""

    def get_ready(given: Duties | bytes) -> int:
        own = pickle.loads(given) if isinstance(given, bytes) else given
        own.prepare()
        tasks.update(own.tasks)
        return os.getpid()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    _Service.pid, _Service.caller, _Service.is_interrupted = os.getpid(), calls, False
    tasks: dict[str, Callable[[Any], Any]] = {}
    calls.send(attempt(get_ready, duties))
    with suppress(EOFError, ConnectionError):
        while tasks:
            key, argument = calls.recv()
            calls.send(attempt(tasks[key], argument))


def tell(value: Any) -> bool:
    """In a server, let the caller hear this now and then. Return whether the caller has interrupted it."""
    if _Service.pid != os.getpid():
        return False
    if time.monotonic() - _Service.told_at > PERIOD:
        _Service.told_at = time.monotonic()
        _Service.caller.send(Told(value))
    return _Service.is_interrupted


def heed_interrupts() -> None:
    """From now on SIGINT does not end this server. It raises once, and only inside `interruptible`."""

    def interrupt(*_: object) -> None:
        _Service.is_interrupted, may_raise, _Service.may_raise = True, _Service.may_raise, False
        if may_raise:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)


@contextmanager
def interruptible() -> Iterator[None]:
    """For a task that catches `KeyboardInterrupt`, and returns what it has."""
    try:
        _Service.may_raise = True
        yield
    finally:
        _Service.may_raise = False


def attempt(function: Callable[[Any], Any], argument: Any) -> Returned | Raised:
    """Run a task, so that its outcome can be sent to the caller."""
    try:
        return Returned(function(argument))
    except SystemExit:
        raise
    except BaseException as error:
        make_portable(error)
        return Raised(error, "".join(traceback.format_exception(error)))
    finally:
        for stream in (sys.stdout, sys.stderr):  # a server never ends in an orderly way
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
