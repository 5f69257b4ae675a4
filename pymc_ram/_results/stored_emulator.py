"""An emulator as one vector, for an annex of a stored row. See docs/development/formats.md."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._adaptation.report import Report
from .._kernels.differences import Differences
from .._kernels.hamiltonian import Hamiltonian
from .._kernels.metropolis import Metropolis
from .._model.oracle import BlockOracle
from .._surrogate.design import quadratic_terms
from .._surrogate.emulator import Emulator
from .._surrogate.memory import Earlier, Memory
from .._surrogate.network.surrogate import NetworkSurrogate
from .._surrogate.noise_scale import NoiseScale
from .._surrogate.oracle import Call, Unsuited
from .._surrogate.protocol import Surrogate
from .._surrogate.radial.regression import fitted_loads
from .._surrogate.radial.regressor import MOST_FEATURES, MOST_NODES
from .._surrogate.radial.surrogate import RadialSurrogate
from .._surrogate.reduction import MOST_LOADS, Span
from .record import pack, unpack

MOST_ROWS = 499  # a prime, as their number must be, and within a run of 500 draws
KINDS: tuple[type[Surrogate], ...] = (RadialSurrogate, NetworkSurrogate)
"""The places in this list are stored."""

_MARK = -9  # begins a vector of format 9. An earlier one begins with a number of rows
_MAP_AND_REST = 20  # numbers for each pair of features, in the map and the whitening
_OTHERS = "its black boxes are not those of the saved run"
# Numbers for the anchors' outputs: beside any fit, and beside one that leaves room below the second size.
# With more, resuming and a refit call the boxes at the anchors again.
_MOST_OUTPUTS, _SMALL_FIT = (4000, 16_000), 60_000
_SUNDRY = 2000  # numbers for the boxes' names, other modes and a validation
_MANY_DIMENSIONS, _FOR_A_PAIR = 128, 3  # beyond these, a network's kernel adds so many numbers for each pair


class _Part(NamedTuple):
    """One mode's surrogate."""

    kind: int
    size: int  # of its outputs
    x: np.ndarray  # these three are the anchors'
    others: np.ndarray
    outputs: np.ndarray
    arrays: Sequence[np.ndarray]


class _Stored(NamedTuple):
    moves: int  # of delayed acceptance in a draw. A kernel that makes none is approximate
    iterations: int  # of a move
    figures: Sequence[float]  # the last fields of an `Emulator`, as far as they were stored
    noise_scale: np.ndarray
    held_out: np.ndarray
    proposals: Sequence[np.ndarray]  # of a population's kernel: its figures, factors, points and peaks
    memory: Sequence[np.ndarray]
    parts: list[_Part]

    @classmethod
    def of(cls, vector: np.ndarray) -> "_Stored":
        if vector[0] != _MARK:
            return _upgraded(vector)
        (numbers, noise_scale, held_out, *rest), parts = _matrices(vector[1:]), []
        proposals, memory, rest = rest[:4], rest[4:12], rest[12:]
        for _ in range(int(numbers[0, 2])):
            kind, size, count = map(int, rest[0][0])
            parts.append(_Part(kind, size, rest[1], rest[2], rest[3], rest[4 : 4 + count]))
            rest = rest[4 + count :]
        return cls(
            int(numbers[0, 0]),
            int(numbers[0, 1]),
            numbers[0, 3:].tolist(),
            noise_scale[0],
            held_out,
            proposals,
            memory,
            parts,
        )


def _matrices(vector: np.ndarray) -> list[np.ndarray]:
    """Each is stored after its two lengths. Zeros follow the last.

    A negative number of rows marks a matrix in float32, two of whose elements fill each number.
    """
    found, end = [], len(np.trim_zeros(vector, "b"))
    while end > 0:
        rows, columns = map(int, np.r_[vector[:2], 0][:2])
        length = rows * columns if rows >= 0 else (1 - rows * columns) // 2
        numbers = np.array(vector[2 : 2 + length])
        elements = numbers if rows >= 0 else numbers.view("<f4")[: -rows * columns]
        found.append(elements.reshape(abs(rows), columns))
        vector, end = vector[2 + length :], end - 2 - length
    return found


