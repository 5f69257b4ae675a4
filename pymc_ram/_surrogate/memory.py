"""What a run keeps of its solver's calls, and how a later run with another model uses them.

The later model may have other priors, and so other coordinates. So a call is remembered by the solver's own
inputs, and the point that gives those is found again. Its outputs are remembered by the emulator's loads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from .._algebra import algebra
from .fit import EmulatorFit
from .oracle import Call, Oracle
from .reduction import take_logs
from .regression import fitted_loads

MOST_PEAKS = 8
_UNTRIED, _COVERED = 1, 0.85  # the most extreme draws on each side, which say little; and a share of new ones
_SAME = 0.01  # of the marks' spread: a smaller change of the solver does no harm
_NEWTON_STEPS, _DIFFERENCE = 60, 1e-6
_SOLVED, _NEAR = 1e-11, 1e-5  # of each input's spread: where Newton's method stops, and what will do
_LONGEST = 1.0  # of its steps in a logarithm


class Useless(Exception):
    """Says why the earlier calls cannot serve."""


class Memory(NamedTuple):
    boxes: str  # their names and shapes
    elements: np.ndarray  # of the boxes' inputs, laid end to end: enough to tell the calls apart
    inputs: np.ndarray  # by node of the emulator, and element
    marks: np.ndarray  # by node: one number made of its outputs, which shows whether the solver has changed
    noise: float  # by which a mark may change all the same
    peaks: np.ndarray  # the inputs at the other modes that were found
    searched: np.ndarray  # the lowest and the highest inputs from which modes were sought, or nothing
    error: float  # at which training ended
    calls: int  # that the first tuning made, and all that have built on it


class Earlier(NamedTuple):
    memory: Memory
    loads: np.ndarray  # by node
    is_log: bool


def _marks(outputs: np.ndarray) -> np.ndarray:
    return np.asarray(outputs @ np.cos(np.arange(outputs.shape[-1]) ** 2.0))


def remember(
    oracle: Oracle,
    fit: EmulatorFit,
    peaks: Sequence[np.ndarray],
    searched: np.ndarray,
    error: float,
    calls: int,
) -> Memory:
    """`searched` are draws of the prior."""
    e, first, x = fit.emulator, fit.nodes[0].outputs, np.array([call.x for call in fit.nodes])
    assert first is not None
    inputs = oracle.inputs(np.vstack([x, *peaks[:MOST_PEAKS]]), first)
    with algebra():
        spread = np.nan_to_num(
            (inputs[: len(x)] - inputs[0]) / inputs[: len(x)].std(axis=0), posinf=0, neginf=0
        )
        varying = np.flatnonzero(spread.any(axis=0))
        order = qr(spread[:, varying], mode="r", pivoting=True)[1]
        elements = np.sort(varying[order[: len(e.nodes) + bool(oracle.noise_scale)]])
        marks = _marks(np.array([call.outputs for call in fit.nodes]))
        smoothed = _marks(
            fit.span.outputs(fitted_loads(e.nodes, e.stretch, e.weights[: len(e.basis)], e.shift))
        )
    noise = max(_SAME * marks.std(), 3 * np.median(np.abs(marks - smoothed)))
    own, others = np.split(inputs[:, elements], [len(x)])
    tried = np.sort(oracle.inputs(searched, first)[:, elements], axis=0)
    ends = tried[[_UNTRIED, -1 - _UNTRIED]] if len(tried) else tried
    return Memory(oracle.boxes, elements, own, marks, float(noise), others, ends, error, calls)


def covers(oracle: Oracle, start: Call, prior_draws: np.ndarray, memory: Memory) -> bool:
    """Whether the earlier search for modes has tried most of each input's new prior."""
    if not memory.searched.size:
        return False
    assert start.outputs is not None
    inputs, (low, high) = oracle.inputs(prior_draws, start.outputs)[:, memory.elements], memory.searched
    return bool(((inputs >= low) & (inputs <= high)).mean(axis=0).min() >= _COVERED)


