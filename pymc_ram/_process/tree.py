"""Ending a process with all that it has started."""

from contextlib import suppress

import psutil


def kill_tree(pid: int) -> None:
    """Kill a process and its descendants. Each is stopped before its children are listed, so none escapes."""
    with suppress(psutil.Error):
        _kill(psutil.Process(pid))


def kill_descendants() -> None:
    for child in psutil.Process().children():
        _kill(child)


def _kill(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        process.suspend()
        for child in process.children():
            _kill(child)
        process.kill()
