"""Guards against the thread pools that a fork breaks.

A forked process inherits its parent's record of a pool, but none of the pool's threads.
"""

import logging
import multiprocessing
import os
import threading
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

OWN_THREAD = "pymc-ram"  # the name of any thread that this package starts

_IMPORTED_BY = os.getpid()
_LOCKS: "dict[tuple[int, str], threading.RLock]" = {}  # by process and purpose


def process_lock(purpose: str) -> "threading.RLock":
    """Return this process's lock for one purpose. A fork gets its own, since it may inherit a held one."""
    return _LOCKS.setdefault((os.getpid(), purpose), threading.RLock())


def is_forked() -> bool:
    if os.getpid() != _IMPORTED_BY:
        return True
    is_worker = multiprocessing.parent_process() is not None
    return is_worker and multiprocessing.get_start_method(allow_none=True) == "fork"


def has_foreign_threads() -> bool:
    """Whether this Linux process has threads that a library needs and a fork would lose.

    OpenBLAS ends its threads before a fork, so they are counted after a trial fork. The threads of jemalloc,
    which is Arrow's allocator, are not counted, since it works without them.
    """
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if not (child := os.fork()):
            os._exit(0)
    os.waitpid(child, 0)
    own = sum(thread.name == OWN_THREAD for thread in threading.enumerate())
    names = []
    for path in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # the thread has just ended
            names.append(path.read_text())
    return sum(not name.startswith("jemalloc") for name in names) > 1 + own


def _gnu_runtimes() -> list[Any]:
    """Return the loaded copies of GNU's OpenMP runtime.

    After a fork, it waits for ever for its lost threads. The other OpenMP runtimes start afresh.
    """
    return list(ThreadpoolController().select(prefix="libgomp").lib_controllers)


def avoid_stale_openmp() -> None:
    """In a forked process, make GNU's OpenMP run every parallel region on the calling thread.

    Ending the parent's threads before the fork would keep the speed, but lose their THREADPRIVATE data.
    """
    for runtime in _gnu_runtimes() if is_forked() else ():
        _tell_of_openmp()
        runtime.dynlib.omp_set_max_active_levels(0)


@cache
def _tell_of_openmp() -> None:
    if any(runtime.num_threads > 1 for runtime in _gnu_runtimes()):
        logging.getLogger("pymc.ram").info(
            "GNU's OpenMP runs on one thread in a forked process. If your solver needs more, call "
            'multiprocessing.set_start_method("spawn") first.'
        )


def limitable(controller: ThreadpoolController) -> ThreadpoolController:
    """Select the libraries whose number of threads can safely be limited in this process.

    After a fork, setting a limit crashes some builds of MKL (PyMC's issue 7354). So MKL and its threading
    runtimes are then left alone.
    """
    # A library may match either key.
    safe = {"threading_layer": ["pthreads", "disabled"], "prefix": "libgomp"}
    return controller.select(**safe) if is_forked() else controller
