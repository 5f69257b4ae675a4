"""The t-preconditioned Crank-Nicolson (t-pCN) proposal, which makes long moves in a latent space.

    z' = sqrt(1 - s^2) z + s sqrt(v) xi

Here xi is standard normal, and v is drawn given z from the scale mixture that makes a Student law t. Given
v, the move is reversible for Normal(0, v), so on the whole it is reversible for t. The correction is
therefore log t(z) - log t(z'), plus the change in the log Jacobian of the map from z to x. At the length
s = 1, z' all but forgets z. At the length `AFRESH` it is a new draw of t, with the same correction.
"""

import math
from typing import NamedTuple

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import Bound, routine
from .state import Move, State, copy, rule_out
from .transport import TransportMap, transport
from .triangular import multiply, solve_difference

LEAST_FREEDOM = 8  # the Student law has d plus this many degrees of freedom. It must be even
AFRESH = 2.0  # a length above 1, which asks for independent draws of the Student law
# The share of half-length moves, which lead out of tails where long ones are all rejected.
_SHORT_SHARE = 0.25
_REDRAW_WIDTH = 2.5  # the standard deviation from which one latent coordinate is redrawn


class TPCN(NamedTuple):
    """The parameters of the t-pCN proposal, by member. Without a transport map, z = C^-1 (x - centre)."""

    centre: np.ndarray
    columns: np.ndarray  # of C
    length: np.ndarray  # s
    share: np.ndarray  # the share of the iterations that are t-pCN moves


def stages(rng: np.random.Generator, state: State, tpcn: TPCN, mapping: TransportMap | None) -> list[Bound]:
    mapped = [propose_mapped.bind(rng, state, tpcn, mapping, mapping.scratch())] if mapping else []
    return [propose.bind(rng, state, tpcn), *mapped]


@routine
def propose(rng: np.random.Generator, state: State, tpcn: TPCN) -> None:
    """Propose by t-pCN under the linear map, whose Jacobian is constant and cancels."""
    for g in range(len(state.members)):
        if state.members[g]["move"] == Move.TPCN.value:
            solve_difference(tpcn.columns[g], state.x[g], tpcn.centre[g], state.z[g])
            state.members[g]["correction"] = step(rng, tpcn.length[g], state.z[g], state.u[g])
            multiply(tpcn.columns[g], state.u[g], 1.0, tpcn.centre[g], state.y[g])


@routine
def propose_mapped(
    rng: np.random.Generator, state: State, tpcn: TPCN, mapping: TransportMap, scratch: np.ndarray
) -> None:
    """Propose in the transport map's latent space, for a chain with one member.

    These moves neither leave the map's box nor enter it, so they stay reversible.
    """
    member, z, new = state.members[0], state.z[0], state.u[0]
    if member["move"] != Move.MAPPED.value and member["move"] != Move.REDRAW.value:
        return
    correction = -transport(mapping, scratch, state.x[0], z, np.bool_(True))
    if abs(correction) < np.inf:
        is_step = member["move"] == Move.MAPPED.value
        correction += step(rng, tpcn.length[0], z, new) if is_step else redraw(rng, z, new)
        correction += transport(mapping, scratch, state.y[0], new, np.bool_(False))
    member["correction"] = correction
    if not abs(correction) < np.inf:
        rule_out(state, np.intp(0))


@piece
def step(rng: np.random.Generator, length: float, z: np.ndarray, new: np.ndarray) -> float:
    """Fill z', and return log t(z) - log t(z')."""
    d, before, after = len(z), 0.0, 0.0
    nu = LEAST_FREEDOM + d
    if rng.random() < _SHORT_SHARE:
        length = min(length, 1.0) / 2
    for i in range(d):
        before += z[i] * z[i]
    if length > 1.0:
        keep, noise = (
            0.0,
            math.sqrt(nu / (_chi_square(rng, nu - nu % 2) + nu % 2 * rng.standard_normal() ** 2)),
        )
    else:
        keep = math.sqrt(1.0 - length * length)
        noise = length * math.sqrt((nu + before) / _chi_square(rng, nu + d))
    for i in range(d):
        new[i] = keep * z[i] + noise * rng.standard_normal()
        after += new[i] * new[i]
    return (nu + d) / 2 * math.log((nu + after) / (nu + before))


@piece
def _chi_square(rng: np.random.Generator, even_degrees: int) -> float:
    """Draw a chi-square variate as a sum of exponentials. NumPy's own takes a second to compile."""
    total, product = 0.0, 1.0
    for left in range(even_degrees // 2, 0, -1):
        product *= 1.0 - rng.random()
        if left == 1 or product < 1e-280:
            total, product = total - 2.0 * math.log(product), 1.0
    return total


@piece
def redraw(rng: np.random.Generator, z: np.ndarray, new: np.ndarray) -> float:
    """Draw one coordinate afresh from a wide normal law, and return the log ratio of that law's densities.

    Half of the time the first coordinate is chosen. If it is a hierarchical scale, the map makes the others
    follow it, as in a non-centred parametrisation.
    """
    k = 0 if rng.random() < 0.5 else int(rng.random() * len(z))
    copy(z, new)
    new[k] = _REDRAW_WIDTH * rng.standard_normal()
    return (new[k] ** 2 - z[k] ** 2) / (2 * _REDRAW_WIDTH**2)
