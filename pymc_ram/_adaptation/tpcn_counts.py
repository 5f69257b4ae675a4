"""Measuring what t-pCN moves are worth beside a random walk, and adapting their length."""

import math

import numpy as np
from scipy.special import digamma

from .._internals.numba.routines import routine
from .._kernels.chain import Chain, Stages
from .._kernels.metropolis import Metropolis
from .._kernels.state import Move, State, floats
from .._kernels.tpcn import TPCN
from .._kernels.triangular import solve_difference

_TARGET_ACCEPT = 0.25
_SHORTEST = 0.01  # the least length s of a t-pCN move
_FIRST_COUNT = 20.0  # is added to the count of proposals, so that the first updates of the length are small
_GAUSSIAN_NEARNESS = 0.3  # the shortfall in the mean of log |z|^2 that is put down to sampling error
_FEWEST = 10  # the fewest t-pCN proposals, and the fewest random-walk ones, from which a gain is estimated

_SUMS = ("walks", "walk_distance", "proposals", "distance", "alpha", "waited", "log_radius")
_COUNTS = floats(*_SUMS, "wait")  # `wait` counts the t-pCN proposals since one was accepted


class TPCNCounts:
    """A stage that sums how far each kind of move goes, and adapts the length of the t-pCN moves."""

    def __init__(self, members: int, ease: np.ndarray) -> None:
        """`ease` holds a factor on the target acceptance rate."""
        self._counts, self._ease = np.zeros(members, _COUNTS), ease

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        usual, work = Move.MAPPED if kernel.transport else Move.TPCN, np.zeros(chain.state.x.shape[1])
        stages.record.append(_measure.bind(chain.state, kernel.tpcn, self._counts, self._ease, usual, work))

    def fade(self, weight: float | np.ndarray) -> None:
        for name in _SUMS:
            self._counts[name] = np.where(weight, weight * self._counts[name], 0.0)

    @property
    def acceptance(self) -> np.ndarray:
        return np.asarray(self._counts["alpha"] / np.maximum(self._counts["proposals"], 1))

    def gain(self, d: int) -> np.ndarray:
        """How many random-walk steps a t-pCN move is worth: the ratio of their mean squared jumps.

        Two signs of a poor fit reduce the ratio. Waits for an accepted move that are longer than the
        acceptance rate implies show places that the fitted law covers too thinly, such as a funnel's neck or
        a banana's ends. Points that lie much nearer the centre than a Gaussian's would show that heavy tails
        set the covariance, and go on beyond it.
        """
        own, count = self._counts, self._counts["proposals"]
        with np.errstate(all="ignore"):
            ratio = (own["distance"] / count) / (own["walk_distance"] / own["walks"])
            evenness = np.minimum(count**2 / (own["alpha"] * own["waited"]), 1.0)
            nearness = digamma(d / 2) + np.log(2) - own["log_radius"] / count
            gain = ratio * evenness * np.exp(-np.maximum(nearness - _GAUSSIAN_NEARNESS, 0.0))
        return np.where((count >= _FEWEST) & (own["walks"] >= _FEWEST), np.nan_to_num(gain, posinf=0.0), 0.0)


@routine
def _measure(
    state: State, tpcn: TPCN, counts: np.ndarray, ease: np.ndarray, usual: int, work: np.ndarray
) -> None:
    for g in range(len(counts)):
        member, own, distance, radius = state.members[g], counts[g], 0.0, 0.0
        if member["alpha"] > 0.0:
            distance = member["alpha"] * solve_difference(tpcn.columns[g], state.y[g], state.x[g], work)
        if member["move"] == Move.WALK.value:
            own["walks"] += 1.0
            own["walk_distance"] += distance
        elif member["move"] == usual:
            for i in range(len(work)):
                radius += state.z[g, i] * state.z[g, i]
            own["log_radius"] += math.log(min(radius, 1e300) + 1e-300) if radius >= 0.0 else 0.0
            own["proposals"] += 1.0
            own["distance"] += distance
            own["alpha"] += member["alpha"]
            own["waited"] += own["wait"] + 1.0
            own["wait"] = 0.0 if member["accepted"] else own["wait"] + 1.0
            step = (own["proposals"] + _FIRST_COUNT) ** (-2 / 3) * (
                member["alpha"] - ease[0] * _TARGET_ACCEPT
            )
            tpcn.length[g] = min(max(tpcn.length[g] * math.exp(step), _SHORTEST), 1.0)
