"""A context manager that makes tuning's linear algebra reproducible and free of warnings."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ._process.forking import limitable


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class _Limit:
    """Limits BLAS to one thread. The limit is process-wide, so it lasts until the last user has left."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(limitable(_blas()).limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_LIMITS: dict[int, _Limit] = {}  # by process id, since a fork may inherit a lock that is held


@contextmanager
def algebra() -> Iterator[None]:
    """Silence NumPy's floating-point warnings, and run BLAS on one thread.

    The draws must not depend on how a sum is split between threads. Call no solver inside, since the same
    settings would apply to it.
    """
    with np.errstate(all="ignore"), _LIMITS.setdefault(os.getpid(), _Limit()):
        yield
