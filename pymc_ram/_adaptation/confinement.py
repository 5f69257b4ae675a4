"""Keeping a tuning chain out of the other modes, so that it learns the shape of its own."""

import math
from collections.abc import Sequence

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import routine
from .._kernels.chain import Chain, Stages
from .._kernels.domain import Domain, turned
from .._kernels.metropolis import Metropolis
from .._kernels.state import State, rule_out
from .modes.climb import Mode
from .modes.ways import dips
from .restraint import Restraint

_CORE = 3.0  # standard deviations by which a mode's core reaches beyond sqrt(d), the usual distance


class Confinement(Restraint):
    """A restraint that also rejects proposals into the core of another mode.

    Only the cores are barred, since a boundary halfway between peaks could cut off the tail of a curved mode.
    """

    def __init__(self, restraint: Restraint, own: Mode, others: Sequence[Mode]) -> None:
        super().__init__(restraint.low, restraint.high, restraint.is_log)
        self._peaks = np.array([mode.call.x for mode in (own, *others)])
        self._whitenings = np.array([mode.gaussian.whitening for mode in (own, *others)])

    def has_escaped(self, chain: Chain, domain: Domain) -> bool:
        """Whether the chain is nearest to another mode's peak, with no valley between them.

        The chain is then in that mode's tail, where it would be trapped between a valley and the barred core.
        """
        x = chain.state.x
        offsets = domain.about(x).wrapped(self._peaks) - x
        nearest = np.linalg.norm(self._whitenings @ offsets[:, :, None], axis=(1, 2)).argmin()
        return bool(nearest and not dips(chain.gains, x, x + offsets[nearest], 0.0).item())

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        super().add_to(stages, chain, kernel)
        given = self._peaks, self._whitenings, kernel.domain.circles, np.zeros(self._peaks.shape[1])
        stages.propose.append(_confine.bind(chain.state, *given))


@piece
def _distance(
    y: np.ndarray, peak: np.ndarray, whitening: np.ndarray, circles: np.ndarray, offset: np.ndarray
) -> float:
    """The Mahalanobis distance from the peak to y. `offset` is scratch space."""
    for i in range(len(y)):
        offset[i] = y[i] - peak[i]
    for i in circles:
        offset[i] = turned(offset[i], 0.0)
    square = 0.0
    for j in range(len(y)):
        along = 0.0
        for i in range(len(y)):
            along += whitening[j, i] * offset[i]
        square += along * along
    return math.sqrt(square)


@routine
def _confine(
    state: State, peaks: np.ndarray, whitenings: np.ndarray, circles: np.ndarray, offset: np.ndarray
) -> None:
    """Reject a proposal that is in another mode's core, and nearer to that peak than to the first one."""
    y = state.y[0]
    nearest = min(_distance(y, peaks[0], whitenings[0], circles, offset), math.sqrt(len(y)) + _CORE)
    for k in range(1, len(peaks)):
        if _distance(y, peaks[k], whitenings[k], circles, offset) < nearest:
            rule_out(state, np.intp(0))
            return
