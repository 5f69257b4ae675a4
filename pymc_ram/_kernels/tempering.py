"""Parallel tempering: each lane is a level, and neighbouring levels exchange their points.

Level g has the log density anchor + beta_g excess, with beta_0 = 1. Huge terms belong to the anchor.
"""

import math

import numpy as np

from .._numba.jit import piece
from .state import Ladder, Walkers

_RISING, _FALLING = 1.0, 2.0


@piece
def temper(ladder: Ladder, walkers: Walkers, g: int, kept: float, tempered: float) -> None:
    """Set the level's `proposed_lp` from the two parts of the log density at y.

    As the tempered part fades, a wide proper density takes its place where the kept part is not
    proper. Then every level is proper, by Hoelder's inequality, and the cold one is unchanged.
    """
    lane, beta, y = walkers.lanes[g], ladder.levels[g]["beta"], walkers.y[g]
    fence = 0.0
    for i in range(len(y)):
        if ladder.inverse_width[i]:
            z = (y[i] - ladder.centre[i]) * ladder.inverse_width[i]
            fence += 1.0 - math.sqrt(1.0 + z * z)
    lane["proposed_excess"] = tempered - fence
    lane["proposed_lp"] = kept + beta * tempered + (1.0 - beta) * fence


@piece
def _exchange(ladder: Ladder, walkers: Walkers, g: int) -> None:
    cold, hot = walkers.lanes[g], walkers.lanes[g + 1]
    below, above = ladder.levels[g], ladder.levels[g + 1]
    gap = below["beta"] - above["beta"]
    lps = hot["lp"] + gap * hot["excess"], cold["lp"] - gap * cold["excess"]
    for k in range(2):
        lane = walkers.lanes[g + k]
        lane["height"] += lps[k] - lane["lp"]
        lane["peak"] = max(lane["peak"], lane["height"])
        lane["lp"] = lps[k]
    cold["excess"], hot["excess"] = hot["excess"], cold["excess"]
    cold["huge"], hot["huge"] = hot["huge"], cold["huge"]
    below["heading"], above["heading"] = above["heading"], below["heading"]
    for i in range(walkers.x.shape[1]):
        walkers.x[g, i], walkers.x[g + 1, i] = walkers.x[g + 1, i], walkers.x[g, i]


@piece
def swap(rng: np.random.Generator, ladder: Ladder, walkers: Walkers) -> None:
    """Offer swaps to the even pairs and the odd pairs by turns, which lets a point keep its direction."""
    levels, lanes, totals = ladder.levels, walkers.lanes, ladder.swaps[0]
    for g in range(int(lanes[0]["iterations"]) % 2, len(levels) - 1, 2):
        change = (levels[g]["beta"] - levels[g + 1]["beta"]) * (lanes[g + 1]["excess"] - lanes[g]["excess"])
        alpha = 1.0 if change >= 0.0 else math.exp(change) if change > -np.inf else 0.0
        levels[g]["offers"] += 1.0
        levels[g]["alpha"] += alpha
        totals["offers"] += 1.0
        totals["alpha"] += alpha
        if rng.random() < alpha:
            _exchange(ladder, walkers, g)

    coldest, hottest = levels[0], levels[len(levels) - 1]
    totals["trips"] += coldest["heading"] == _FALLING
    coldest["heading"] = _RISING
    if hottest["heading"] == _RISING:
        hottest["heading"] = _FALLING
