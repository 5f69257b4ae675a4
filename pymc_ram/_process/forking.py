"""Thread pools and forks. A forked process has its parent's record of a pool, but none of its threads."""

import multiprocessing
import os
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_IMPORTED_BY = os.getpid()
_PAUSE_SOFT = 1  # OpenMP's omp_pause_soft
_unreleased: set[str] = set()  # the runtimes that may have had threads at this process's last fork
_stale: dict[int, set[str]] = {}  # and at the fork that made a process, if that fork was seen


def is_forked() -> bool:
    if os.getpid() != _IMPORTED_BY:
        return True
    is_worker = multiprocessing.parent_process() is not None
    return is_worker and multiprocessing.get_start_method(allow_none=True) == "fork"


def _gnu_runtimes() -> list[Any]:
    """The other OpenMP runtimes start afresh after a fork. GNU's waits for its lost threads for ever."""
    return list(ThreadpoolController().select(prefix="libgomp").lib_controllers)


def _may_be_stale(runtime: Any) -> bool:
    return is_forked() and runtime.filepath in _stale.get(os.getpid(), [runtime.filepath])


@cache
def release_openmp_at_forks() -> None:
    """From now on, have OpenMP end its threads before a fork. Each side starts new ones as it needs them."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_release, after_in_child=_inherit)


def _release() -> None:
    _unreleased.clear()
    for runtime in _gnu_runtimes():
        pause = getattr(runtime.dynlib, "omp_pause_resource_all", None)  # since GCC 9
        if not pause or _may_be_stale(runtime) or pause(_PAUSE_SOFT) != 0:
            _unreleased.add(runtime.filepath)


def _inherit() -> None:
    _stale[os.getpid()] = set(_unreleased)


def avoid_stale_openmp() -> None:
    """Where the threads could not be released in time, run every parallel region on the calling thread."""
    for runtime in _gnu_runtimes() if is_forked() else ():
        if _may_be_stale(runtime):
            runtime.dynlib.omp_set_max_active_levels(0)


def limitable(controller: ThreadpoolController) -> ThreadpoolController:
    """The libraries whose threads may be limited here.

    After a fork that crashes some builds of MKL (PyMC's issue 7354), so it and its runtimes are left alone.
    """
    safe = {"threading_layer": ["pthreads", "disabled"], "prefix": "libgomp"}  # either will do
    return controller.select(**safe) if is_forked() else controller
