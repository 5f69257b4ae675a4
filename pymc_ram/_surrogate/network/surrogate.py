"""A trained network as a surrogate, with its gradient.

    u                = (features - centre) / width
    loads, failure   = the network of `layers` at u
    outputs          = offset + loads basis

The features are the coordinates that feed the solver, and then what other blocks feed it. A coordinate that
holds the log odds of a place between two bounds is followed by that *place* too, since the solver sees no
difference far out in the log odds. `failure` is the log odds that the solver fails there.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from ..._internals.numba import native
from ..._internals.numba.jit import piece
from ..._internals.numba.routines import callback
from ..._kernels.domain import turned
from ..oracle import Call
from ..protocol import Callbacks, Slots
from ..reduction import Span, take_logs
from . import layers
from .layers import Layers

_FAR_PENALTY = 1.0  # nats, for a feature that lies one `width` outside the box. It grows as the square


class NetworkSurrogate(NamedTuple):
    """A trained network that predicts the solver's outputs, and the odds that the solver fails.

    The log density is penalised where a failure is likely, and outside a box around the plausible calls.
    """

    inputs: np.ndarray  # the coordinate that each feature reads. One that has a place is listed twice
    frame: np.ndarray
    """By feature: the centre, the width, the lowest and the highest u of the box, and 1 if it is a place."""
    layers: Layers
    span: Span
    mixing: np.ndarray  # the basis is this times the differences of the anchors' outputs from the first's
    anchors: Sequence[Call]
    nodes: Sequence[Call] = ()

    @property
    def operations(self) -> int:
        return sum(layer.size for layer in self.layers) + self.span.basis.size

    @property
    def size(self) -> int:
        return len(self.span.offset)

    def standardised(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        features = features_of(x, others, self.inputs, self.frame[4] > 0)
        return np.asarray((features - self.frame[0]) / self.frame[1], np.float32)

    def results(self, u: np.ndarray) -> np.ndarray:
        """The loads, and then the log odds of a failure."""
        return np.asarray(layers.forward(self.layers, u)[0][-1] @ self.layers[-1])

    def predict(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.span.outputs(self.results(self.standardised(x, others))[:, :-1])

    def bind(self, slots: Slots) -> Callbacks:
        compiled = _Compiled.of(self, slots.circles)
        return Callbacks(_predict.bind(compiled, slots), _pull_back.bind(compiled, slots))

    def to_arrays(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("inputs", "frame", "layers", "mixing")}
        return own | {"logs": self.span.logs, "is_log": bool(len(self.span.logs))}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], anchors: Sequence[Call]) -> Self:
        span = span_of(anchors, arrays["logs"], arrays["mixing"])
        return cls(arrays["inputs"], arrays["frame"], arrays["layers"], span, arrays["mixing"], anchors)


def features_of(x: np.ndarray, others: np.ndarray, inputs: np.ndarray, is_place: np.ndarray) -> np.ndarray:
    values = np.hstack([x[:, inputs], others])
    return np.where(is_place, expit(values), values)


def span_of(anchors: Sequence[Call], logs: np.ndarray, mixing: np.ndarray) -> Span:
    outputs = take_logs(np.array([anchor.outputs for anchor in anchors]), logs)
    return Span(outputs[0].copy(), mixing @ (outputs[1:] - outputs[0]), logs)


class _Dense(NamedTuple):
    """Matrices laid end to end. Each is also stored transposed, since a loop vectorises only along rows."""

    weights: np.ndarray
    transposed: np.ndarray
    sizes: np.ndarray  # by matrix: the index of its first element, and its numbers of rows and columns


class _Compiled(NamedTuple):
    """A network in the flat form that the compiled callbacks read, with their scratch arrays."""

    inputs: np.ndarray
    is_periodic: np.ndarray  # by input
    frame: np.ndarray
    dense: _Dense  # the layers, and then the basis
    offset: np.ndarray
    scale: np.ndarray  # by output, so that the basis is safe in float32
    logs: np.ndarray
    values: np.ndarray  # by matrix: its input. The last row holds the result of the last matrix
    slopes: np.ndarray  # by hidden layer and unit: the derivative of the activation
    # For backpropagation: two rows that the layers use in turn, and a third for the gradient that the last
    # layer passes straight to the features.
    errors: np.ndarray

    @classmethod
    def of(cls, network: NetworkSurrogate, circles: np.ndarray) -> Self:
        offset, basis, logs = network.span
        scale = np.abs(basis).max(axis=0, initial=1e-300)
        matrices = [*network.layers, (basis / scale).astype(np.float32)]
        starts = np.cumsum([0, *(each.size for each in matrices)])
        dense = _Dense(
            np.concatenate(matrices, axis=None),
            np.concatenate([each.T for each in matrices], axis=None),
            np.array([(start, *each.shape) for start, each in zip(starts, matrices, strict=False)], np.intp),
        )
        scratch = (
            np.zeros((rows, dense.sizes[:, 1:].max()), np.float32) for rows in (len(starts), len(starts), 3)
        )
        given = network.inputs, np.isin(network.inputs, circles), network.frame, dense, offset, scale, logs
        return cls._make([*given, *scratch])


@piece
def _product(flat: np.ndarray, start: int, rows: int, columns: int, v: np.ndarray, out: np.ndarray) -> None:
    """out = v M, for the matrix M that begins at `flat[start]`.

    Four rows are added at a time, in an order that does not depend on where the arrays lie in memory.
    """
    for j in range(columns):
        out[j] = 0.0
    for i in range(0, rows - 3, 4):
        at = start + i * columns
        a, b, c, d = flat[at:], flat[at + columns :], flat[at + 2 * columns :], flat[at + 3 * columns :]
        wa, wb, wc, wd = v[i], v[i + 1], v[i + 2], v[i + 3]
        for j in range(np.uintp(columns)):
            out[j] += (wa * a[j] + wb * b[j]) + (wc * c[j] + wd * d[j])
    for i in range(rows - rows % 4, rows):
        a, wa = flat[start + i * columns :], v[i]
        for j in range(np.uintp(columns)):
            out[j] += wa * a[j]


@piece
def _expit(odds: float) -> float:
    return 1.0 / (1.0 + math.exp(-odds))


@piece
def _excess(n: _Compiled, i: int) -> float:
    """How far a feature lies outside the box, with its sign."""
    return max(n.values[0, i] - n.frame[3, i], 0.0) + min(n.values[0, i] - n.frame[2, i], 0.0)


@callback
def _predict(x_address: int, out_address: int, n: _Compiled, slots: Slots) -> None:
    x, u, sizes, total = native.vector(x_address, n.inputs[-1] + 1), n.values[0], n.dense.sizes, 0.0
    features, last = n.frame.shape[1], len(sizes) - 2
    for i in range(features):
        value = x[n.inputs[i]] if i < len(n.inputs) else slots.others[i - len(n.inputs)]
        value = turned(value, n.frame[0, i]) if i < len(n.inputs) and n.is_periodic[i] else value
        value = _expit(value) if n.frame[4, i] else value
        u[i] = (value - n.frame[0, i]) / n.frame[1, i]
        total -= _FAR_PENALTY * _excess(n, i) ** 2
    one, half = np.float32(1.0), np.float32(0.5)
    for k in range(len(sizes)):
        read, result, slopes, rows, columns = (
            n.values[k],
            n.values[k + 1],
            n.slopes[k],
            sizes[k, 1],
            sizes[k, 2],
        )
        for i in range(features if k == last else 0):
            read[rows - 1 - features + i] = u[i]
        if k <= last:
            read[rows - 1] = one
        _product(n.dense.weights, sizes[k, 0], rows, columns, read, result)
        for j in range(np.uintp(columns if k < last else 0)):
            inverse = one / np.sqrt(np.float32(4.0) + result[j] * result[j])
            ratio = result[j] * inverse
            gate = half + half * ratio
            result[j], slopes[j] = result[j] * gate, gate + (ratio + ratio) * inverse * inverse
    for j in range(len(slots.outputs)):
        slots.outputs[j] = n.offset[j] + n.scale[j] * n.values[last + 2, j]
    for j in n.logs:
        slots.outputs[j] = math.exp(slots.outputs[j])
    odds = float(n.values[last + 1, sizes[last, 2] - 1])
    native.vector(out_address, 1)[0] = total - max(odds, 0.0) - math.log1p(math.exp(-abs(odds)))


@callback
def _pull_back(x_address: int, out_address: int, n: _Compiled, slots: Slots) -> None:
    out, sizes, features = native.vector(out_address, n.inputs[-1] + 1), n.dense.sizes, n.frame.shape[1]
    x, last, direct = native.vector(x_address, len(out)), len(sizes) - 2, n.errors[2]
    for j in n.logs:
        slots.slopes[j] *= slots.outputs[j]
    for j in range(len(slots.slopes)):
        n.errors[len(sizes) % 2, j] = n.scale[j] * slots.slopes[j]
    for k in range(len(sizes) - 1, -1, -1):
        after, before, rows, columns = n.errors[(k + 1) % 2], n.errors[k % 2], sizes[k, 1], sizes[k, 2]
        for j in range(np.uintp(columns if k < last else 0)):
            after[j] *= n.slopes[k, j]
        if k == last:
            after[columns - 1] = -_expit(float(n.values[last + 1, columns - 1]))
        _product(n.dense.transposed, sizes[k, 0], columns, rows, after, before)
        for i in range(len(n.inputs) if k == last else 0):
            direct[i] = before[rows - 1 - features + i]
    for i in range(len(n.inputs)):
        odds = x[n.inputs[i]]
        slope = (_expit(odds) * _expit(-odds) if n.frame[4, i] else 1.0) / n.frame[1, i]
        out[n.inputs[i]] += (n.errors[0, i] + direct[i] - 2 * _FAR_PENALTY * _excess(n, i)) * slope
