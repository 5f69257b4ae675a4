"""Radial basis functions for each subject, evaluated in one callback. `fit` finds their weights.

For each subject, with logarithms taken of the inputs that `is_log` marks:

    z       = matrix (inputs - centre), pulled back onto the ellipsoid of `reach` if it lies outside
    loads   = weights [ (shift + |z - node|^2)^(5/2) for each node, then 1, z_i and z_i z_j ]
    outputs = offset + basis loads, or the exponentials of those
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numba import native
from ..._numba.jit import piece
from ..._numba.routines import Bound, callback
from ..radial.surrogate import FAR_PENALTY, dot, fill_factors, least, near_failure


class Emulators(NamedTuple):
    """The arrays of all subjects' emulators, as the module's formula names them.

    The fields from `inputs` to `reach` are by subject, and are padded to the largest. One extra subject at
    the end has the outputs that belong to none. The fields from `owner` on are by output.
    """

    is_log: np.ndarray  # by input
    inputs: np.ndarray  # the indices of the inputs that the subject reads
    centre: np.ndarray
    matrix: np.ndarray
    nodes: np.ndarray  # by feature and node. The nodes are followed by the points where the solver failed
    weights: np.ndarray  # by load
    counts: np.ndarray  # the numbers of its nodes, of its nodes and failures together, and of its loads
    shift: np.ndarray
    reach: np.ndarray  # by feature
    owner: np.ndarray  # the subject that the output belongs to
    offset: np.ndarray
    basis: np.ndarray
    is_exponential: np.ndarray

    def spreads(self) -> np.ndarray:
        """By input: the width of the fitted region, on the log scale where `is_log` says so."""
        steepest = np.zeros(len(self.is_log))
        np.maximum.at(steepest, self.inputs, np.abs(self.matrix).max(axis=1, initial=0.0))
        return np.divide(1.0, steepest, out=np.zeros_like(steepest), where=steepest > 0)

    def answer(self) -> Bound:
        """A callback that reads the solver's inputs, and fills its outputs and each subject's penalty.

        The penalties follow the outputs, as terms to add to the log density.
        """
        subjects, features, nodes = self.nodes.shape
        scratch = map(np.zeros, (len(self.is_log), features, nodes, self.weights.shape[2]))
        return _emulate.bind(
            self, _SubjectScratch._make([*scratch, np.zeros((subjects, self.basis.shape[1]))])
        )


class _SubjectScratch(NamedTuple):
    """The working arrays of the compiled callback."""

    raw: np.ndarray
    z: np.ndarray
    distances: np.ndarray
    factors: np.ndarray
    loads: np.ndarray


def compile_early() -> None:
    """Compile the callback before its first use, by binding it to dummy arrays of the right types."""
    indices, vector, matrix, cube = np.zeros(1, np.intp), np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1, 1))
    by_subject = indices[None], matrix, cube, cube, cube, indices[None], vector, matrix
    Emulators(indices, *by_subject, indices, vector, matrix, indices).answer()


@callback
def _emulate(inputs: int, results: int, e: Emulators, scratch: _SubjectScratch) -> None:
    given, out = native.vector(inputs, len(e.is_log)), native.vector(results, len(e.owner) + len(e.shift))
    for i in range(len(given)):
        scratch.raw[i] = math.log(given[i]) if e.is_log[i] else given[i]
    for g in range(len(e.shift)):
        loss = _place(e, g, scratch)
        out[len(e.owner) + g] = -loss - _find_loads(e, g, scratch)
    for j in range(len(e.owner)):
        value = e.offset[j] + dot(e.basis[j], scratch.loads[e.owner[j]])
        out[j] = math.exp(value) if e.is_exponential[j] else value


@piece
def _place(e: Emulators, g: int, scratch: _SubjectScratch) -> float:
    """Fill subject g's z. Return the penalty in nats for lying out of reach, where a fit invents modes."""
    z, square = scratch.z, 0.0
    for j in range(len(z)):
        total = 0.0
        for i in range(e.inputs.shape[1]):
            if e.matrix[g, j, i] != 0.0:  # the padding may point at a NaN
                total += e.matrix[g, j, i] * (scratch.raw[e.inputs[g, i]] - e.centre[g, i])
        z[j], share = total, total / e.reach[g, j]
        square += share * share
    excess = math.sqrt(square)
    if excess <= 1.0:
        return 0.0
    for j in range(len(z)):
        z[j] /= excess
    return FAR_PENALTY * (excess - 1.0) ** 2


@piece
def _find_loads(e: Emulators, g: int, scratch: _SubjectScratch) -> float:
    """Fill subject g's loads. Return the penalty in nats for lying near a failure."""
    z, count, distances = scratch.z, e.counts[g, 0], scratch.distances[: e.counts[g, 1]]
    factors = scratch.factors[: count + (len(z) + 1) * (len(z) + 2) // 2]
    for i in range(len(distances)):
        distances[i] = 0.0
    for j in range(len(z)):
        own, row = z[j], e.nodes[g, j]
        for i in range(len(distances)):
            distances[i] += (row[i] - own) ** 2
    fill_factors(z, distances[:count], e.shift[g], factors)
    for k in range(e.counts[g, 2]):
        scratch.loads[g, k] = dot(factors, e.weights[g, k])
    return near_failure(least(distances[:count]), least(distances[count:])) if len(distances) > count else 0.0
