"""The first run after an installation compiles the sampler's routines, which takes as long as a model does.

So a fork compiles them into Numba's cache on another core, while this process compiles the model. Nothing
waits for the fork: whatever it has not stored in time is compiled here as usual.
"""

import logging
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import pymc as pm

from .._numba.routines import find_cache_empty
from .._process.forking import is_forked


@contextmanager
def compiling_aside(step_class: type) -> Iterator[None]:
    ours = next(each for each in step_class.__mro__ if each.__module__.startswith("pymc_ram."))
    child = _fork(ours) if _has_spare_core() and find_cache_empty() else 0
    try:
        yield
    finally:
        with suppress(OSError):
            if child:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _has_spare_core() -> bool:
    """A worker's neighbours are busy, and only on Linux can any process be forked."""
    is_worker = is_forked() or multiprocessing.parent_process()
    return sys.platform == "linux" and not is_worker and len(os.sched_getaffinity(0)) > 1


def _fork(default_step: Callable[..., object]) -> int:
    with warnings.catch_warnings(action="ignore"):  # of threads, which the fork does not need
        try:
            child = os.fork()
        except OSError:
            return 0
        if child:
            return child
        try:
            logging.disable()
            with pm.Model(model=None):
                pm.Flat("x", shape=2)
                default_step(compile_kwargs={"mode": "FAST_COMPILE"})
        finally:
            os._exit(0)