def _flat(array: Any) -> np.ndarray:
    if (matrix := np.atleast_2d(array)).dtype != np.float32:
        return np.r_[matrix.shape, matrix.ravel()].astype(np.float64)
    pairs = np.r_[matrix.ravel(), np.zeros(matrix.size % 2, np.float32)].astype("<f4").view("<f8")
    return np.r_[-len(matrix), matrix.shape[1], pairs]


def _upgraded(vector: np.ndarray) -> _Stored:
    """Formats 3 to 8 have up to 22 matrices for one mode, and the last of those is the next mode's vector."""
    m = [*_matrices(vector), *[np.zeros((1, 0))] * 22]
    noise_scale, numbers, inputs, x, others, outputs = m[0], m[1], m[2], *m[10:13]
    warps = np.outer([0.0, 0.0, 0.0, np.inf], np.ones(inputs.shape[1]))
    warps[: len(inputs)] = inputs  # before format 6 there were only rates
    part = _Part(0, int(numbers[0, 6]), x, others, outputs, [numbers[:, 2:6], noise_scale, warps, *m[3:10]])
    further = _upgraded(m[21][0]).parts if m[21].size else []
    moves, iterations = map(int, numbers[0, :2])
    return _Stored(moves, iterations, (), noise_scale[0], m[13], m[-4:], [*m[14:21], m[-1]], [part, *further])


def width(d: int, rows: int = MOST_ROWS) -> int:
    """The numbers that each row carries: so many that the largest emulator fits in so many rows.

    That is one of radial basis functions, unless the dimensions are very many. A run with more than those
    take is never short, so its rows stay narrow.
    """
    features = MOST_FEATURES if d > MOST_FEATURES else min(2 * d, MOST_FEATURES)  # other blocks may feed it
    own = min(d, MOST_FEATURES)  # but then it has no memory
    fit = MOST_NODES * max(features, 2 * own + 2) + (MOST_NODES + quadratic_terms(features)) * (
        MOST_LOADS + 1
    )
    anchors = (MOST_LOADS + 1) * (d + features) + _MOST_OUTPUTS[0]
    kernel = _FOR_A_PAIR * max(d**2 - _MANY_DIMENSIONS**2, 0)
    numbers = fit + anchors + _MAP_AND_REST * features**2 + _SUNDRY + kernel
    return math.ceil(numbers / (MOST_ROWS if d > MOST_FEATURES else rows))


def flatten(emulator: Emulator, moves: int, inner: Metropolis, report: Report) -> np.ndarray:
    """`inner` makes the proposals on it."""
    validation, memory, hamiltonian, differences = (
        report.validation,
        report.memory,
        inner.hamiltonian,
        inner.differences,
    )
    figures = emulator.usual_error, *((emulator.level, emulator.noise) if emulator.noise else ())
    arrays: list[object] = [[moves, inner.iterations, len(emulator.parts), *figures]]
    arrays.append(emulator.noise_scale or [])
    arrays.append([validation.emulated, validation.true] if validation else [])
    if hamiltonian and differences:
        factor = pack(hamiltonian.columns.T[None])
        several = slice(None if len(differences.peaks) > 1 else 0)
        factors = np.vstack([factor, pack(differences.columns[several].swapaxes(1, 2))])
        arrays += [
            [*hamiltonian[1:], *differences[3:], *inner.domain.chart[0]],
            factors,
            differences.points,
            differences.peaks[several],
        ]
    else:
        arrays += [[]] * 4
    if memory:
        arrays += [list(memory.boxes.encode()), memory.elements, memory.inputs, memory.marks, memory.peaks]
        arrays += [memory.searched, [memory.noise, memory.error, *memory.checksums], memory.loads]
    else:
        arrays += [[]] * 8
    for part in emulator.parts:
        own, anchors = part.to_arrays(), part.anchors
        room = np.clip(_SMALL_FIT - sum(array.size for array in own), *_MOST_OUTPUTS)
        outputs = [a.outputs for a in anchors] if len(anchors) * part.size <= room else []
        arrays += [[KINDS.index(type(part)), part.size, len(own)], [a.x for a in anchors]]
        arrays += [[a.others for a in anchors], outputs, *own]
    return np.concatenate([[_MARK], *map(_flat, arrays)])


