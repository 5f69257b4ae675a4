"""Keeping proposals where a model can be evaluated: near what tuning has seen, finite, on the circle."""

import math

import numpy as np

from .._numba.jit import piece
from .moves import stay
from .state import Proposal

MARGIN = 5.0
"""How far tuning looks beyond the range that it has seen. On a log scale that is a factor of 150."""

_PLAIN_RANGE = 30.0  # a coordinate that has covered more is hardly a logarithm, so its margin may grow
_WIDEST_TURN = 2.5  # in radians: longer steps round a circle go no further


@piece
def _restrain(x: np.ndarray, y: np.ndarray, extent: np.ndarray) -> float:
    """Shorten the step to y until it ends within the margins. Return the fraction that is left.

    A solver may hang on a rate of 1e42, which a search for the scale would otherwise soon try.
    This is not reversible: it is for tuning only.
    """
    fraction = 1.0
    for i in range(len(x)):
        seen = extent[i]
        low = seen["low"] = min(seen["low"], x[i])
        high = seen["high"] = max(seen["high"], x[i])
        margin = MARGIN if seen["is_log"] else max(MARGIN, 2.0 * (high - low - _PLAIN_RANGE))
        room = high - x[i] + margin if y[i] > x[i] else x[i] - low + margin
        if abs(y[i] - x[i]) * fraction > room:
            fraction = room / abs(y[i] - x[i])
    if fraction < 1.0:
        for i in range(len(x)):
            y[i] = x[i] + fraction * (y[i] - x[i])
    return fraction


@piece
def _wrap(y: np.ndarray, extent: np.ndarray, circles: np.ndarray) -> bool:
    """Bring the periodic coordinates into their charts. Return whether any was outside."""
    was_outside = False
    for i in circles:
        offset = y[i] - extent[i]["chart"]
        if abs(offset) > math.pi:
            y[i] = extent[i]["chart"] + (offset + math.pi) % (2 * math.pi) - math.pi
            was_outside = True
    return was_outside


@piece
def confine(
    lane: np.void,
    x: np.ndarray,
    y: np.ndarray,
    extent: np.ndarray,
    restrained: bool,
    circles: np.ndarray | None,
) -> None:
    """Mend the proposal y, or rule it out. A walk's step can be wrapped and stay symmetric; a jump cannot."""
    lane["fraction"] = _restrain(x, y, extent) if restrained else 1.0
    is_altered = lane["fraction"] < 1.0
    if circles is not None:
        is_altered |= _wrap(y, extent, circles)
    is_out = is_altered and lane["is_jump"] != 0.0
    for i in range(len(y)):
        is_out |= not y[i] < extent[i]["ceiling"]
    if is_out:
        stay(x, y)
        lane["correction"] = -np.inf


@piece
def cap_turns(proposal: Proposal, g: int, circles: np.ndarray) -> None:
    """Bound the periodic rows of S. Long steps round a circle are never rejected for their length."""
    columns, gains = proposal.columns[g], proposal.gains[g]
    for i in circles:
        square = 0.0
        for j in range(i + 1):
            square += columns[j, i] ** 2
        shrinkage = _WIDEST_TURN / (gains["scale"] * math.sqrt(square))
        if shrinkage >= 1.0:
            continue
        for j in range(i + 1):
            columns[j, i] *= shrinkage
        if gains["scale"] != 1.0:  # or it could overflow while the rows underflow
            for j in range(len(columns)):
                for k in range(j, len(columns)):
                    columns[j, k] *= gains["scale"]
            gains["scale"] = 1.0
