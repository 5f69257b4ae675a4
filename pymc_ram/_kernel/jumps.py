"""Long moves about a learned centre and shape: Student-t autoregressive (t-pCN) proposals.

With z = C^-1 (x - centre), a jump is z' = sqrt(1 - s^2) z + s sqrt(w) xi, where xi is standard normal
and w is drawn given z from the mixture that makes a Student law. That is reversible for the Student
law, so the Metropolis ratio divides by its density. At length s = 1, z' all but forgets z.
"""

import math

import numpy as np

from . import factor
from .jit import piece
from .state import Jumps

_TARGET_ACCEPT = 0.25
_SHORT_SHARE = 0.25  # half-length jumps lead out of a tail in which the long ones are all rejected


@piece
def _degrees_of_freedom(d: int) -> float:
    return 8.0 + d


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
    rng: np.random.Generator, jumps: Jumps, g: int, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> float:
    """Fill y, and return the correction to the log acceptance ratio."""
    centre, lane, d = jumps.centre[g], jumps.lanes[g], len(x)
    nu, length = _degrees_of_freedom(d), lane["length"]
    if rng.random() < _SHORT_SHARE:
        length /= 2
    before = lane["radius"] = factor.solve_difference(jumps.columns[g], x, centre, z)
    keep = math.sqrt(1.0 - length * length)
    noise = length * math.sqrt((nu + before) / rng.chisquare(nu + d))
    after = 0.0
    for i in range(d):
        z[i] = keep * z[i] + noise * rng.standard_normal()
        after += z[i] * z[i]
    factor.multiply(jumps.columns[g], z, 1.0, centre, y)
    return (nu + d) / 2 * math.log((nu + after) / (nu + before))


@piece
def measure(
    jumps: Jumps, g: int, own: np.void, alpha: float, x: np.ndarray, y: np.ndarray, work: np.ndarray
) -> None:
    """During tuning: add up how far each kind of move goes, and adapt the length of the jumps."""
    lane, distance = jumps.lanes[g], 0.0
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
