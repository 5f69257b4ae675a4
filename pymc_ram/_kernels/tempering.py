"""Parallel tempering: each member is a level, and neighbouring levels exchange their points.

Level g has the log density anchor + beta_g excess, with beta_0 = 1. The invariant law is the product of the
levels' laws, so the first level alone follows the target. Each level's own move keeps its factor. A swap is
a Metropolis move with a symmetric proposal, whose log ratio is (beta_g - beta_h) (excess_h - excess_g).
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.native import call_back
from .._internals.numba.routines import routine
from .state import State, add_gain
from .target import Target, add_terms

_RISING = 1.0  # the heading of a replica that last visited the coldest level
_FALLING = 2.0  # the heading of a replica that has since reached the hottest level


class Ladder(NamedTuple):
    """The levels' inverse temperatures, and a wide reference density that keeps the hot levels proper.

    As the tempered terms fade, the reference takes their place in the coordinates where the untempered terms
    are improper. Every level is then proper, by Hoelder's inequality, and the cold one is unchanged.
    """

    betas: np.ndarray
    centre: np.ndarray  # of the reference density
    inverse_width: np.ndarray  # 0 in the coordinates that need none
    kept: int  # how many of the terms, counted from the first, are not tempered

    @classmethod
    def cold(cls, d: int, kept: int) -> Self:
        return cls(np.ones(1), np.zeros(d), np.zeros(d), kept)


@routine
def evaluate(state: State, target: Target, ladder: Ladder) -> None:
    """Find each level's log density at its y. Huge terms belong to the anchor."""
    for g in range(len(state.members)):
        member, beta, y = state.members[g], ladder.betas[g], state.y[g]
        call_back(target.callback, target.table, y.ctypes.data, target.terms.ctypes.data)
        kept, huge = add_terms(target.terms[: ladder.kept])
        tempered, more = add_terms(target.terms[ladder.kept :])
        reference = 0.0
        for i in range(len(y)):
            if ladder.inverse_width[i]:
                z = (y[i] - ladder.centre[i]) * ladder.inverse_width[i]
                reference += 1.0 - math.sqrt(1.0 + z * z)
        member["proposed_huge"], member["proposed_excess"] = huge + more, tempered - reference
        member["proposed_lp"] = kept + beta * tempered + (1.0 - beta) * reference


@routine
def swap(rng: np.random.Generator, state: State, ladder: Ladder) -> None:
    """Offer swaps to the even pairs and the odd pairs by turns, which lets a point keep its direction."""
    levels, totals = state.members, state.totals[0]
    for g in range(int(levels[0]["iterations"]) % 2, len(levels) - 1, 2):
        gap = ladder.betas[g] - ladder.betas[g + 1]
        log_ratio = gap * (levels[g + 1]["excess"] - levels[g]["excess"])
        alpha = 1.0 if log_ratio >= 0.0 else math.exp(log_ratio) if log_ratio > -np.inf else 0.0
        if rng.random() < alpha:
            _exchange(state, g, gap)
        levels[g]["swaps"] += 1.0
        levels[g]["swap_alpha"] += alpha
        totals["swaps"] += 1.0
        totals["swap_alpha"] += alpha
    if len(levels) > 1:
        _count_round_trips(levels[0], levels[len(levels) - 1], totals)


def swap_rates(state: State) -> np.ndarray:
    """The acceptance rate of swaps between each level and the next. It is 1/2 before any swap."""
    pairs = state.members[:-1]
    return np.asarray((pairs["swap_alpha"] + 0.5) / (pairs["swaps"] + 1))


@piece
def _exchange(state: State, g: int, gap: float) -> None:
    cold, hot = state.members[g], state.members[g + 1]
    colder, hotter = hot["lp"] + gap * hot["excess"], cold["lp"] - gap * cold["excess"]
    add_gain(cold, colder - cold["lp"])
    add_gain(hot, hotter - hot["lp"])
    cold["lp"], hot["lp"] = colder, hotter
    cold["excess"], hot["excess"] = hot["excess"], cold["excess"]
    cold["huge"], hot["huge"] = hot["huge"], cold["huge"]
    cold["heading"], hot["heading"] = hot["heading"], cold["heading"]
    for i in range(state.x.shape[1]):
        state.x[g, i], state.x[g + 1, i] = state.x[g + 1, i], state.x[g, i]


@piece
def _count_round_trips(coldest: np.void, hottest: np.void, totals: np.void) -> None:
    totals["round_trips"] += coldest["heading"] == _FALLING
    coldest["heading"] = _RISING
    if hottest["heading"] == _RISING:
        hottest["heading"] = _FALLING
