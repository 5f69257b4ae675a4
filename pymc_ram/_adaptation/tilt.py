"""Drawing a tuning chain toward the ends of its transport map, which holds little beyond its points."""

import numpy as np

from .._kernels.chain import Chain, Stages
from .._kernels.metropolis import Metropolis
from .._kernels.state import Move, State
from .._numba.jit import piece
from .._numba.routines import routine

_INTO_A_NECK, _INTO_ITS_MOUTH, _ALONG_A_RIDGE = 1.0, 0.5, 0.8  # nats for each unit of z
_MOST = 3.0  # nats


class Tilt:
    """Moves in the map's latent space then have another target, whose tails are heavier."""

    def __init__(self) -> None:
        self._slopes = np.zeros(2)  # of the first z, signed; and of the largest |z|

    def toward(self, neck: int) -> None:
        """`neck` is the side of the first coordinate on which one lies, or 0."""
        self._slopes[:] = neck * _INTO_A_NECK, _INTO_ITS_MOUTH if neck else _ALONG_A_RIDGE

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        if kernel.transport:
            stages.propose.append(_tilt.bind(chain.state, self._slopes))


@routine
def _tilt(state: State, slopes: np.ndarray) -> None:
    member = state.members[0]
    is_mapped = member["move"] == Move.MAPPED.value or member["move"] == Move.REDRAW.value
    if is_mapped and member["correction"] > -np.inf:
        member["correction"] += _lift(slopes, state.u[0]) - _lift(slopes, state.z[0])


@piece
def _lift(slopes: np.ndarray, z: np.ndarray) -> float:
    largest = 0.0
    for k in range(1 if slopes[0] else len(z)):
        largest = max(largest, abs(z[k]))
    return min(max(z[0] * slopes[0], largest * slopes[1]), _MOST)
