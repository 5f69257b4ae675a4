"""Drawing a tuning chain toward the ends of its transport map.

A map is reliable only near the points that it was fitted to, so this lets each new map reach further.
"""

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import routine
from .._kernels.chain import Chain, Stages
from .._kernels.metropolis import Metropolis
from .._kernels.state import Move, State

_INTO_A_NECK = 1.0  # the tilt toward a funnel's neck, in nats per unit of the first latent coordinate
_INTO_ITS_MOUTH = 0.5  # the tilt toward a funnel's wide end, in nats per unit of the first latent coordinate
_ALONG_A_RIDGE = 0.8  # the tilt with no funnel, in nats per unit of the largest |z|
_MOST = 3.0  # the most nats that the tilt adds to the log density


class Tilt:
    """A stage that gives the moves in the map's latent space z a target with heavier tails."""

    def __init__(self) -> None:
        # Nats per unit of the first z, with its sign, and per unit of the largest |z|.
        self._slopes = np.zeros(2)

    def toward(self, neck: int) -> None:
        """`neck` is the side of the first coordinate on which a funnel's neck lies: 1, -1, or 0 for none."""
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
    """What the tilt adds to the log density at z. With a neck, only the first coordinate counts."""
    largest = 0.0
    for k in range(1 if slopes[0] else len(z)):
        largest = max(largest, abs(z[k]))
    return min(max(z[0] * slopes[0], largest * slopes[1]), _MOST)
