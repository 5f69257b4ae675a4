"""The annex that holds an emulator and the moves that use it. See docs/development/formats.md."""

import itertools
import math
from dataclasses import replace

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
from .._surrogate.oracle import Call, Unsuited, arguments_of
from .._surrogate.protocol import Surrogate
from .._surrogate.radial.regression import fitted_loads
from .._surrogate.radial.regressor import MOST_FEATURES, MOST_NODES
from .._surrogate.radial.surrogate import RadialSurrogate
from .._surrogate.reduction import MOST_LOADS, Span
from .codec import Tree, encode, pack, unpack

MOST_ROWS = 499  # the draws that the largest emulator is spread over: a prime that fits in a run of 500
KINDS: dict[str, type[Surrogate]] = {kind.__name__: kind for kind in (RadialSurrogate, NetworkSurrogate)}
"""The surrogates that can be read, by the names under which they are stored."""

_MAP_AND_REST = 20  # numbers for each pair of features, in the transport map and the whitening
_OTHERS = "its black boxes are not those of the saved run"
# A surrogate's anchors are the calls whose outputs span its predictions. If those outputs are too many to
# store, `resume` and a refit make the calls again.
_MOST_OUTPUTS = (4000, 16_000)  # the most numbers of anchor outputs: beside any fit, and a small one
_SMALL_FIT = 60_000  # numbers that a fit and its anchors' outputs share, within `_MOST_OUTPUTS`
_SUNDRY = 2000  # numbers for the names, other modes and a validation
_MANY_DIMENSIONS = 128  # the dimension above which a network's kernel needs extra room
_FOR_A_PAIR = 3  # extra numbers for each pair of dimensions beyond `_MANY_DIMENSIONS`


def width(d: int) -> int:
    """Return the length of the annex's pieces, such that the largest emulator fits in `MOST_ROWS`.

    The largest is one of radial basis functions, unless the dimension is very high.
    """
    features = MOST_FEATURES if d > MOST_FEATURES else min(2 * d, MOST_FEATURES)  # other blocks may feed it
    own = min(d, MOST_FEATURES)  # an emulator that other blocks feed stores no memory of calls
    fit = MOST_NODES * max(features, 2 * own + 2) + (MOST_NODES + quadratic_terms(features)) * (
        MOST_LOADS + 1
    )
    anchors = (MOST_LOADS + 1) * (d + features) + _MOST_OUTPUTS[0]
    kernel = _FOR_A_PAIR * max(d**2 - _MANY_DIMENSIONS**2, 0)
    numbers = fit + anchors + _MAP_AND_REST * features**2 + _SUNDRY + kernel
    return math.ceil(numbers / MOST_ROWS)


def annex_of(emulator: Emulator, moves: int, inner: Metropolis, report: Report) -> Tree:
    """Return the annex as a tree.

    The kernel `inner` runs on the emulator, and proposes `moves` moves in a draw, which true calls correct.
    `moves` is 0 for an approximate kernel.
    """
    validation, figures = report.validation, ("usual_error", *("level", "noise") * bool(emulator.noise))
    return {
        "moves": moves,
        "iterations": inner.iterations,
        "figures": {name: getattr(emulator, name) for name in figures},
        "noise_scale": emulator.noise_scale,
        "held_out": np.array([validation.emulated, validation.true] if validation else []),
        "proposals": _proposals(inner),
        "memory": report.memory and report.memory._asdict(),
        "parts": list(map(_part, emulator.parts)),
    }


def _proposals(inner: Metropolis) -> Tree | None:
    """Return the moves that use the emulator's gradient, if any. A lone peak needs no factor of its own."""
    if not ((hamiltonian := inner.hamiltonian) and (differences := inner.differences)):
        return None
    several = slice(None if len(differences.peaks) > 1 else 0)
    own = {"peaks": differences.peaks[several], "columns": pack(differences.columns[several].swapaxes(1, 2))}
    return {
        "chart": inner.domain.chart[:1],
        "hamiltonian": hamiltonian._asdict() | {"columns": pack(hamiltonian.columns.T[None])},
        "differences": differences._asdict() | own,
    }


