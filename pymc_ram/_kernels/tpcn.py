"""Long moves about a learned centre and shape: Student-t autoregressive (t-pCN) proposals.

With z = C^-1 (x - centre), or a curve's z, a jump is z' = sqrt(1 - s^2) z + s sqrt(w) xi, where xi is
standard normal and w is drawn given z from the mixture that makes a Student law. That is reversible for the
Student law, so the Metropolis ratio divides by its density. At length s = 1, z' all but forgets z.
"""

import math

import numpy as np

from .._numba.jit import piece
from . import factor
from .moves import stay
from .state import Jumps
from .transport import Curve, transport

_TARGET_ACCEPT = 0.25
_LEAST_FREEDOM = 8  # the Student law has this many degrees more than d. It must be even
_SHORT_SHARE = 0.25  # half-length jumps lead out of a tail in which the long ones are all rejected

# Of the jumps of a chain that has a curve:
_STRAIGHT_SHARE = 0.15  # these ignore it, and so lead out of places where it is wrong
_REACH_SHARE, _REACH = 0.2, 2.5  # these draw one z with this standard deviation, and so lead into tails

_STRONGEST_LURE = 3.0  # nats


@piece
def is_due(jumps: Jumps, g: int) -> bool:
    """Spread the lane's share of jumps evenly over its iterations, whatever the chain does."""
    lane = jumps.lanes[g]
    lane["credit"] += lane["share"]
    if lane["credit"] < 1.0:
        return False
    lane["credit"] -= 1.0
    return True


@piece
def propose(
    rng: np.random.Generator,
    jumps: Jumps,
    curve: Curve | None,
    g: int,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
) -> float:
    """Fill y, and return the correction to the log acceptance ratio."""
    lane = jumps.lanes[g]
    lane["is_usual"] = 1.0
    if curve is not None:
        choice = rng.random()
        lane["is_usual"] = choice >= _STRAIGHT_SHARE + _REACH_SHARE
        if choice >= _STRAIGHT_SHARE:
            return _along(rng, lane, curve, x, y, z)
    factor.solve_difference(jumps.columns[g], x, jumps.centre[g], z)
    correction = _move(rng, lane, z)
    factor.multiply(jumps.columns[g], z, 1.0, jumps.centre[g], y)
    return correction


@piece
def _along(
    rng: np.random.Generator, lane: np.void, curve: Curve, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> float:
    correction = -transport(curve, x, z, True) - _lure(lane, z)
    if abs(correction) < np.inf:
        correction += _move(rng, lane, z) if lane["is_usual"] else _reach(rng, z)
        correction += transport(curve, y, z, False) + _lure(lane, z)
    if abs(correction) < np.inf:
        return correction
    stay(x, y)  # these jumps neither leave the map's box nor enter it, so they stay reversible
    return -np.inf


@piece
def _lure(lane: np.void, z: np.ndarray) -> float:
    """What tuning adds to the log density far along a curve, which holds little beyond its points."""
    largest = 0.0
    for k in range(1 if lane["neck"] else len(z)):
        largest = max(largest, abs(z[k]))
    return min(max(z[0] * lane["neck"], largest * lane["lure"]), _STRONGEST_LURE)


@piece
def _reach(rng: np.random.Generator, z: np.ndarray) -> float:
    """Draw one z afresh from a wide normal law, and return the log ratio of that law's densities.

    Half of the time it is the first. Where that is a scale the others follow it, as if not centred.
    """
    k = 0 if rng.random() < 0.5 else int(rng.random() * len(z))
    before, z[k] = z[k], _REACH * rng.standard_normal()
    return (z[k] ** 2 - before**2) / (2 * _REACH**2)


@piece
def _move(rng: np.random.Generator, lane: np.void, z: np.ndarray) -> float:
    """Make z into z', and return the log ratio of the Student law's densities."""
    d, length, before, after = len(z), lane["length"], 0.0, 0.0
    nu = _LEAST_FREEDOM + d
    if rng.random() < _SHORT_SHARE:
        length /= 2
    for i in range(d):
        before += z[i] * z[i]
    lane["radius"] = min(before, 1e300) if before >= 0.0 else 1.0
    keep = math.sqrt(1.0 - length * length)
    chi_square, product = 0.0, 1.0
    for left in range((nu + d) // 2, 0, -1):  # which is whole. NumPy's own law takes a second to compile
        product *= 1.0 - rng.random()
        if left == 1 or product < 1e-280:
            chi_square, product = chi_square - 2.0 * math.log(product), 1.0
    noise = length * math.sqrt((nu + before) / chi_square)
    for i in range(d):
        z[i] = keep * z[i] + noise * rng.standard_normal()
        after += z[i] * z[i]
    return (nu + d) / 2 * math.log((nu + after) / (nu + before))


@piece
def measure(
    jumps: Jumps, g: int, own: np.void, alpha: float, x: np.ndarray, y: np.ndarray, work: np.ndarray
) -> None:
    """During tuning: add up how far each kind of move goes, and adapt the length of the jumps."""
    lane, distance = jumps.lanes[g], 0.0
    if own["is_jump"] and not lane["is_usual"]:
        return
    if alpha > 0.0:
        distance = alpha * factor.solve_difference(jumps.columns[g], y, x, work)
    if not own["is_jump"]:
        lane["walks"] += 1.0
        lane["walk_distance"] += distance
        return
    lane["wait"] += 1.0
    lane["jumps"] += 1.0
    lane["jump_distance"] += distance
    lane["alpha"] += alpha
    lane["log_radius"] += math.log(lane["radius"] + 1e-300)  # of |z|^2 where the jump began
    lane["waited"] += lane["wait"]
    if own["accepted"]:
        lane["wait"] = 0.0
    step = (lane["jumps"] + 20.0) ** (-2 / 3) * (alpha - _TARGET_ACCEPT)
    lane["length"] = min(max(lane["length"] * math.exp(step), 0.01), 1.0)
