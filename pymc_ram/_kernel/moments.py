"""Running sums from which the warm-up estimates means and covariances."""

import numpy as np

from .jit import piece
from .state import Moments, Walkers


@piece
def _add_square(x: np.ndarray, centre: np.ndarray, work: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(x)):
        work[i] = x[i] - centre[i]
    for i in range(len(x)):
        offset = work[i]
        for j in range(len(x)):
            total[i, j] += offset * work[j]


@piece
def add_point(walkers: Walkers, moments: Moments, g: int, within_draw: bool) -> None:
    x = walkers.x[g]
    moments.weight[g] += 1.0
    for i in range(len(x)):
        moments.first[g, i] += x[i] - moments.centre[g, i]
    _add_square(x, moments.centre[g], walkers.vector, moments.second[g])
    if within_draw:
        _add_square(x, walkers.origin[g], walkers.vector, moments.within[g])
