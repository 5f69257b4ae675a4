"""The far side of an isolated function: the process that runs it, and the one that cleans up after it.

    caller ──► supervisor ──► server ──► whatever the function starts

The supervisor runs none of the user's code. So it can always see that the server or the caller has died.
"""

import ctypes
import io
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from multiprocessing import get_context
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

import psutil

from . import calling, tree
from .errors import make_portable

Tasks = Mapping[str, Callable[[Any], Any]]

PERIOD = 0.1
"""Seconds between looks at a process. A pipe does not show its death while its children hold that open."""

_SET_CHILD_SUBREAPER = 36  # of Linux's prctl


class Returned(NamedTuple):
    value: Any


class Raised(NamedTuple):
    error: BaseException
    traceback: str


class Died(NamedTuple):
    status: int | None  # as `Process.exitcode` has it; None if that is not known


def supervise(
    tasks: Tasks | bytes, calls: Connection, orders: Connection, owners: Sequence[int], start_method: str
) -> None:
    """Run a server until it dies, until any order comes, or until one of the owning processes dies."""
    _stand_apart()
    _reopen_streams()
    calling.prepare_process()
    server = get_context(start_method).Process(target=_serve, args=(tasks, calls))  # type: ignore[attr-defined]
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


def _serve(tasks: Tasks | bytes, calls: Connection) -> None:
    """Answer each key and argument with a `Returned` or a `Raised`. The first reply says that it is ready."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    calling.prepare_process()
    loaded = _attempt(pickle.loads, tasks) if isinstance(tasks, bytes) else Returned(tasks)
    calls.send(loaded if isinstance(loaded, Raised) else Returned(None))
    with suppress(EOFError, ConnectionError):
        while isinstance(loaded, Returned):
            key, argument = calls.recv()
            calls.send(_attempt(loaded.value[key], argument))


def _attempt(function: Callable[[Any], Any], argument: Any) -> Returned | Raised:
    try:
        return Returned(function(argument))
    except SystemExit:
        raise
    except BaseException as error:
        make_portable(error)
        return Raised(error, "".join(traceback.format_exception(error)))
    finally:
        for stream in (sys.stdout, sys.stderr):  # this process never ends in an orderly way
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
