"""Running sums from which tuning estimates means and covariances."""

import numpy as np

from .._internals.numba.routines import routine
from .._kernels.chain import Chain, Stages
from .._kernels.metropolis import Metropolis
from .._kernels.state import State


class Moments:
    """Each member's count of visited points, and the sums of those points and of their outer products.

    The sums are taken about `centre`, so that they keep their precision.
    """

    def __init__(self, centre: np.ndarray, stride: int = 1, origin: np.ndarray | None = None) -> None:
        """With an `origin`, which the caller keeps moving, `within` sums outer products about that point."""
        count, d = centre.shape
        self.stride = np.array([stride])  # iterations from one point that is added to the next
        self.centre, self._origin = centre.copy(), centre[:0].copy() if origin is None else origin
        self.weight, self.first, self.second = np.zeros(count), np.zeros((count, d)), np.zeros((count, d, d))
        self.within = np.zeros((len(self._origin), d, d))

    def restart(self, centre: np.ndarray, members: np.ndarray) -> None:
        for sums in (self.weight, self.first, self.second, *[self.within] * bool(len(self.within))):
            sums[members] = 0.0
        self.centre[members] = centre[members]

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        given = chain.state, self.stride, np.zeros(self.centre.shape[1])
        stages.move.append(_add.bind(*given, self.centre, self.weight, self.first, self.second))
        if len(self.within):
            unused = np.zeros_like(self.weight), np.zeros_like(self.first)
            stages.move.append(_add.bind(*given, self._origin, *unused, self.within))


@routine
def _add(
    state: State, stride: np.ndarray, offset: np.ndarray, centre: np.ndarray,
    weight: np.ndarray, first: np.ndarray, second: np.ndarray,
) -> None:  # fmt: skip
    for g in range(len(state.members) if int(state.members[0]["iterations"]) % stride[0] == 0 else 0):
        weight[g] += 1.0
        for i in range(len(offset)):
            offset[i] = state.x[g, i] - centre[g, i]
            first[g, i] += offset[i]
        for i in range(len(offset)):
            own, row = offset[i], second[g, i]
            for j in range(len(offset)):
                row[j] += own * offset[j]
