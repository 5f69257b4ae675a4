"""A corrected scan as one vector, for an annex of a stored row. See docs/development/formats.md."""

import math
from collections.abc import Sequence

import numpy as np

from .._kernels.population import CorrectedScan, Rates
from .._model.layout import Layout
from .._model.population.subjects import Subjects
from .._surrogate.design import quadratic_terms
from .._surrogate.subjects.emulator import Emulators
from .._surrogate.subjects.fit import MOST_FEATURES, MOST_LOADS, most_nodes
from .blocks import StoredBlock
from .stored_emulator import MOST_ROWS

_INTEGERS = {"is_log", "inputs", "counts", "owner", "is_exponential"}
_SUNDRY = 200  # numbers for the shapes, the rates and the free blocks


def width(subjects: Subjects, rows: int = MOST_ROWS) -> int:
    """The numbers that each row carries, so that the largest emulators fit in about so many rows."""
    inputs, count, features = (
        subjects.inputs,
        subjects.count + 1,
        min(subjects.inputs.features, MOST_FEATURES),
    )
    loads, nodes = min(math.ceil(subjects.outputs / subjects.count), MOST_LOADS), most_nodes(features)
    read = max(len(inputs.read_by(g)) for g in range(subjects.count))
    each = (
        read * (2 + features)
        + nodes * features
        + (nodes + quadratic_terms(features)) * loads
        + (features + 1) ** 2
        + 3
    )
    return math.ceil((count * each + subjects.outputs * (3 + loads) + len(inputs.owner) + _SUNDRY) / rows)


def flatten(kernel: CorrectedScan) -> np.ndarray:
    """Each array comes after its number of axes and its lengths."""
    emulators = kernel.emulators or [()] * len(Emulators._fields)
    last = [kernel.peak_inputs, kernel.stand_in] if len(kernel.peak_inputs) + len(kernel.stand_in) else []
    arrays = map(np.asarray, (kernel.rates, kernel.free, *emulators, *last))
    return np.concatenate(
        [each for a in arrays for each in (a.ndim, a.shape, a)], axis=None, dtype=np.float64
    )


def unflatten(vector: np.ndarray) -> CorrectedScan:
    arrays, at = [], 0
    vector = np.r_[
        vector, np.zeros(4)
    ]  # the last two arrays may be left out. Zeros read as ones with no axes
    for name in ("rates", "free", *Emulators._fields, "peak_inputs", "stand_in"):
        shape = tuple(map(int, vector[at + 1 : at + 1 + int(vector[at])]))
        start = at + 1 + len(shape)
        at = start + math.prod(shape)
        arrays.append(vector[start:at].reshape(shape).astype(np.intp if name in _INTEGERS else np.float64))
    rates, free, *parts, peak_inputs, stand_in = arrays
    emulators = Emulators(*parts) if len(parts[0]) else None
    if emulators and emulators.reach.ndim == 1:  # format 8 had a ball
        emulators = emulators._replace(reach=np.outer(emulators.reach, np.ones(emulators.nodes.shape[1])))
    return CorrectedScan(
        emulators,
        Rates(*rates.tolist()),
        tuple(map(int, free)),
        *(each if each.ndim else np.zeros(0) for each in (peak_inputs, stand_in)),
    )


def emulators_in(blocks: Sequence[StoredBlock]) -> tuple[Layout, Emulators] | None:
    """The first that a chain holds whole, and the layout of its block."""
    for saved in (saved for block in blocks for saved in block.states):
        if (vector := saved.annexes["subjects"].content) is not None and (
            found := unflatten(vector).emulators
        ):
            return saved.header.layout, found
    return None
