"""Which kind of move each member makes next. The choice never reads x."""

import numpy as np

from .._numba.routines import routine
from .state import Move, State

# Of the t-pCN moves of a kernel that has a transport map:
_LINEAR_SHARE = 0.15  # these ignore it, and so lead out of places where it is wrong
_REDRAW_SHARE = 0.2  # these redraw one latent coordinate, and so lead into tails


@routine
def choose(rng: np.random.Generator, state: State, shares: np.ndarray, has_map: bool) -> None:
    """Spread each member's share of t-pCN moves evenly over its iterations. The rest are walks."""
    for g in range(len(state.members)):
        member = state.members[g]
        member["move"] = Move.WALK.value
        member["phase"] += shares[g]
        if member["phase"] >= 1.0:
            member["phase"] -= 1.0
            choice = rng.random() if has_map else 0.0
            if choice < _LINEAR_SHARE:
                member["move"] = Move.TPCN.value
            elif choice < _LINEAR_SHARE + _REDRAW_SHARE:
                member["move"] = Move.REDRAW.value
            else:
                member["move"] = Move.MAPPED.value


def draw_phase(rng: np.random.Generator, state: State) -> None:
    """Make the next run of iterations reversible as a whole.

    A fixed order of reversible moves is not: it would have to be run backward. With a uniform phase, each
    pattern of walks and t-pCN moves is as likely as its mirror image.
    """
    state.members["phase"] = rng.random()
