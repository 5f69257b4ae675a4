"""The annex that holds a population model's kernel, a `CorrectedScan`, with its subjects' emulators.

See docs/development/formats.md.
"""

import math
from collections.abc import Sequence

from .._kernels.population import CorrectedScan, Rates
from .._model.layout import Layout
from .._model.population.subjects import Subjects
from .._surrogate.design import quadratic_terms
from .._surrogate.subjects.emulator import Emulators
from .._surrogate.subjects.fit import MOST_FEATURES, MOST_LOADS, most_nodes
from .blocks import StoredBlock
from .codec import Tree
from .stored_emulator import MOST_ROWS

_SUNDRY = 200  # numbers for the names, the rates and the free blocks


def width(subjects: Subjects) -> int:
    """Return the length of the annex's pieces, such that the largest emulators fit in about `MOST_ROWS`."""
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
    return math.ceil(
        (count * each + subjects.outputs * (3 + loads) + len(inputs.owner) + _SUNDRY) / MOST_ROWS
    )


def annex_of(kernel: CorrectedScan) -> Tree:
    return vars(kernel) | {"emulators": kernel.emulators and kernel.emulators._asdict()}


def scan_of(annex: Tree) -> CorrectedScan:
    emulators, moves = annex["emulators"] and Emulators(**annex["emulators"]), Rates(*annex["rates"])
    return CorrectedScan(emulators, moves, tuple(annex["free"]), annex["peak_inputs"], annex["stand_in"])


def emulators_in(blocks: Sequence[StoredBlock]) -> tuple[Layout, Emulators] | None:
    """Return the layout and the subjects' emulators of the first block and chain that hold them in full."""
    for saved in (saved for block in blocks for saved in block.states):
        if (annex := saved.annexes["subjects"].content) and (found := scan_of(annex).emulators):
            return saved.header.layout, found
    return None
