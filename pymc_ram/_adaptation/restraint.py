"""Keeping tuning's proposals near what it has seen. A solver may hang on a rate of 1e42."""

import numpy as np

from .._internals.numba.routines import routine
from .._kernels.chain import Chain, Stages
from .._kernels.metropolis import Metropolis
from .._kernels.state import Move, State, rule_out

MARGIN = 5.0
"""How far tuning looks beyond the range that it has seen. On a log scale that is a factor of 150."""

# A coordinate that has covered a wider range is hardly a logarithm, so its margin may grow.
_PLAIN_RANGE = 30.0


class Restraint:
    """Shortens a step so that it ends within a margin of the range that each coordinate has covered.

    A proposal other than a random-walk step is rejected instead. The shortened move is not reversible, so
    only tuning may use it.
    """

    def __init__(self, low: np.ndarray, high: np.ndarray, is_log: np.ndarray) -> None:
        self.low, self.high, self.is_log = low, high, is_log  # the bounds are by member and coordinate
        self.fraction = np.ones(len(low))  # the share of each member's latest step that was kept

    def see(self, x: np.ndarray, widths: np.ndarray) -> None:
        """Count everything within `widths` of x as seen."""
        np.minimum(self.low, x - widths, out=self.low)
        np.maximum(self.high, x + widths, out=self.high)

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        stages.propose.append(_restrain.bind(chain.state, self.low, self.high, self.is_log, self.fraction))


@routine
def _restrain(
    state: State, lows: np.ndarray, highs: np.ndarray, is_log: np.ndarray, fractions: np.ndarray
) -> None:
    for g in range(len(state.members)):
        x, y, fraction = state.x[g], state.y[g], 1.0
        for i in range(len(x)):
            low = lows[g, i] = min(lows[g, i], x[i])
            high = highs[g, i] = max(highs[g, i], x[i])
            margin = MARGIN if is_log[i] else max(MARGIN, 2.0 * (high - low - _PLAIN_RANGE))
            room = high - x[i] + margin if y[i] > x[i] else x[i] - low + margin
            if abs(y[i] - x[i]) * fraction > room:
                fraction = room / abs(y[i] - x[i])
        fractions[g] = fraction
        if fraction < 1.0:
            for i in range(len(x)):
                y[i] = x[i] + fraction * (y[i] - x[i])
            if state.members[g]["move"] != Move.WALK.value:
                rule_out(state, g)
