"""An emulator of the black boxes' outputs, and the log density that it implies. `fit` finds its weights.

    u       = matrix (features - centre)
    loads   = weights [ (shift + |stretch u - node|^2)^(5/2) for each node, then 1, u_i and u_i u_j ]
    outputs = offset + loads basis

The features are the coordinates that feed the boxes, or a map's residuals r; then what other blocks feed.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._kernels.domain import turned
from .._kernels.target import Target
from .._kernels.transport import FIRST_BASE, KNOTS, TERM, TransportMap, transport
from .._numba import native
from .._numba.jit import piece
from .._numba.routines import Bound, callback
from .oracle import Call

FAR_PENALTY = 4.0
"""The nats that are lost at twice `reach` from the nearest node. Far out, the fit would invent modes."""

# A failure counts where its squared distance is so much less than any node's:
_NEARER, _FAILURE_PENALTY = 4.0, 2.0
_MOST_REMAINDER = 2.0  # nats
_FLATTENING, _MOST_LIFT = 0.5, 6.0  # a flattened log density is raised by this share of its drop, to here


class Emulator(NamedTuple):
    inputs: np.ndarray  # the coordinates that are features; none if the map's residuals are
    warps: np.ndarray  # rates, origins and ranges. Unless its rate is 0, an input is exp(rate (x - origin))
    transport_map: TransportMap
    centre: np.ndarray
    matrix: np.ndarray
    stretch: np.ndarray
    nodes: np.ndarray  # by feature. After them come the failures: points where a box failed, or was far off
    weights: np.ndarray  # by load. If there is one more than in the basis, it is added to the log density
    offset: np.ndarray
    basis: np.ndarray  # by load
    logs: np.ndarray  # the outputs that are emulated as logarithms
    slopes: np.ndarray  # by load: what it adds to the outputs' log likelihood, if they are one. Otherwise 0
    noise_scale: np.ndarray  # empty, or a `NoiseScale`: the emulated outputs are then its misfits
    ceiling: float  # of that sum. What rises beyond it is folded back, since it would be a false mode
    shift: float
    reach: float


NO_MAP = TransportMap.of(
    np.zeros(0), np.zeros((0, 0)), np.zeros((2, 0)), np.zeros(1), np.zeros(0, TERM), np.zeros((0, KNOTS)),
    np.zeros((0, 2)),
)  # fmt: skip


class Surrogate(NamedTuple):
    """All that the emulated log density needs beside the model. It is plain data."""

    emulator: Emulator
    anchors: Sequence[Call]  # whose outputs make its offset and basis
    script: Any  # as the oracle has it
    level: float = -np.inf  # below this log density, the density is flattened
    others: tuple["Surrogate", ...] = ()  # of further modes. At each point the highest of all counts

    @property
    def parts(self) -> list["Surrogate"]:
        return [self._replace(others=()), *self.others]

    def flattened(self, level: float) -> Self:
        return self._replace(level=level)


class _Scratch(NamedTuple):
    raw: np.ndarray
    u: np.ndarray
    distances: np.ndarray
    factors: np.ndarray
    values: np.ndarray  # of the map
    is_periodic: np.ndarray  # by input


def bind(
    surrogate: Surrogate, circles: np.ndarray, true: Target, outputs: np.ndarray, cursor: np.ndarray,
    others: np.ndarray,
) -> tuple[Bound, object]:  # fmt: skip
    """A callback whose terms are the true function's on emulated outputs, and then one for all penalties.

    That function must read them from `outputs`, as `cursor` goes on from 0. The second result must be kept.
    """
    given = float(surrogate.level), true, outputs, cursor, others
    parts = [
        _emulate.bind(part.emulator, _scratch(part.emulator, circles), *given) for part in surrogate.parts
    ]
    if len(parts) == 1:
        return parts[0], None
    return _highest.bind(
        np.array([(each.address, each.table) for each in parts], np.intp), len(true.terms) + 1
    ), parts


def _scratch(emulator: Emulator, circles: np.ndarray) -> _Scratch:
    q, count = emulator.nodes.shape
    vectors = map(np.zeros, (q, q, count, emulator.weights.shape[1]))
    return _Scratch._make([*vectors, emulator.transport_map.scratch(), np.isin(emulator.inputs, circles)])


def compile_early() -> None:
    vector, matrix, indices = np.zeros(2), np.zeros((2, 2)), np.zeros(2, np.intp)
    features, span = (indices, matrix, NO_MAP, vector, matrix, vector), (vector, matrix, indices)
    emulator = Emulator(*features, matrix, matrix, *span, vector, vector, 1.0, 1.0, 1.0)
    bind(Surrogate(emulator, (), ()), indices, Target(0, 0, vector), vector, indices, vector)


@piece
def _place(e: Emulator, scratch: _Scratch, others: np.ndarray, x: np.ndarray) -> float:
    """Fill u. Return the nats that x loses by leaving the range of a warp, which would hide how far it is."""
    raw, own, loss = scratch.raw, len(scratch.raw) - len(others), 0.0
    if len(e.transport_map.centre):
        transport(e.transport_map, scratch.values, x, raw[:own], np.bool_(True))
    for i in range(own):
        if len(e.transport_map.centre):
            raw[i] = scratch.values[FIRST_BASE + 2 * i + 1]
        else:
            value, rate = x[e.inputs[i]], e.warps[0, i]
            value = turned(value, e.warps[1, i]) if scratch.is_periodic[i] else value
            raw[i] = math.exp(rate * (value - e.warps[1, i])) if rate else value
            loss += FAR_PENALTY * max(abs(value - e.warps[1, i]) / e.warps[2, i] - 1.0, 0.0) ** 2
    for i in range(len(others)):
        raw[own + i] = others[i]
    for j in range(len(raw)):
        total = 0.0
        for i in range(len(raw)):
            total += e.matrix[j, i] * (raw[i] - e.centre[i])
        scratch.u[j] = total
    return loss


@piece
def least(values: np.ndarray) -> float:
    found = np.inf
    for value in values:
        found = value if value < found else found
    return found


@piece
def _expand(e: Emulator, scratch: _Scratch) -> float:
    """Fill the factors of the weights. Return the nats that the place loses by being far from the nodes."""
    u, distances, factors = scratch.u, scratch.distances, scratch.factors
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
    node = least(distances[:count])
    loss = FAR_PENALTY * max(math.sqrt(node) / e.reach - 1.0, 0.0) ** 2
    return loss + near_failure(node, least(distances[count:]))


@piece
def near_failure(node: float, failure: float) -> float:
    """The nats that a place loses, given its squared distances from the nearest of each."""
    limit = _NEARER * max(failure, 1e-12)
    return _FAILURE_PENALTY * math.log(node / limit) if node > limit else 0.0


@piece
def dot(a: np.ndarray, b: np.ndarray) -> float:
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
    for k in range(len(e.basis)):
        load, row = dot(e.weights[k], factors), e.basis[k]
        height += load * e.slopes[k]
        for i in range(len(outputs)):
            outputs[i] += load * row[i]
    for i in e.logs:
        outputs[i] = math.exp(outputs[i])
    return 2.0 * max(height - e.ceiling, 0.0)


@piece
def _add_noise_scale(noise_scale: np.ndarray, s: float, outputs: np.ndarray) -> float:
    """Turn misfits into log likelihoods, and return their weight."""
    base, factor = noise_scale[1] + noise_scale[2] * s, math.exp(-noise_scale[3] * s)
    for i in range(len(outputs)):
        outputs[i] = base - outputs[i] * factor
    return factor


@callback
def _emulate(
    x_address: int, out_address: int, e: Emulator, scratch: _Scratch, level: float,
    true: Target, outputs: np.ndarray, cursor: np.ndarray, others: np.ndarray,
) -> None:  # fmt: skip
    x = native.vector(x_address, len(e.transport_map.centre) or e.inputs[-1] + 1)
    out = native.vector(out_address, len(true.terms) + 1)
    out[-1] = -_place(e, scratch, others, x)
    out[-1] -= _expand(e, scratch)
    for k in range(len(e.basis), len(e.weights)):
        out[-1] += min(max(dot(e.weights[k], scratch.factors), -_MOST_REMAINDER), _MOST_REMAINDER)
    excess = _predict(e, scratch.factors, outputs)
    if len(e.noise_scale):
        at = int(e.noise_scale[0])
        excess *= _add_noise_scale(e.noise_scale, native.vector(x_address, at + 1)[at], outputs)
    out[-1] -= excess
    cursor[0] = 0
    native.call_back(true.callback, true.table, x_address, out_address)
    total = 0.0
    for i in range(len(out)):
        out[i] = out[i] if out[i] < np.inf else -np.inf
        total += out[i]
    if total < level:
        out[-1] += min(_FLATTENING * (level - total), _MOST_LIFT)


@callback
def _highest(x_address: int, out_address: int, parts: np.ndarray, terms: int) -> None:
    """Each emulator falls away beyond its own calls. The winner runs last, and leaves its outputs."""
    out, best, winner = native.vector(out_address, terms), -np.inf, 0
    for k in range(len(parts)):
        native.call_back(parts[k, 0], parts[k, 1], x_address, out_address)
        total = 0.0
        for i in range(terms):
            total += out[i]
        if total > best:
            best, winner = total, k
    if winner != len(parts) - 1:
        native.call_back(parts[winner, 0], parts[winner, 1], x_address, out_address)
