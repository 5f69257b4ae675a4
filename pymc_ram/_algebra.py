"""The setting in which tuning does its linear algebra."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ._process.forking import limitable


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def algebra() -> Iterator[None]:
    """Quiet, and on one thread: the draws must not depend on how sums are split. Call no solver inside."""
    with np.errstate(all="ignore"), limitable(_blas()).limit(limits=1):
        yield
