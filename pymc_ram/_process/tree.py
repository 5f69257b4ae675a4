"""Killing a process together with all of its descendants."""

import os
import signal
from contextlib import suppress

import psutil


def kill_tree(pid: int) -> None:
    """Kill a process and its descendants. Each is stopped before its children are listed, so none escapes."""
    with suppress(psutil.Error):
        _kill(psutil.Process(pid))


def kill_group(leader: int) -> None:
    """Kill a process group. Unlike `kill_tree`, this reaches descendants whose parents have died."""
    if os.name == "posix":
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def kill_descendants() -> None:
    for child in psutil.Process().children():
        _kill(child)


def _kill(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        process.suspend()
        for child in process.children():
            _kill(child)
        process.kill()
