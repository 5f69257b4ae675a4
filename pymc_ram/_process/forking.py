"""Thread pools and forks. A forked process has its parent's record of a pool, but none of its threads."""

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


def is_forked() -> bool:
    if os.getpid() != _IMPORTED_BY:
        return True
    is_worker = multiprocessing.parent_process() is not None
    return is_worker and multiprocessing.get_start_method(allow_none=True) == "fork"


def has_foreign_threads() -> bool:
    """Whether a fork would lose any that matter, on Linux.

    OpenBLAS ends its own before a fork, so count after a trial. Arrow's allocator can do without its own.
    """
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if not (child := os.fork()):
            os._exit(0)
    os.waitpid(child, 0)
    own = sum(thread.name == OWN_THREAD for thread in threading.enumerate())
    names = []
    for path in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # it has just ended
            names.append(path.read_text())
    return sum(not name.startswith("jemalloc") for name in names) > 1 + own


def _gnu_runtimes() -> list[Any]:
    """The other OpenMP runtimes start afresh after a fork. GNU's waits for its lost threads for ever."""
    return list(ThreadpoolController().select(prefix="libgomp").lib_controllers)


def avoid_stale_openmp() -> None:
    """In a fork, run every parallel region on the calling thread.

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
    """The libraries whose threads may be limited here.

    After a fork that crashes some builds of MKL (PyMC's issue 7354), so it and its runtimes are left alone.
    """
    safe = {"threading_layer": ["pthreads", "disabled"], "prefix": "libgomp"}  # either will do
    return controller.select(**safe) if is_forked() else controller
