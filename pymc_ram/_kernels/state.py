"""What a chain holds: its points, their log densities, and counts of what has happened."""

from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.jit import piece

HUGE = 1e13
"""Finite terms of at least this size are summed apart, or they would round away the rest's differences."""


class Move(IntEnum):
    """The kind of a proposal."""

    WALK = 0
    TPCN = 1  # about a centre and a covariance. A Hamiltonian move takes the place of one
    MAPPED = 2  # t-pCN in a transport map's latent space
    REDRAW = 3  # of one latent coordinate
    OFFERED = 4  # any other: on a surrogate, by darting, along a difference, or following the priors


def floats(*names: str) -> np.dtype:
    return np.dtype([(name, "f8") for name in names])


MEMBER = floats(
    # At x, and with "proposed" at y:
    "lp", "proposed_lp",  # the log density, less its huge terms
    "huge", "proposed_huge",  # the sum of the huge terms: a solver's failure value, as a rule
    "excess", "proposed_excess",  # with tempering, the part of lp that beta multiplies
    "own_lp", "own_huge",  # with a random log density, the parts of lp and huge that no other block changes
    "phase",  # from 0 to 1: the position in the mixture's cycle of moves
    # Of the latest proposal:
    "move",
    "correction",  # log q(x | y) - log q(y | x); -inf rules it out
    "gain",  # log pi(y) - log pi(x)
    "alpha", "accepted",
    "iterations",  # so far. Its parity chooses the levels that may swap
    # Counts, which no decision reads:
    "moves",  # iterations that changed x
    "invalid",  # proposals whose log density was NaN or +inf
    "walks", "walk_alpha",  # random-walk proposals, and the sum of their alphas
    "swaps", "swap_alpha",  # swaps offered with the next level, and the sum of their alphas
    "heading",  # which end of the ladder this level's replica saw last
    "height", "peak",  # the total that the member's moves have added to lp, and its highest value so far
)  # fmt: skip

TOTALS = floats("invalid", "walks", "walk_alpha", "tpcn", "tpcn_alpha", "swaps", "swap_alpha", "round_trips")
"""Counts over all members, since they were last read. The moves of hot levels are left out."""


class State(NamedTuple):
    """The arrays that a chain's compiled stages read and write. The points have one row for each member."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray  # the latent point of x, after a t-pCN proposal
    u: np.ndarray  # the latent point of y after a t-pCN proposal, or the u of a random walk
    members: np.ndarray  # one `MEMBER` record for each member
    totals: np.ndarray  # one `TOTALS` record

    @classmethod
    def at(cls, x: np.ndarray) -> Self:
        points = (np.array(x, np.float64, order="C") for _ in range(4))
        return cls._make([*points, np.zeros(len(x), MEMBER), np.zeros(1, TOTALS)])

    @property
    def lp(self) -> float:
        """The first member's whole log density."""
        return float(self.members["lp"].item(0) + self.members["huge"].item(0))

    @property
    def proposed_lp(self) -> float:
        """The first member's whole log density at y, or -inf if it is invalid."""
        total = self.members["proposed_lp"].item(0) + self.members["proposed_huge"].item(0)
        return float(total if total < np.inf else -np.inf)


@piece
def copy(source: np.ndarray, destination: np.ndarray) -> None:
    for i in range(len(source)):
        destination[i] = source[i]


@piece
def rule_out(state: State, g: int) -> None:
    """Have the proposal rejected, without the target being evaluated there."""
    copy(state.x[g], state.y[g])
    state.members[g]["correction"] = -np.inf


@piece
def add_gain(member: np.void, gain: float) -> None:
    member["height"] += gain
    member["peak"] = max(member["peak"], member["height"])
