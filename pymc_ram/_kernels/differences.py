"""Steps along the difference of two fixed points (differential evolution; ter Braak and Vrugt, 2008).

    y = x + gamma (a - b)

The points are a sample of the posterior, so the steps have its scales. Some change one coordinate alone, and
so lead into a tail that only that coordinate has. The pairs (a, b) and (b, a) are equally likely, so the
proposal is symmetric wherever the points lie.

Between modes, a and b are two peaks with factors A and B of their covariances, and

    y = a + A B^-1 (x - b)

leads from one Gaussian to the other. The opposite pair leads back, so the correction is the log Jacobian,
log det A - log det B. Half of these steps take A = B, which suits modes that are copies of each other better
than rough factors would.
"""

import math
from typing import NamedTuple

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import routine
from .state import Move, State
from .triangular import multiply, solve_difference

_WHOLE = 0.25  # the share of the steps that take the whole difference, with gamma = 1
_SINGLE = 0.35  # the share of the steps that change one coordinate only
_BETWEEN_PEAKS = 0.7  # the share of the whole steps that jump between peaks, if there are several
_LONGEST_SINGLE = 3.0  # half of the one-coordinate steps draw gamma uniformly from 0 to this. The rest use 1


class Differences(NamedTuple):
    """The parameters of the differential-evolution proposal, for a chain with one member."""

    points: np.ndarray
    peaks: np.ndarray  # there may be none
    columns: np.ndarray  # by peak: the columns of the lower-triangular factor of its covariance
    least: float  # the smallest gamma of an ordinary step, which is log-uniform from this to 1
    share: float  # the share of the random-walk proposals that are replaced


@routine
def propose(rng: np.random.Generator, state: State, differences: Differences) -> None:
    """With the chance `share`, replace a random-walk proposal by a step along a difference."""
    if state.members[0]["move"] != Move.WALK.value or not rng.random() < differences.share:
        return
    x, y, points, choice = state.x[0], state.y[0], differences.points, rng.random()
    is_whole, only = choice > 1.0 - _WHOLE, int(rng.random() * len(x)) if choice < _SINGLE else -1
    state.members[0]["move"], state.members[0]["correction"] = Move.OFFERED.value, 0.0
    if is_whole and len(differences.peaks) > 1 and rng.random() < _BETWEEN_PEAKS:
        _between_peaks(rng, state, differences.peaks, differences.columns)
        return
    a, b = points[int(rng.random() * len(points))], points[int(rng.random() * len(points))]
    gamma = 1.0 if is_whole else differences.least ** rng.random()
    if only >= 0:
        gamma = 1.0 if rng.random() < 0.5 else _LONGEST_SINGLE * rng.random()
    for i in range(len(x)):
        y[i] = x[i] + gamma * (a[i] - b[i]) if only < 0 or i == only else x[i]


@piece
def _between_peaks(rng: np.random.Generator, state: State, peaks: np.ndarray, columns: np.ndarray) -> None:
    b = int(rng.random() * len(peaks))
    a = (b + 1 + int(rng.random() * (len(peaks) - 1))) % len(peaks)
    before, after = columns[b], columns[a if rng.random() < 0.5 else b]
    solve_difference(before, state.x[0], peaks[b], state.z[0])
    multiply(after, state.z[0], 1.0, peaks[a], state.y[0])
    for i in range(len(before)):
        state.members[0]["correction"] += math.log(after[i, i] / before[i, i])