def _part(surrogate: Surrogate) -> Tree:
    """Return one mode's surrogate as a tree, with the calls that span its outputs."""
    fit, anchors = surrogate.to_arrays(), surrogate.anchors
    room = np.clip(_SMALL_FIT - len(encode(fit)), *_MOST_OUTPUTS)
    outputs = [anchor.outputs for anchor in anchors] if len(anchors) * surrogate.size <= room else []
    x, others = arguments_of(anchors)
    kind, size = type(surrogate).__name__, surrogate.size
    return {"kind": kind, "size": size, "x": x, "others": others, "outputs": np.array(outputs), "fit": fit}


def emulator_of(annex: Tree, oracle: BlockOracle, start: np.ndarray) -> Emulator:
    """Rebuild the stored emulator. That takes an evaluation at `start`, and perhaps more: see `calls_for`."""
    first = oracle.begin(start)
    if noise := annex["noise_scale"]:
        oracle.noise_scale = NoiseScale(int(noise[0]), *noise[1:])
    parts = tuple(_surrogate(part, oracle, first) for part in annex["parts"])
    return Emulator(parts, oracle.script, oracle.noise_scale, **annex["figures"])


def inner_of(annex: Tree, kernel: Metropolis) -> Metropolis:
    """Rebuild the kernel that runs on the emulator, from the annex and the `kernel` that the state holds."""

    def with_columns(given: Tree, members: slice | int) -> Tree:
        return given | {"columns": np.ascontiguousarray(unpack(given["columns"]).swapaxes(1, 2)[members])}

    if moves := annex["proposals"]:
        kernel = replace(
            kernel,
            domain=kernel.domain.about(moves["chart"]),
            hamiltonian=Hamiltonian(**with_columns(moves["hamiltonian"], 0)),
            differences=Differences(**with_columns(moves["differences"], slice(None))),
        )
    return replace(kernel, iterations=annex["iterations"])


def calls_for(annex: Tree) -> int:
    """Return the number of true evaluations that `emulator_of` makes."""
    return 1 + sum(len(part["x"]) for part in annex["parts"] if not part["outputs"].size)


def _surrogate(part: Tree, oracle: BlockOracle, first: Call) -> Surrogate:
    x, others, outputs = part["x"], part["others"], part["outputs"]
    if part["size"] != first.size or others.shape[1] != len(first.others):
        raise Unsuited(_OTHERS)
    if outputs.size:
        anchors = [Call(*each, np.nan) for each in zip(x, others, outputs, strict=True)]
    else:
        anchors = _called_again(oracle, x, others)
    if any(anchor.outputs is None for anchor in anchors):
        raise Unsuited(_OTHERS)
    return KINDS[part["kind"]].from_arrays(part["fit"], anchors)


def _called_again(oracle: BlockOracle, points: np.ndarray, others: np.ndarray) -> list[Call]:
    calls = []
    for same, rows in itertools.groupby(range(len(points)), lambda i: others[i].tolist()):
        with oracle.density.feeders.at(np.array(same)):
            calls += oracle.evaluate(points[list(rows)])
    return calls


def is_approximate(annex: Tree | None) -> bool:
    return bool(annex and not annex["moves"])


def earlier(annex: Tree) -> Earlier | None:
    """Return the calls that the annex remembers for a refit, if it has any."""
    if not annex["memory"]:
        return None
    memory, first = Memory(**annex["memory"]), annex["parts"][0]
    if memory.loads.size:
        return Earlier(memory, memory.loads.astype(float), first["fit"]["is_log"])
    fit, count = first["fit"], len(first["x"]) - 1
    loads = fitted_loads(fit["nodes"], fit["stretch"], fit["weights"][:count], fit["shift"])
    span = Span.of(first["outputs"], fit["is_log"]) if first["outputs"].size else None
    return Earlier(memory, loads, fit["is_log"], span)
