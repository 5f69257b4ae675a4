"""An emulator as one vector, for an annex of a stored row. See docs/development/formats.md."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._adaptation.report import Report
from .._model.oracle import BlockOracle
from .._surrogate.design import MOST_NODES, quadratic_terms
from .._surrogate.emulator import NO_MAP, Emulator, Surrogate
from .._surrogate.features import Features
from .._surrogate.memory import Earlier, Memory
from .._surrogate.noise_scale import NoiseScale
from .._surrogate.oracle import Call, Unsuited
from .._surrogate.probe import MOST_FEATURES
from .._surrogate.reduction import MOST_LOADS, Span
from .._surrogate.regression import fitted_loads
from . import stored_map

MOST_ROWS = 499  # a prime, as their number must be, and within a run of 500 draws
_MAP_AND_REST = 20  # numbers for each pair of features, in the map and the whitening
_OTHERS = "its black boxes are not those of the saved run"
_MOST_OUTPUTS = 4000  # numbers in all. Beyond them, resuming calls the boxes at the anchors again
_SUNDRY = 2000  # numbers for the boxes' names, other modes and a validation


class _Parts(NamedTuple):
    """Each is a matrix, and is stored after its two lengths. Formats before 6 end with the outputs."""

    noise_scale: np.ndarray
    numbers: np.ndarray
    inputs: np.ndarray
    transport: np.ndarray
    centre: np.ndarray
    matrix: np.ndarray
    stretch: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray
    x: np.ndarray  # these three are the anchors'
    others: np.ndarray
    outputs: np.ndarray
    held_out: np.ndarray
    boxes: np.ndarray  # these seven are a `Memory`
    elements: np.ndarray
    solver_inputs: np.ndarray
    marks: np.ndarray
    peaks: np.ndarray
    searched: np.ndarray
    figures: np.ndarray
    further: np.ndarray  # the same vector for the next mode's emulator

    @classmethod
    def of(cls, vector: np.ndarray) -> "_Parts":
        parts = []
        for _ in cls._fields:
            rows, columns = map(int, np.r_[vector[:2], 0, 0][:2])
            parts.append(np.array(vector[2 : 2 + rows * columns].reshape(rows, columns)))
            vector = vector[2 + rows * columns :]
        return cls(*parts)


def width(d: int, rows: int = MOST_ROWS) -> int:
    """The numbers that each row carries: so many that the largest emulator fits in so many rows."""
    features = MOST_FEATURES if d > MOST_FEATURES else min(2 * d, MOST_FEATURES)  # other blocks may feed it
    own = min(d, MOST_FEATURES)  # but then it has no memory
    fit = MOST_NODES * max(features, 2 * own + 2) + (MOST_NODES + quadratic_terms(features)) * (
        MOST_LOADS + 1
    )
    anchors = (MOST_LOADS + 1) * (d + features) + _MOST_OUTPUTS
    return math.ceil((fit + anchors + _MAP_AND_REST * features**2 + _SUNDRY) / rows)


def flatten(surrogate: Surrogate, moves: int, iterations: int, report: Report | None) -> np.ndarray:
    """A kernel that makes no `moves` of delayed acceptance is approximate."""
    e, anchors, m = surrogate.emulator, surrogate.anchors, len(surrogate.emulator.offset)
    parts = [
        e.noise_scale,
        [moves, iterations, e.ceiling, e.shift, e.reach, bool(len(e.logs)), m],
        [e.inputs, *e.warps], stored_map.flatten(e.transport_map) if len(e.transport_map.centre) else [],
        e.centre, e.matrix,
        e.stretch, e.nodes, e.weights, e.slopes, [a.x for a in anchors], [a.others for a in anchors],
        [a.outputs for a in anchors] if len(anchors) * m <= _MOST_OUTPUTS else [],
        [report.validation.emulated, report.validation.true] if report and report.validation else [],
    ]  # fmt: skip
    if memory := report and report.memory:
        parts += [list(memory.boxes.encode()), memory.elements, memory.inputs, memory.marks, memory.peaks]
        parts += [memory.searched, [memory.noise, memory.error, *memory.checksums]]
    if others := surrogate.others:
        further = flatten(others[0]._replace(others=others[1:]), moves, iterations, None)
        parts += [*[[]] * (len(_Parts._fields) - 1 - len(parts)), further]
    matrices = [np.atleast_2d(np.array(part, np.float64)) for part in parts]
    return np.concatenate([each for matrix in matrices for each in (matrix.shape, matrix)], axis=None)


def unflatten(vector: np.ndarray, oracle: BlockOracle, start: np.ndarray) -> tuple[Surrogate, int, int]:
    """Return what `flatten` took. That takes a call at the chain's point."""
    first, parts = oracle.begin(start), _by_mode(vector)
    surrogate, *others = (_surrogate(each, oracle, first) for each in parts)
    moves, iterations = map(int, parts[0].numbers[0, :2])
    return surrogate._replace(others=tuple(others)), moves, iterations


