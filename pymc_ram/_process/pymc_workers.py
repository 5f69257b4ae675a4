"""Guards for the workers that `pm.sample` starts, so that none outlives its parent or dies unexplained."""

import multiprocessing
import os
import pickle
import struct
import subprocess
import sys
from collections.abc import Iterable
from multiprocessing.util import Finalize
from pathlib import Path

from .._internals.pymc import worker_error, worker_pipe
from . import tree
from .forking import is_forked

_watched = 0  # the id of the last process for which `_watch` ran


def death_advice(functions: Iterable[str]) -> str:
    """Return advice for a worker that died while it sampled a model with these Python functions."""
    return (
        f"The usual cause is that {' or '.join(dict.fromkeys(functions))} ended its process: by exit() in C, "
        "STOP in Fortran, a segmentation fault, or using up the memory. With black_box(isolate=True, "
        "catch=ChildProcessError), such a point is rejected and the run goes on."
    )


def watch_pymc_worker(functions: Iterable[str]) -> None:
    """In a worker of `pm.sample`, arrange that its death gives the user a clear error, not an EOFError."""
    if _watched == os.getpid() or (pipe := worker_pipe()) is None:
        return
    message = f"Its process died. {death_advice(functions)}"
    if is_forked():
        message += ' A library that cannot be forked dies so too, and needs pm.sample(mp_ctx="spawn").'
    body = pickle.dumps(worker_error(ChildProcessError(message)))
    _watch(pipe.fileno(), struct.pack("!i", len(body)) + body)  # the framing that `Connection.send` uses


def _watch(pipe: int, last_words: bytes) -> None:
    """Have this worker killed if its parent dies, and `last_words` written to `pipe` if it dies itself."""
    global _watched
    parent, _watched = multiprocessing.parent_process(), os.getpid()
    if parent is None:
        return
    Finalize(None, _end_pools, exitpriority=0)
    if os.name != "posix":
        return
    program = [sys.executable, "-I", "-S", str(Path(__file__).with_name("watch.py"))]
    watcher = subprocess.Popen(
        [*program, *map(str, (os.getpid(), parent.pid, parent.sentinel, pipe)), last_words.hex()],
        stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
        pass_fds=[parent.sentinel, pipe],
        start_new_session=True,  # so that a terminal's Ctrl-C does not reach the watcher
    )  # fmt: skip
    Finalize(None, _dismiss, (watcher,), exitpriority=0)


def _end_pools() -> None:
    """Kill the process pools that a solver has kept, as joblib does, or the worker's exit would hang."""
    for child in multiprocessing.active_children():
        if child.pid and not child.daemon:
            tree.kill_tree(child.pid)


def _dismiss(watcher: "subprocess.Popen[bytes]") -> None:
    watcher.kill()
    watcher.communicate()