def unflatten(vector: np.ndarray, oracle: BlockOracle, start: np.ndarray) -> Emulator:
    """That takes a call at the chain's point."""
    first, stored = oracle.begin(start), _Stored.of(vector)
    if len(noise := stored.noise_scale):
        oracle.noise_scale = NoiseScale(int(noise[0]), *noise[1:].tolist())
    parts = tuple(_surrogate(part, oracle, first) for part in stored.parts)
    return Emulator(parts, oracle.script, oracle.noise_scale, *stored.figures)


def moves_of(vector: np.ndarray, kernel: Metropolis) -> tuple[Metropolis, int]:
    """The kernel that makes the proposals, as the state vector holds it, and the moves in a draw."""
    stored = _Stored.of(vector)
    figures, factors, points, peaks = stored.proposals
    if figures.size:
        step, steps, share, least, own_share, *chart = figures[0].tolist()
        kernel = replace(kernel, domain=kernel.domain.about(np.array([chart])))
        columns = np.ascontiguousarray(unpack(factors).swapaxes(1, 2))
        differences = Differences(points, peaks, columns[1:], least, own_share)
        kernel = replace(
            kernel, hamiltonian=Hamiltonian(columns[0], step, int(steps), share), differences=differences
        )
    return replace(kernel, iterations=stored.iterations), stored.moves


def calls_for(vector: np.ndarray) -> int:
    """The evaluations that `unflatten` makes."""
    return 1 + sum(len(part.x) for part in _Stored.of(vector).parts if not part.outputs.size)


def _surrogate(part: _Part, oracle: BlockOracle, first: Call) -> Surrogate:
    if part.size != first.size or part.others.shape[1] != len(first.others):
        raise Unsuited(_OTHERS)
    if part.outputs.size:
        anchors = [Call(*each, np.nan) for each in zip(part.x, part.others, part.outputs, strict=True)]
    else:
        anchors = _called_again(oracle, part.x, part.others)
    if any(anchor.outputs is None for anchor in anchors):
        raise Unsuited(_OTHERS)
    return KINDS[part.kind].from_arrays(part.arrays, anchors)


def _called_again(oracle: BlockOracle, points: np.ndarray, others: np.ndarray) -> list[Call]:
    calls = []
    for same, rows in itertools.groupby(range(len(points)), lambda i: others[i].tolist()):
        with oracle.density.feeders.at(np.array(same)):
            calls += oracle.evaluate(points[list(rows)])
    return calls


def is_approximate(vector: np.ndarray) -> bool:
    return not _Stored.of(vector).moves


def held_out(vector: np.ndarray) -> np.ndarray:
    """The emulated log densities of an approximate run's validation, and then the true ones."""
    return _Stored.of(vector).held_out


def earlier(vector: np.ndarray) -> Earlier | None:
    stored = _Stored.of(vector)
    boxes, elements, inputs, marks, peaks, searched, figures, loads = stored.memory
    if not figures.size:
        return None
    (noise, error, *sums), first = figures[0].tolist(), stored.parts[0]
    names, checksums = bytes(boxes[0].astype(np.uint8)).decode(), list(map(int, sums))
    memory = Memory(
        names, elements[0].astype(np.intp), inputs, marks[0], noise, peaks, searched, error, checksums
    )
    if loads.size:
        return Earlier(memory, loads.astype(float), bool(first.arrays[2].size))
    (_, shift, _, is_log), (stretch, nodes, weights) = first.arrays[0][0].tolist(), first.arrays[6:9]
    loads = fitted_loads(nodes, stretch[0], weights[: len(first.x) - 1], shift)
    span = Span.of(first.outputs, bool(is_log)) if first.outputs.size else None
    return Earlier(memory, loads, bool(is_log), span)
