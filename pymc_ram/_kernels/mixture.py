"""Which kind of move each member makes next. The choice never reads x."""

import numpy as np

from .._internals.numba.routines import Bound, routine
from .state import Move, State

MAP_SHARES = 0.15, 0.2
"""Two shares of the t-pCN moves of a kernel that has a transport map.

The first share ignores the map, and so leads out of places where the map is wrong. The second redraws one
latent coordinate, and so leads into tails.
"""


def stage(rng: np.random.Generator, state: State, shares: np.ndarray, has_map: bool) -> Bound:
    return choose.bind(rng, state, shares, *(MAP_SHARES if has_map else (1.0, 0.0)))


@routine
def choose(rng: np.random.Generator, state: State, shares: np.ndarray, linear: float, redrawn: float) -> None:
    """Spread each member's share of t-pCN moves evenly over its iterations. The rest are walks."""
    for g in range(len(state.members)):
        member = state.members[g]
        member["move"] = Move.WALK.value
        member["phase"] += shares[g]
        if member["phase"] >= 1.0:
            member["phase"] -= 1.0
            choice = rng.random() if linear < 1.0 else 0.0
            if choice < linear:
                member["move"] = Move.TPCN.value
            elif choice < linear + redrawn:
                member["move"] = Move.REDRAW.value
            else:
                member["move"] = Move.MAPPED.value


def draw_phase(rng: np.random.Generator, state: State) -> None:
    """Make the next run of iterations reversible as a whole.

    A fixed order of reversible moves is not: it would have to be run backward. With a uniform phase, each
    pattern of walks and t-pCN moves is as likely as its mirror image. Each member has its own, so that
    they stay independent.
    """
    state.members["phase"] = rng.random(len(state.members))
