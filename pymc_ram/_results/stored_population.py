"""The annex that holds a population model's kernel, a `CorrectedScan`, with its subjects' emulators.

See docs/development/formats.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._kernels.population import CorrectedScan, Rates
from .._model.layout import Layout
from .._model.population.subjects import Subjects
from .._surrogate.design import quadratic_terms
from .._surrogate.member_fits import most_nodes
from .._surrogate.members import Emulators, Member
from .._surrogate.oracle import Call
from .._surrogate.protocol import Surrogate
from .._surrogate.reduction import MOST_LOADS
from .blocks import StoredBlock
from .codec import Tree
from .stored_emulator import KINDS, MOST_ROWS

_SUNDRY = 40  # numbers for each subject's names and shapes


def width(subjects: Subjects) -> int:
    """Return the length of the annex's pieces, such that the largest emulators fit in about `MOST_ROWS`."""
    features = max(map(len, subjects.inputs.chosen))
    loads, nodes = min(math.ceil(subjects.outputs / subjects.count), MOST_LOADS), most_nodes(features)
    places = 1.25 * nodes * features  # the nodes, and a quarter as many failures
    each = places + (nodes + quadratic_terms(features)) * loads + (features + 3) ** 2 + _SUNDRY
    numbers = (subjects.count + 1) * each + subjects.outputs * (2 + loads) + 2 * len(subjects.inputs.owner)
    return math.ceil(numbers / MOST_ROWS)


def annex_of(kernel: CorrectedScan) -> Tree:
    def part(surrogate: Surrogate) -> Tree:
        outputs = np.array([anchor.outputs for anchor in surrogate.anchors])
        return {"kind": type(surrogate).__name__, "outputs": outputs, "fit": surrogate.to_arrays()}

    if emulators := kernel.emulators:
        members = [each._asdict() | {"surrogate": part(each.surrogate)} for each in emulators.members]
        emulators = emulators._asdict() | {"members": members}
    return vars(kernel) | {"emulators": emulators}


def scan_of(annex: Tree) -> CorrectedScan:
    def surrogate(part: Tree) -> Surrogate:
        anchors = [Call(row[:0], row[:0], row, np.nan) for row in part["outputs"]]
        return KINDS[part["kind"]].from_arrays(part["fit"], anchors)

    if emulators := annex["emulators"]:
        members = [
            Member(**each | {"surrogate": surrogate(each["surrogate"])}) for each in emulators["members"]
        ]
        emulators = Emulators(**emulators | {"members": members})
    rates, free = Rates(*annex["rates"]), tuple(annex["free"])
    return CorrectedScan(emulators, rates, free, annex["peak_inputs"], annex["stand_in"])


def emulators_in(blocks: Sequence[StoredBlock]) -> tuple[Layout, Emulators] | None:
    """Return the layout and the subjects' emulators of the first block and chain that hold them in full."""
    for saved in (saved for block in blocks for saved in block.states):
        if (annex := saved.annexes["subjects"].content) and (found := scan_of(annex).emulators):
            return saved.header.layout, found
    return None
