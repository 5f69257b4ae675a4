"""Hill climbing for all members of a batched chain at once, so that one evaluation serves them all.

The method is the (1+1) evolution strategy: a random walk that accepts only uphill steps, and whose step
length follows Rechenberg's rule of one success in five.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._internals.numba.routines import routine
from ..._kernels import domain, walk
from ..._kernels.chain import Chain, Stages
from ..._kernels.groups import NotIndependent
from ..._kernels.metropolis import Metropolis, judging, offer
from ..._kernels.state import Move, State
from ..._process.errors import is_from_model

_GROWTH = 2.0  # factor on the step length after a success
_CERTAIN = 1e300  # a log Hastings correction so large that any valid proposal is accepted


@contextmanager
def venturing() -> Iterator[None]:
    """Suppress an error of the model, which far from the posterior should end only the climb."""
    try:
        yield
    except Exception as error:
        if not (is_from_model(error) or isinstance(error, NotIndependent)):
            raise


class Ascent:
    """A hill climber that works on a copy of a chain, and leaves the original where it is."""

    def __init__(self, chain: Chain, kernel: Metropolis, is_fixed: np.ndarray | bool = False) -> None:
        """`is_fixed` marks the coordinates that the climb must not change."""
        self.chain, self._domain, self._walk = copy.copy(chain), kernel.domain, copy.deepcopy(kernel.walk)
        self.chain.state, self.chain.ownership = copy.deepcopy((chain.state, chain.ownership))
        self.chain.trace, self.chain.notes, self.chain.is_behind, self.chain.evaluations = (
            None,
            None,
            False,
            0,
        )
        self.chain.connect(chain.density, chain.rng)
        self._scale, self._walk.columns[:] = (
            self._walk.scale.copy(),
            np.where(is_fixed, 0.0, self._walk.columns),
        )

    @property
    def x(self) -> np.ndarray:
        return self.chain.state.x

    @property
    def heights(self) -> np.ndarray:
        """The current log density of each member."""
        return np.asarray(self.chain.state.members["lp"] + self.chain.state.members["huge"])

    def heights_at(self, points: np.ndarray) -> np.ndarray:
        """Return the log densities at `points`, indexed by point and member, without moving."""
        return np.asarray(self.heights + np.nan_to_num(self.chain.gains(points), nan=-np.inf, posinf=-np.inf))

    def begin_at(self, x: np.ndarray) -> None:
        """Jump to x and reset the step length. A member stays put if its log density at x is not finite."""
        offer(self.chain, np.where(x < self._domain.ceiling, self._domain.wrapped(x), self.x), _CERTAIN)
        self._walk.scale[:] = self._scale

    def climb(self, iterations: int) -> None:
        self.chain.run(self, self.stages, iterations)

    def stages(self, chain: Chain) -> Stages:
        state, stages = chain.state, judging(chain)
        stages.propose = [_choose_walks.bind(state), walk.propose.bind(chain.rng, state, self._walk)]
        stages.confine = [domain.confine.bind(state, self._domain)]
        stages.decide = [_decide.bind(state, self._walk.scale)]
        return stages


@routine
def _choose_walks(state: State) -> None:
    for g in range(len(state.members)):
        state.members[g]["move"] = Move.WALK.value


@routine
def _decide(state: State, scales: np.ndarray) -> None:
    for g in range(len(scales)):
        member = state.members[g]
        member["gain"] = member["proposed_lp"] - member["lp"] + (member["proposed_huge"] - member["huge"])
        member["accepted"] = 0.0 < member["gain"] + member["correction"] < np.inf
        scales[g] *= _GROWTH if member["accepted"] else _GROWTH**-0.25
