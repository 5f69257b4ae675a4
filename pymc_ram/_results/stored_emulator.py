"""An emulator as one vector, for an annex of a stored row. See docs/development/formats.md."""

import itertools
import math

import numpy as np

from .._model.oracle import BlockOracle
from .._surrogate.design import MOST_NODES, quadratic_terms
from .._surrogate.emulator import NO_MAP, Emulator, Surrogate
from .._surrogate.features import Features
from .._surrogate.noise_scale import NoiseScale
from .._surrogate.oracle import Call, Unsuited
from .._surrogate.probe import MOST_FEATURES
from .._surrogate.reduction import MOST_LOADS, Span
from . import stored_map

_PARTS = 13
_MOST_ROWS = 499  # a prime, as their number must be, and within a run of 500 draws
_MAP_AND_REST = 20  # numbers for each pair of features, in the map and the whitening
_OTHERS = "its black boxes are not those of the saved run"
_MOST_OUTPUTS = 4000  # numbers in all. Beyond them, resuming calls the boxes at the anchors again


def width(d: int) -> int:
    """The numbers that each row carries: so many that the largest emulator fits in `_MOST_ROWS`."""
    features = MOST_FEATURES if d > MOST_FEATURES else min(2 * d, MOST_FEATURES)  # other blocks may feed it
    fit = MOST_NODES * features + (MOST_NODES + quadratic_terms(features)) * MOST_LOADS
    anchors = (MOST_LOADS + 1) * (d + features) + _MOST_OUTPUTS
    return math.ceil((fit + anchors + _MAP_AND_REST * features**2) / _MOST_ROWS)


def flatten(surrogate: Surrogate, moves: int, iterations: int) -> np.ndarray:
    """Each part is a matrix, after its two lengths."""
    e, anchors = surrogate.emulator, surrogate.anchors
    m = len(e.offset)
    parts = [
        e.noise_scale,
        [moves, iterations, e.ceiling, e.shift, e.reach, bool(len(e.logs)), m],
        [e.inputs, e.exps], stored_map.flatten(e.transport_map) if len(e.transport_map.centre) else [],
        e.centre, e.matrix,
        e.stretch, e.nodes, e.weights, e.slopes, [a.x for a in anchors], [a.others for a in anchors],
        [a.outputs for a in anchors] if len(anchors) * m <= _MOST_OUTPUTS else [],
    ]  # fmt: skip
    matrices = [np.atleast_2d(np.array(part, np.float64)) for part in parts]
    return np.concatenate([each for matrix in matrices for each in (matrix.shape, matrix)], axis=None)


def unflatten(vector: np.ndarray, oracle: BlockOracle, start: np.ndarray) -> tuple[Surrogate, int, int]:
    """Return what `flatten` took. That takes a call at the chain's point."""
    first, parts = oracle.begin(start), []
    for _ in range(_PARTS):
        rows, columns = map(int, vector[:2])
        parts.append(np.array(vector[2 : 2 + rows * columns].reshape(rows, columns)))
        vector = vector[2 + rows * columns :]
    (numbers,), inputs, (transport,), (centre,), matrix, (stretch,), nodes, weights, (slopes,) = parts[1:-3]
    (moves, iterations, ceiling, shift, reach, is_log, m), (x, others, outputs) = numbers.tolist(), parts[-3:]
    if m != first.size or others.shape[1] != len(first.others):
        raise Unsuited(_OTHERS)
    if len(noise := parts[0][0]):
        oracle.noise_scale = NoiseScale(int(noise[0]), *noise[1:].tolist())
    if outputs.size:
        anchors = [Call(*each, np.nan) for each in zip(x, others, outputs, strict=True)]
    else:
        anchors = _called_again(oracle, x, others)
    if any(anchor.outputs is None for anchor in anchors):
        raise Unsuited(_OTHERS)
    features = Features(
        inputs[0].astype(np.intp), inputs[1].astype(np.intp),
        stored_map.unflatten(transport, x.shape[1]) if len(transport) else NO_MAP, centre, matrix, stretch,
    )  # fmt: skip
    span = Span.of(np.array([a.outputs for a in anchors]), bool(is_log))
    emulator = Emulator(*features, nodes, weights, *span, slopes, noise, ceiling, shift, reach)
    return Surrogate(emulator, anchors, oracle.script), int(moves), int(iterations)


def _called_again(oracle: BlockOracle, points: np.ndarray, others: np.ndarray) -> list[Call]:
    calls = []
    for same, rows in itertools.groupby(range(len(points)), lambda i: others[i].tolist()):
        with oracle.density.feeders.at(np.array(same)):
            calls += oracle.evaluate(points[list(rows)])
    return calls
