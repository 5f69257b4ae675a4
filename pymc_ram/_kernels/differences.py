"""Steps along the difference of two fixed points (differential evolution; ter Braak and Vrugt, 2008).

    y = x + gamma (a - b)

The points are a sample of the posterior, so the steps have its scales. With gamma = 1 they lead from one
mode to another of a similar shape. In many dimensions that needs the peaks themselves for a and b, or a step
that changes one coordinate alone. Such a step also leads into a tail that only that coordinate has. The pairs
(a, b) and (b, a) are equally likely, so the proposal is symmetric wherever the points lie.
"""

from typing import NamedTuple

import numpy as np

from .._numba.routines import routine
from .state import Move, State

_WHOLE, _SINGLE = 0.25, 0.35  # the shares of the steps that have gamma = 1, and that change one coordinate
_BETWEEN_PEAKS = 0.7  # the share of the first that do so, if there are several
_LONGEST_SINGLE = 3.0  # gamma, which is uniform for half of the second


class Differences(NamedTuple):
    """For a chain with one member."""

    points: np.ndarray
    peaks: np.ndarray  # there may be none
    least: float  # gamma, whose logarithm is uniform from that of this to 0
    share: float  # of the iterations that would be walks


@routine
def propose(rng: np.random.Generator, state: State, differences: Differences) -> None:
    """With the chance `share`, in place of a walk."""
    if state.members[0]["move"] != Move.WALK.value or not rng.random() < differences.share:
        return
    x, y, points, choice = state.x[0], state.y[0], differences.points, rng.random()
    is_whole, only = choice > 1.0 - _WHOLE, int(rng.random() * len(x)) if choice < _SINGLE else -1
    if is_whole and len(differences.peaks) > 1 and rng.random() < _BETWEEN_PEAKS:
        points = differences.peaks
    a, b = points[int(rng.random() * len(points))], points[int(rng.random() * len(points))]
    gamma = 1.0 if is_whole else differences.least ** rng.random()
    if only >= 0:
        gamma = 1.0 if rng.random() < 0.5 else _LONGEST_SINGLE * rng.random()
    for i in range(len(x)):
        y[i] = x[i] + gamma * (a[i] - b[i]) if only < 0 or i == only else x[i]
    state.members[0]["move"], state.members[0]["correction"] = Move.OFFERED.value, 0.0