def _by_mode(vector: np.ndarray) -> list[_Parts]:
    parts = _Parts.of(vector)
    return [parts, *(_by_mode(parts.further[0]) if parts.further.size else ())]


def calls_for(vector: np.ndarray) -> int:
    """The evaluations that `unflatten` makes."""
    return 1 + sum(len(parts.x) for parts in _by_mode(vector) if not parts.outputs.size)


def _surrogate(p: _Parts, oracle: BlockOracle, first: Call) -> Surrogate:
    *_, ceiling, shift, reach, is_log, m = p.numbers[0].tolist()
    if m != first.size or p.others.shape[1] != len(first.others):
        raise Unsuited(_OTHERS)
    if len(noise := p.noise_scale[0]):
        oracle.noise_scale = NoiseScale(int(noise[0]), *noise[1:].tolist())
    if p.outputs.size:
        anchors = [Call(*each, np.nan) for each in zip(p.x, p.others, p.outputs, strict=True)]
    else:
        anchors = _called_again(oracle, p.x, p.others)
    if any(anchor.outputs is None for anchor in anchors):
        raise Unsuited(_OTHERS)
    warps = np.outer([0.0, 0.0, np.inf], np.ones(p.inputs.shape[1]))
    warps[: len(p.inputs) - 1] = p.inputs[1:]  # before format 6 there were only rates
    transport = stored_map.unflatten(p.transport[0], p.x.shape[1]) if p.transport.size else NO_MAP
    features = Features(p.inputs[0].astype(np.intp), warps, transport, p.centre[0], p.matrix, p.stretch[0])
    span = Span.of(np.array([a.outputs for a in anchors]), bool(is_log))
    emulator = Emulator(*features, p.nodes, p.weights, *span, p.slopes[0], noise, ceiling, shift, reach)
    return Surrogate(emulator, anchors, oracle.script)


def _called_again(oracle: BlockOracle, points: np.ndarray, others: np.ndarray) -> list[Call]:
    calls = []
    for same, rows in itertools.groupby(range(len(points)), lambda i: others[i].tolist()):
        with oracle.density.feeders.at(np.array(same)):
            calls += oracle.evaluate(points[list(rows)])
    return calls


def is_approximate(vector: np.ndarray) -> bool:
    return not _Parts.of(vector).numbers[0, 0]


def held_out(vector: np.ndarray) -> np.ndarray:
    """The emulated log densities of an approximate run's validation, and then the true ones."""
    return _Parts.of(vector).held_out


def earlier(vector: np.ndarray) -> Earlier | None:
    if not (p := _Parts.of(vector)).figures.size:
        return None
    (noise, error, *sums), (*_, shift, _, is_log, _) = p.figures[0].tolist(), p.numbers[0].tolist()
    boxes, elements = bytes(p.boxes[0].astype(np.uint8)).decode(), p.elements[0].astype(np.intp)
    memory = Memory(
        boxes, elements, p.solver_inputs, p.marks[0], noise, p.peaks, p.searched, error, list(map(int, sums))
    )
    return Earlier(
        memory, fitted_loads(p.nodes, p.stretch[0], p.weights[: len(p.x) - 1], shift), bool(is_log)
    )
