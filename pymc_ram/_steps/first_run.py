"""The first run after an installation compiles the sampler's routines, which takes longer than a model does.

So a fork compiles them into Numba's cache on another core, from the last to the first. Meanwhile this process
compiles the model, and then the routines from the first on. Nothing waits for the fork.
"""

import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pymc as pm
import pytensor

from .._numba import routines


@contextmanager
def compiling_aside(step_class: type) -> Iterator[None]:
    if not (_has_spare_core() and routines.find_cache_empty()):
        yield
        return
    was_collecting = gc.isenabled()
    gc.disable()  # compiling makes millions of objects, and walking them takes a tenth of the time
    child = _fork(next(each for each in step_class.__mro__ if each.__module__.startswith("pymc_ram.")))
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
        if child:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _has_spare_core() -> bool:
    """Only on Linux can any process be forked."""
    return sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1


def _fork(step_class: type) -> int:
    with warnings.catch_warnings(action="ignore"):  # of threads, which the fork does not need
        try:
            child = os.fork()
        except OSError:
            return 0
        if child:
            return child
        try:
            logging.disable()
            pytensor.config.cxx = ""  # so that it starts no compiler that could outlive it
            with pm.Model(model=None):
                pm.Flat("x", shape=2)
                routines.fill_cache_backward(lambda: step_class(compile_kwargs={"mode": "FAST_COMPILE"}))
        finally:
            os._exit(0)
