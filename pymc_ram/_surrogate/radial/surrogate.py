"""Radial basis functions with a quadratic part, as a surrogate. `fit` finds their weights.

    u       = matrix (features - centre)
    loads   = weights [ (shift + |stretch u - node|^2)^(5/2) for each node, then 1, u_i and u_i u_j ]
    outputs = offset + loads basis

The features are the coordinates that feed the boxes, or a transport map's residuals r, followed by the values
that other blocks feed the boxes.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from ..._internals.numba import native
from ..._internals.numba.jit import piece
from ..._internals.numba.routines import callback
from ..._kernels.domain import turned
from ..._kernels.transport import FIRST_BASE, TransportMap, transport
from ..design import quadratic_terms
from ..emulator import misfit_weight
from ..oracle import Call
from ..protocol import Callbacks, Slots
from ..reduction import Span
from .features import Features
from .regression import basis_functions

FAR_PENALTY = 4.0
"""The penalty in nats at twice `reach` from the nearest node. Far out, the fit would invent modes."""

# A point is penalised if its squared distance to a failure is this many times less than to any node.
_NEARER = 4.0
# Nats, for each factor of e by which that ratio of squared distances exceeds `_NEARER`.
_FAILURE_PENALTY = 2.0
_MOST_REMAINDER = 2.0  # nats: the bound on the extra load that is added straight to the log density


class Expansion(NamedTuple):
    """The arrays of a radial fit, in the form that compiled code reads. The module gives the formula."""

    inputs: np.ndarray  # the coordinates that are features; none if the map's residuals are
    warps: np.ndarray  # rates, origins and ranges. Unless its rate is 0, an input is exp(rate (x - origin))
    transport_map: TransportMap
    centre: np.ndarray
    matrix: np.ndarray
    stretch: np.ndarray
    # By feature and node. The nodes are followed by the *failures*: points where a box failed, or gave
    # outputs that were far off.
    nodes: np.ndarray
    # By load. A last row beyond those of the basis predicts a correction to the log density.
    weights: np.ndarray
    offset: np.ndarray
    basis: np.ndarray  # by load
    logs: np.ndarray  # the outputs that are emulated as logarithms
    slopes: np.ndarray  # by load: the derivative of the log likelihood, if the outputs are one. Otherwise 0
    noise_scale: np.ndarray  # empty, or a `NoiseScale`: the emulated outputs are then its misfits
    ceiling: float  # on loads @ slopes. Any excess is reflected downward, since it would be a false mode
    shift: float  # a larger one makes the basis functions flatter
    reach: float  # the distance from the nearest node at which `FAR_PENALTY` begins


class RadialSurrogate(NamedTuple):
    """The `Surrogate` that is made of radial basis functions: an `Expansion`, and the calls behind it."""

    expansion: Expansion
    anchors: Sequence[Call]  # the calls whose outputs make the offset and the basis
    nodes: Sequence[Call] = ()

    @property
    def operations(self) -> int:
        return self.expansion.weights.size + self.expansion.basis.size

    @property
    def size(self) -> int:
        return len(self.expansion.offset)

    @property
    def features(self) -> Features:
        return Features._make(self.expansion[: len(Features._fields)])

    @property
    def span(self) -> Span:
        return Span(self.expansion.offset, self.expansion.basis, self.expansion.logs)

    def predict(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        e, u = self.expansion, self.features.whitened(x, others)
        nodes = e.nodes.T[: e.weights.shape[1] - quadratic_terms(len(e.nodes))]
        factors = np.hstack(basis_functions(u, cdist(u * e.stretch, nodes, "sqeuclidean"), e.shift))
        return self.span.outputs(factors @ e.weights[: len(e.basis)].T)

    def bind(self, slots: Slots) -> Callbacks:
        e = self.expansion
        q, count = e.nodes.shape
        vectors = map(np.zeros, (len(e.centre), q, count, e.weights.shape[1]))
        scratch = _RadialScratch._make(
            [*vectors, e.transport_map.scratch(), np.isin(e.inputs, slots.circles)]
        )
        return Callbacks(_predict.bind(e, scratch, slots.others, slots.outputs))

    def to_arrays(self) -> dict[str, Any]:
        own = {name: value for name, value in self.expansion._asdict().items() if name not in Span._fields}
        is_log = np.isin(np.arange(self.size), self.span.logs)
        is_usual = not is_log.any() or (is_log == (np.asarray(self.anchors[0].outputs) > 0)).all()
        flags = bool(is_log.any()) if is_usual else is_log  # format 8 chose for each output of a subject
        return own | {"transport_map": own["transport_map"].to_arrays(), "is_log": flags}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], anchors: Sequence[Call]) -> Self:
        own = dict(arrays)
        own["transport_map"] = TransportMap.from_arrays(own["transport_map"])
        span = Span.of(np.array([anchor.outputs for anchor in anchors]), own.pop("is_log"))
        return cls(Expansion(**own, **span._asdict()), anchors)


class _RadialScratch(NamedTuple):
    """The working arrays of one compiled radial surrogate."""

    raw: np.ndarray
    u: np.ndarray
    distances: np.ndarray
    factors: np.ndarray
    values: np.ndarray  # the transport map's scratch space
    is_periodic: np.ndarray  # by input


@piece
def _place(e: Expansion, scratch: _RadialScratch, others: np.ndarray, x: np.ndarray) -> float:
    """Fill u. Return the penalty in nats for leaving the range of a warp, which would hide how far x is."""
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
    for j in range(len(scratch.u)):
        total = 0.0
        for i in range(len(raw)):
            total += e.matrix[j, i] * (raw[i] - e.centre[i])
        scratch.u[j] = total
    return loss


@piece
def least(values: np.ndarray) -> float:
    """The minimum, from four partial ones that the processor can find at once."""
    first = second = third = fourth = np.inf
    for i in range(len(values) // 4):
        first, second = min(first, values[4 * i]), min(second, values[4 * i + 1])
        third, fourth = min(third, values[4 * i + 2]), min(fourth, values[4 * i + 3])
    for i in range(len(values) // 4 * 4, len(values)):
        first = min(first, values[i])
    return min(first, second, third, fourth)


@piece
def fill_factors(u: np.ndarray, squares: np.ndarray, shift: float, factors: np.ndarray) -> None:
    """The compiled form of `basis_functions`, for one point and its squared distances from the nodes."""
    for i in range(len(squares)):
        t = shift + squares[i]
        factors[i] = t * t * math.sqrt(t)
    at = len(squares)
    for j in range(-1, len(u)):
        for i in range(j, len(u)):
            factors[at] = (u[j] if j >= 0 else 1.0) * (u[i] if i >= 0 else 1.0)
            at += 1


@piece
def _expand(e: Expansion, scratch: _RadialScratch) -> float:
    """Evaluate the basis functions. Return the penalty in nats for being far from nodes or near a failure."""
    u, distances, factors = scratch.u, scratch.distances, scratch.factors
    for i in range(len(distances)):
        distances[i] = 0.0
    for j in range(len(u)):
        own, row = u[j] * e.stretch[j], e.nodes[j]
        for i in range(len(distances)):
            distances[i] += (row[i] - own) ** 2
    count = len(factors) - (len(u) + 1) * (len(u) + 2) // 2
    fill_factors(u, distances[:count], e.shift, factors)
    node = least(distances[:count])
    loss = FAR_PENALTY * max(math.sqrt(node) / e.reach - 1.0, 0.0) ** 2
    return loss + near_failure(node, least(distances[count:]))


@piece
def near_failure(node: float, failure: float) -> float:
    """The penalty in nats, given a point's squared distances from the nearest node and failure."""
    limit = _NEARER * max(failure, 1e-12)
    return _FAILURE_PENALTY * math.log(node / limit) if node > limit else 0.0


@piece
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The dot product, in four partial sums that the processor can add at once."""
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
def _combine(e: Expansion, factors: np.ndarray, outputs: np.ndarray) -> float:
    """Fill the outputs. Return the penalty for rising above the ceiling."""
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


@callback
def _predict(
    x_address: int,
    out_address: int,
    e: Expansion,
    scratch: _RadialScratch,
    others: np.ndarray,
    outputs: np.ndarray,
) -> None:
    x = native.vector(x_address, len(e.transport_map.centre) or e.inputs[-1] + 1)
    total = -_place(e, scratch, others, x)
    total -= _expand(e, scratch)
    for k in range(len(e.basis), len(e.weights)):
        total += min(max(dot(e.weights[k], scratch.factors), -_MOST_REMAINDER), _MOST_REMAINDER)
    excess = _combine(e, scratch.factors, outputs)
    if len(e.noise_scale):
        excess *= misfit_weight(e.noise_scale, x_address)
    native.vector(out_address, 1)[0] = total - excess
