"""An emulator of the black boxes' outputs, and the log density that it implies. `_emulator` fits it.

    u       = matrix (features - centre)
    loads   = weights [ (shift + |stretch u - node|^2)^(5/2) for each node, then 1, u_i and u_i u_j ]
    outputs = offset + loads basis

The features are the coordinates that feed the boxes, or a curve's residuals r; then what other blocks feed.
"""

import math
from functools import cache
from typing import NamedTuple

import numba
import numpy as np

from .._kernels.state import Target
from .._kernels.transport import FIRST_BASE, KNOTS, TERM, Curve, transport
from .._numba import native
from .._numba.jit import entry, piece

_FENCE_RISE = 4.0
"""The nats that are lost at twice `reach` from the nearest node. Far out, the fit would invent modes."""

_NEARER, _PIT_DEPTH = 4.0, 2.0  # a pit counts where its squared distance is so much less than any node's
_FLATTENING, _MOST_LIFT = 0.5, 6.0  # an explorer's log density is raised by this share of its drop, to here


class Emulator(NamedTuple):
    inputs: np.ndarray  # the coordinates that are features; none if the curve's residuals are
    exps: np.ndarray  # whether each is taken as exp(x), which undoes a log transform
    curve: Curve
    centre: np.ndarray
    matrix: np.ndarray
    stretch: np.ndarray
    nodes: np.ndarray  # by feature. After them come the pits: points where a box failed, or was far off
    weights: np.ndarray  # by load
    offset: np.ndarray
    basis: np.ndarray  # by load
    logs: np.ndarray  # the outputs that are emulated as logarithms
    slopes: np.ndarray  # by load: what it adds to the outputs' log likelihood, if they are one. Otherwise 0
    spread: np.ndarray  # empty, or a `Spread`: the emulated outputs are then its misfits
    ceiling: float  # of that sum. What rises beyond it is folded back, since it would be a false mode
    shift: float
    reach: float


NO_CURVE = Curve.of(
    np.zeros(0), np.zeros((0, 0)), np.zeros((2, 0)), np.zeros(1), np.zeros(0, TERM), np.zeros((0, KNOTS)),
    np.zeros((0, 2)),
)  # fmt: skip


class Stand(NamedTuple):
    """An emulator, standing in for the boxes of a log density. It holds addresses, so it is never stored."""

    emulator: Emulator
    true: Target
    outputs: np.ndarray  # where the true function reads them
    cursor: np.ndarray  # of that reading
    others: np.ndarray
    level: np.ndarray  # below this log density, the density is flattened
    raw: np.ndarray  # the rest is scratch space
    u: np.ndarray
    distances: np.ndarray
    factors: np.ndarray


@piece
def _place(stand: Stand, x: np.ndarray) -> None:
    """Fill u."""
    e, raw, own = stand.emulator, stand.raw, len(stand.raw) - len(stand.others)
    if len(e.curve.centre):
        transport(e.curve, x, raw[:own], True)
    for i in range(own):
        if len(e.curve.centre):
            raw[i] = e.curve.values[FIRST_BASE + 2 * i + 1]
        else:
            raw[i] = math.exp(x[e.inputs[i]]) if e.exps[i] else x[e.inputs[i]]
    for i in range(len(stand.others)):
        raw[own + i] = stand.others[i]
    for j in range(len(raw)):
        total = 0.0
        for i in range(len(raw)):
            total += e.matrix[j, i] * (raw[i] - e.centre[i])
        stand.u[j] = total


@piece
def _least(values: np.ndarray) -> float:
    least = np.inf
    for value in values:
        least = value if value < least else least
    return least


@piece
def _expand(stand: Stand) -> float:
    """Fill the factors of the weights. Return the nats that the place loses by being far from the nodes."""
    e, u, distances, factors = stand.emulator, stand.u, stand.distances, stand.factors
    for i in range(len(distances)):
        distances[i] = 0.0
    for j in range(len(u)):
        own, row = u[j] * e.stretch[j], e.nodes[j]
        for i in range(len(distances)):
            distances[i] += (row[i] - own) ** 2
    count = len(factors) - (len(u) + 1) * (len(u) + 2) // 2
    for i in range(count):
        t = e.shift + distances[i]
        factors[i] = t * t * math.sqrt(t)
    at = count
    for j in range(-1, len(u)):
        for i in range(j, len(u)):
            factors[at] = (u[j] if j >= 0 else 1.0) * (u[i] if i >= 0 else 1.0)
            at += 1
    node, pit = _least(distances[:count]), max(_least(distances[count:]), 1e-12)
    loss = _FENCE_RISE * max(math.sqrt(node) / e.reach - 1.0, 0.0) ** 2
    return loss + _PIT_DEPTH * math.log(node / (_NEARER * pit)) if node > _NEARER * pit else loss


