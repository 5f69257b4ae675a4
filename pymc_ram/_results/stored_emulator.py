"""An emulator as one vector, for an annex of a stored row. See docs/saved-runs.md."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._surrogate.design import MOST_NODES, quadratic_terms
from .._surrogate.emulator import NO_CURVE, Emulator
from .._surrogate.features import Features
from .._surrogate.noise_scale import Spread
from .._surrogate.oracle import Call, Oracle
from .._surrogate.probe import MOST_FEATURES, Unsuited
from .._surrogate.reduction import MOST_LOADS, Span
from . import stored_map as curves

_PARTS = 13
_MOST_ROWS = 499  # a prime, as their number must be, and within a run of 500 draws
_CURVE_AND_REST = 20  # numbers for each pair of features, in the curve and the whitening
_OTHERS = "its black boxes are not those of the saved run"
_MOST_OUTPUTS = 4000  # numbers in all. Beyond them, resuming calls the boxes at the anchors again


class Frozen(NamedTuple):
    """All that a chain needs to go on with its emulator."""

    emulator: Emulator
    anchors: Sequence[Call]
    moves: int  # on the emulator, in each draw
    iterations: int  # in each move


def width(d: int) -> int:
    """The numbers that each row carries: so many that the largest emulator fits in `_MOST_ROWS`."""
    features = MOST_FEATURES if d > MOST_FEATURES else min(2 * d, MOST_FEATURES)  # other blocks may feed it
    fit = MOST_NODES * features + (MOST_NODES + quadratic_terms(features)) * MOST_LOADS
    anchors = (MOST_LOADS + 1) * (d + features) + _MOST_OUTPUTS
    return math.ceil((fit + anchors + _CURVE_AND_REST * features**2) / _MOST_ROWS)


def flatten(frozen: Frozen) -> np.ndarray:
    """Each part is a matrix, after its two lengths."""
    e, anchors = frozen.emulator, frozen.anchors
    m = len(e.offset)
    parts = [
        e.spread,
        [frozen.moves, frozen.iterations, e.ceiling, e.shift, e.reach, bool(len(e.logs)), m],
        [e.inputs, e.exps], curves.flatten(e.curve) if len(e.curve.centre) else [], e.centre, e.matrix,
        e.stretch, e.nodes, e.weights, e.slopes, [a.x for a in anchors], [a.others for a in anchors],
        [a.outputs for a in anchors] if len(anchors) * m <= _MOST_OUTPUTS else [],
    ]  # fmt: skip
    matrices = [np.atleast_2d(np.array(part, np.float64)) for part in parts]
    return np.concatenate([each for matrix in matrices for each in (matrix.shape, matrix)], axis=None)


def spread_of(vector: np.ndarray) -> Spread | None:
    return Spread(int(vector[2]), *vector[3:6].tolist()) if vector[1] else None


def unflatten(vector: np.ndarray, oracle: Oracle) -> Frozen:
    parts = []
    for _ in range(_PARTS):
        rows, columns = map(int, vector[:2])
        parts.append(np.array(vector[2 : 2 + rows * columns].reshape(rows, columns)))
        vector = vector[2 + rows * columns :]
    (numbers,), inputs, (curve,), (centre,), matrix, (stretch,), nodes, weights, (slopes,) = parts[1:-3]
    (moves, iterations, ceiling, shift, reach, is_log, m), (x, others, outputs) = numbers.tolist(), parts[-3:]
    if m != len(oracle.density.gate.tape.values) or others.shape[1] != len(oracle.density.feeders.values()):
        raise Unsuited(_OTHERS)
    if outputs.size:
        anchors = [Call(*each, np.nan) for each in zip(x, others, outputs, strict=True)]
    else:
        anchors = [_call_again(oracle, *each) for each in zip(x, others, strict=True)]
    if any(anchor.outputs is None for anchor in anchors):
        raise Unsuited(_OTHERS)
    features = Features(
        inputs[0].astype(np.intp), inputs[1].astype(np.intp),
        curves.unflatten(curve, x.shape[1]) if len(curve) else NO_CURVE, centre, matrix, stretch,
    )  # fmt: skip
    span = Span.of(np.array([a.outputs for a in anchors]), bool(is_log))
    emulator = Emulator(*features, nodes, weights, *span, slopes, parts[0][0], ceiling, shift, reach)
    return Frozen(emulator, anchors, int(moves), int(iterations))


def _call_again(oracle: Oracle, x: np.ndarray, others: np.ndarray) -> Call:
    with oracle.density.feeders.at(others):
        return oracle.call(x)
