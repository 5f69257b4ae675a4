"""Moves that follow the effects' priors, and so lead into the neck of a funnel and out again.

An *effect* is a variable whose prior has a location m and a scale s that depend on other coordinates. In a
neck, s is so small that any step of the usual size is rejected. Two kinds of move suit it at any depth:

- One coordinate that m or s reads takes a symmetric step. Its effects are carried along in turn, so that each
  z = (x - m) / s stays fixed. The correction is the Jacobian, which is the product of s(y) / s(x).
- With m and s fixed, z takes a Crank-Nicolson step, which is reversible for the standard normal law. The
  correction is the ratio of that law's densities.

Both are exact for any m and s that depend neither on the effect nor on later ones. The lengths of their
steps are drawn from a wide range, so they need no tuning.
"""

import math
from typing import NamedTuple

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.native import call_back
from .._internals.numba.routines import Bound, Program, routine
from .state import Move, State, copy, rule_out
from .target import Target
from .walk import Walk

SHARE = 1 / 3
"""The share of the iterations that are such moves."""

_SHORTEST_STEP = 0.3  # of a coordinate that m or s reads, in its standard deviations
_LONGEST_STEP = 3.0  # the same. For one that s reads it is at least this long, as that is usually a logarithm
_ONE_ELEMENT = 0.25  # the share of the Crank-Nicolson steps that move only one element of the effect

PAIR = np.dtype(
    [
        ("effect", "i8"),  # the effect's first coordinate
        ("size", "i8"),  # its number of coordinates
        ("parent", "i8"),  # the first coordinate of a variable that its prior reads
        ("parent_size", "i8"),
        ("is_scale", "i8"),  # whether s reads that variable
    ]
)


class Frames(NamedTuple):
    """The effects of a density with one member."""

    target: Target  # fills its terms with m for every coordinate, and then with s. A NaN rules a move out
    pairs: np.ndarray  # `PAIR` records of an effect and a parent, in the effects' order. A move draws one

    def log_volumes(self, points: np.ndarray) -> np.ndarray:
        """Return the sum of log s at each point. The non-centred form's log density is higher by that."""
        found = np.zeros(len(points))
        Program([_add_log_scales.bind(self, np.array(points, float, order="C"), found)]).run(1, 0)
        return found


def beside_them(iterations: int) -> int:
    """Return the iterations in a draw that leave this many for the other moves."""
    return round(iterations / (1 - SHARE))


def stage(rng: np.random.Generator, state: State, frames: Frames, walk: Walk) -> Bound:
    d = state.x.shape[1]
    deviations = walk.widths[0] * math.sqrt(d) / 2  # roughly, for a walk that suits the posterior
    return propose.bind(rng, state, frames, deviations, np.zeros(2 * d), SHARE)


@routine
def propose(
    rng: np.random.Generator,
    state: State,
    frames: Frames,
    deviations: np.ndarray,
    at_x: np.ndarray,
    share: float,
) -> None:
    """With the chance `share`, replace the proposal by one of the two moves.

    `at_x` is scratch space for m and s.
    """
    if rng.random() >= share:
        return
    pair, target = frames.pairs[int(rng.random() * len(frames.pairs))], frames.target
    x, y = state.x[0], state.y[0]
    copy(x, y)
    call_back(target.callback, target.table, x.ctypes.data, at_x.ctypes.data)
    if rng.random() < 0.5:
        k = pair["parent"] + int(rng.random() * pair["parent_size"])
        longest = _LONGEST_STEP * max(deviations[k], 1.0 * pair["is_scale"])
        y[k] += _between(rng, _SHORTEST_STEP * deviations[k], longest) * rng.standard_normal()
        correction, last = 0.0, -1
        for n in range(len(frames.pairs)):
            each = frames.pairs[n]
            if each["parent"] == pair["parent"] and each["effect"] != last:
                call_back(target.callback, target.table, y.ctypes.data, target.terms.ctypes.data)
                correction, last = correction + _carry(each, x, at_x, y, target.terms), each["effect"]
    else:
        correction = _refresh(rng, pair, at_x, y)
    state.members[0]["move"], state.members[0]["correction"] = Move.OFFERED.value, correction
    if not abs(correction) < np.inf:
        rule_out(state, np.intp(0))


@routine
def _add_log_scales(frames: Frames, points: np.ndarray, found: np.ndarray) -> None:
    target, d = frames.target, points.shape[1]
    for n in range(len(points)):
        call_back(target.callback, target.table, points[n].ctypes.data, target.terms.ctypes.data)
        for i in range(d, 2 * d):
            if target.terms[i] > 0.0:
                found[n] += math.log(target.terms[i])


@piece
def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a length whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


@piece
def _carry(pair: np.void, x: np.ndarray, at_x: np.ndarray, y: np.ndarray, at_y: np.ndarray) -> float:
    d, log_jacobian = len(x), 0.0
    for i in range(pair["effect"], pair["effect"] + pair["size"]):
        if not (at_x[d + i] > 0.0 and at_y[d + i] > 0.0):
            return np.nan
        ratio = at_y[d + i] / at_x[d + i]
        y[i], log_jacobian = at_y[i] + ratio * (x[i] - at_x[i]), log_jacobian + np.log(ratio)
    return log_jacobian


@piece
def _refresh(rng: np.random.Generator, pair: np.void, at_x: np.ndarray, y: np.ndarray) -> float:
    d, first, size, correction = len(y), pair["effect"], pair["size"], 0.0
    if rng.random() < _ONE_ELEMENT:
        first, size = first + int(rng.random() * size), 1
    length = _between(rng, 0.5 / math.sqrt(size), 1.0)
    for i in range(first, first + size):
        if not at_x[d + i] > 0.0:
            return np.nan
        z = (y[i] - at_x[i]) / at_x[d + i]
        new = math.sqrt(1.0 - length * length) * z + length * rng.standard_normal()
        y[i], correction = at_x[i] + at_x[d + i] * new, correction + (new * new - z * z) / 2
    return correction
