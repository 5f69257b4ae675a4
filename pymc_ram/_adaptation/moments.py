"""Running sums from which tuning estimates means and covariances."""

import numpy as np

from .._kernels.state import Moments
from .._numba.jit import piece, shared_piece


@shared_piece
def _add_square(x: np.ndarray, centre: np.ndarray, work: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(x)):
        work[i] = x[i] - centre[i]
    for i in range(len(x)):
        offset = work[i]
        for j in range(len(x)):
            total[i, j] += offset * work[j]


@piece
def add_point(moments: Moments, g: int, x: np.ndarray, origin: np.ndarray, work: np.ndarray) -> None:
    moments.weight[g] += 1.0
    for i in range(len(x)):
        moments.first[g, i] += x[i] - moments.centre[g, i]
    _add_square(x, moments.centre[g], work, moments.second[g])
    if moments.within.size:
        _add_square(x, origin, work, moments.within[g])