@piece
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """In four sums, which the processor can add at once."""
    first = second = third = fourth = 0.0
    for i in range(len(a) // 4):
        first += a[4 * i] * b[4 * i]
        second += a[4 * i + 1] * b[4 * i + 1]
        third += a[4 * i + 2] * b[4 * i + 2]
        fourth += a[4 * i + 3] * b[4 * i + 3]
    for i in range(len(a) // 4 * 4, len(a)):
        first += a[i] * b[i]
    return first + second + third + fourth


@piece
def _predict(e: Emulator, factors: np.ndarray, outputs: np.ndarray) -> float:
    """Fill the outputs. Return the nats that the place loses by being above the ceiling."""
    height = 0.0
    for i in range(len(outputs)):
        outputs[i] = e.offset[i]
    for k in range(len(e.weights)):
        load, row = _dot(e.weights[k], factors), e.basis[k]
        height += load * e.slopes[k]
        for i in range(len(outputs)):
            outputs[i] += load * row[i]
    for i in e.logs:
        outputs[i] = math.exp(outputs[i])
    return 2.0 * max(height - e.ceiling, 0.0)


@piece
def _add_spread(spread: np.ndarray, s: float, outputs: np.ndarray) -> float:
    """Turn misfits into log likelihoods, and return their weight."""
    base, factor = spread[1] + spread[2] * s, math.exp(-spread[3] * s)
    for i in range(len(outputs)):
        outputs[i] = base - outputs[i] * factor
    return factor


def stand_for(
    emulator: Emulator, true: Target, outputs: np.ndarray, cursor: np.ndarray, others: int
) -> Stand:
    q, count = emulator.nodes.shape
    scratch = np.zeros(q), np.zeros(q), np.zeros(count), np.zeros(emulator.weights.shape[1])
    return Stand(emulator, true, outputs, cursor, np.zeros(others), np.full(1, -np.inf), *scratch)


def _example() -> Stand:
    vector, matrix, indices = np.zeros(2), np.zeros((2, 2)), np.zeros(2, np.intp)
    features, span = (indices, indices, NO_CURVE, vector, matrix, vector), (vector, matrix, indices)
    emulator = Emulator(*features, matrix, matrix, *span, vector, vector, 1.0, 1.0, 1.0)
    return stand_for(emulator, Target(0, 0, vector), vector, indices, 0)


_STAND = numba.typeof(_example())
_load, _store = native.keeper(_STAND)
_WORDS = 512  # of a table: a `Stand` takes fewer


@entry
def _emulate(table: int, x_address: int, out_address: int) -> None:
    """A callback whose terms are the true function's, on emulated outputs, and then one for all losses."""
    stand = _load(table)
    e, true = stand.emulator, stand.true
    x = native.vector(x_address, len(e.curve.centre) or e.inputs[-1] + 1)
    out = native.vector(out_address, len(true.terms) + 1)
    _place(stand, x)
    out[-1] = -_expand(stand)
    excess = _predict(e, stand.factors, stand.outputs)
    if len(e.spread):
        at = int(e.spread[0])
        excess *= _add_spread(e.spread, native.vector(x_address, at + 1)[at], stand.outputs)
    out[-1] -= excess
    stand.cursor[0] = 0
    native.call_back(true.callback, true.table, x_address, out_address)
    total = 0.0
    for i in range(len(out)):
        out[i] = out[i] if out[i] < np.inf else -np.inf
        total += out[i]
    if total < stand.level[0]:
        out[-1] += min(_FLATTENING * (stand.level[0] - total), _MOST_LIFT)


@entry
def _write(table: int, stand: Stand) -> None:
    _store(table, stand)


@cache
def callback() -> int:
    _write.compile((numba.intp, _STAND))
    _write.disable_compile()  # so an array of another layout is an error
    return native.address_of(_emulate, native.CALLBACK_ARGUMENTS)[0]


def table_of(stand: Stand) -> np.ndarray:
    """What `callback` takes the address of. The caller must keep the stand alive."""
    table = np.zeros(_WORDS, np.intp)
    _write(table.ctypes.data, stand)
    return table
