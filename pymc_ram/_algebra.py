"""The setting in which tuning does its linear algebra."""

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
    """It holds for the whole process, so it lasts until the last thread has left."""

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


_LIMITS: dict[int, _Limit] = {}  # by process, since a fork may inherit a held lock


@contextmanager
def algebra() -> Iterator[None]:
    """Quiet, and on one thread: the draws must not depend on how sums are split. Call no solver inside."""
    with np.errstate(all="ignore"), _LIMITS.setdefault(os.getpid(), _Limit()):
        yield
