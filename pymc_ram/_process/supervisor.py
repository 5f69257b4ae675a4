"""The worker's own processes: a server that runs the tasks, and a supervisor that cleans up after it.

The caller starts the supervisor, which starts the server, whose tasks may start further processes. The
supervisor runs none of the user's code, so it can always see that the server or the caller has died.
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
"""Seconds between checks that a process is alive. Its pipe stays open if its children outlive it."""

_SET_CHILD_SUBREAPER = 36  # the option of Linux's prctl that makes a process adopt orphaned descendants


class Duties(NamedTuple):
    """What a worker is started with: a function to run once at the start, and the tasks that it can run."""

    prepare: Callable[[], None]
    tasks: Mapping[str, Callable[[Any], Any]]  # by key


class Returned(NamedTuple):
    """A worker's reply when its task has returned a value."""

    value: Any

    def result(self) -> Any:
        return self.value


class RemoteTraceback(Exception):
    """Carries a worker's traceback as text, to be shown as the cause of the exception raised there."""


class Raised(NamedTuple):
    """A worker's reply when its task has raised an exception."""

    error: BaseException
    traceback: str

    def result(self) -> Any:
        if self.error.__traceback__:  # it was raised in this process, or its traceback survived pickling
            raise self.error
        raise self.error from RemoteTraceback(f"\n{self.traceback}")


class Died(NamedTuple):
    """A worker's reply when its server has died, and any running task with it."""

    status: int | None  # as `Process.exitcode` gives it, or None if it is unknown

    @property
    def fate(self) -> str:
        if self.status is None:
            return "was killed"
        if self.status >= 0:
            return f"ended with exit status {self.status}"
        return f"ended with signal {-self.status} ({signal.strsignal(-self.status)})"


class Told(NamedTuple):
    """A progress report from a task that is still running."""

    value: Any


# The supervisor


def supervise(
    duties: Duties | bytes, calls: Connection, orders: Connection, owners: Sequence[int], start_method: str
) -> None:
    """Run a server until it dies, any message arrives on `orders`, or a process in `owners` dies.

    Then kill all descendants, and send `Died` to the caller through `calls`.
    """
    _stand_apart()
    _reopen_streams()
    current_process().daemon = False  # or multiprocessing would let it start no process
    # Avoid the fork server: a process that it starts would not be a descendant of this one.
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
    """Leave the caller's process group, so as to survive signals to it, and adopt orphaned descendants."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    if os.name == "posix":
        os.setsid()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def _reopen_streams() -> None:
    """Reopen stdout and stderr, since a progress bar's thread may have held their locks at the fork."""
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
            if not os.waitpid(-1, os.WNOHANG)[0]:  # some are still dying, and may have left new orphans
                tree.kill_descendants()


# The server


class _Service:
    """The state of this process as a server. A fork of the server has another pid, and so is not one."""

    pid, told_at = 0, 0.0
    caller: Connection
    is_interrupted = may_raise = False


def _serve(duties: Duties | bytes, calls: Connection) -> None:
    """Answer each `(key, argument)` on `calls` with a `Returned` or a `Raised`.

    The first reply is sent unasked when the server is ready, and holds its pid.
    """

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
    """Send a progress report to the caller, and return whether the caller has interrupted this server.

    At most one report is sent in each `PERIOD`. Outside a server, this does nothing and returns False.
    """
    if _Service.pid != os.getpid():
        return False
    if time.monotonic() - _Service.told_at > PERIOD:
        _Service.told_at = time.monotonic()
        _Service.caller.send(Told(value))
    return _Service.is_interrupted


def heed_interrupts() -> None:
    """Keep SIGINT from ending this server.

    From now on it sets a flag, and raises `KeyboardInterrupt` only inside `interruptible`, at most once.
    """

    def interrupt(*_: object) -> None:
        _Service.is_interrupted, may_raise, _Service.may_raise = True, _Service.may_raise, False
        if may_raise:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)


@contextmanager
def interruptible() -> Iterator[None]:
    """Let SIGINT raise `KeyboardInterrupt` here, for a task that catches it and returns a partial result."""
    try:
        _Service.may_raise = True
        yield
    finally:
        _Service.may_raise = False


def attempt(function: Callable[[Any], Any], argument: Any) -> Returned | Raised:
    """Run a task, and return its value or exception in a form that can be sent to the caller."""
    try:
        return Returned(function(argument))
    except SystemExit:
        raise
    except BaseException as error:
        make_portable(error)
        return Raised(error, "".join(traceback.format_exception(error)))
    finally:
        for stream in (sys.stdout, sys.stderr):  # a server is killed, and so never flushes at exit
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