def recall(
    oracle: Oracle, start: Call, inputs: np.ndarray, earlier: Earlier
) -> tuple[list[Call], np.ndarray]:
    """Return the earlier calls that this model can make, and the points of the other modes.

    `inputs` are the coordinates that feed the boxes. The rest are the start's. A few calls are made again,
    which give the outputs that go with any loads, and show whether the solver is the same.
    """
    memory = earlier.memory
    if memory.boxes != oracle.boxes:
        raise ValueError(f"The run in `emulate` called {memory.boxes}, and this model calls {oracle.boxes}.")
    located = _located(oracle, start, inputs, memory)
    x, peaks = np.split(located, [len(memory.inputs)])
    usable = np.flatnonzero(np.isfinite(x).all(axis=1))
    terms = np.c_[np.ones(len(usable)), earlier.loads[usable]]
    if len(usable) <= terms.shape[1]:
        raise Useless("this model's priors rule out nearly all of their inputs")
    with algebra():
        spanning = qr(np.linalg.qr(terms)[0].T, mode="r", pivoting=True)[1][: terms.shape[1]]
    again = oracle.evaluate(x[usable[spanning]], is_venture=True)
    if any(call.outputs is None for call in again):
        raise Useless("the solver now fails at inputs where it did not, so it has changed")
    outputs = np.array([call.outputs for call in again])
    with algebra():
        if np.median(np.abs(_marks(outputs) - memory.marks[usable[spanning]])) > memory.noise:
            raise Useless("the solver now gives other results for the same inputs, so it has changed")
        logs = np.flatnonzero((outputs > 0).all(axis=0) & earlier.is_log)
        outputs = terms @ np.linalg.lstsq(terms[spanning], take_logs(outputs, logs))[0]
        outputs[:, logs] = np.exp(outputs[:, logs])
    found = zip(x[usable], outputs, oracle.replay(x[usable], outputs).tolist(), strict=True)
    calls = [Call(point, start.others, row, lp) for point, row, lp in found if np.isfinite(row).all()]
    return calls, peaks[np.isfinite(peaks).all(axis=1)]


def _located(oracle: Oracle, start: Call, inputs: np.ndarray, memory: Memory) -> np.ndarray:
    """The points that give the remembered inputs, or NaN. The first is the start for all others."""
    wanted, spread = np.vstack([memory.inputs, memory.peaks]), memory.inputs.std(axis=0)

    def residuals(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        assert start.outputs is not None
        return np.asarray((oracle.inputs(points, start.outputs)[:, memory.elements] - wanted[rows]) / spread)

    def solved(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        x, left = np.tile(x, (len(rows), 1)), np.arange(len(rows))
        for _ in range(_NEWTON_STEPS):
            here = residuals(x[left], rows[left])
            is_open = np.abs(here).max(axis=1) > _SOLVED
            if not len(left := left[is_open]):
                break
            here, lengths = here[is_open], _DIFFERENCE * np.maximum(np.abs(x[left]), 1.0)
            slopes = [
                (residuals(x[left] + lengths * (np.arange(x.shape[1]) == i), rows[left]) - here)
                / lengths[:, [i]]
                for i in inputs
            ]
            steps = -(np.linalg.pinv(np.nan_to_num(np.stack(slopes, axis=2))) @ here[..., None])[..., 0]
            steps = np.where(oracle.is_log[inputs], steps.clip(-_LONGEST, _LONGEST), steps)
            x[np.ix_(left, inputs)] += steps
            if not len(left := left[np.abs(steps / lengths[:, inputs]).max(axis=1) > _DIFFERENCE]):
                break
        return np.where(np.abs(residuals(x, rows)).max(axis=1, keepdims=True) < _NEAR, x, np.nan)

    with algebra():
        first = solved(start.x, np.zeros(1, int))[0]
        return solved(first if np.isfinite(first).all() else start.x, np.arange(len(wanted)))
