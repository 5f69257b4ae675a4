"""What a run keeps of its solver's calls, and how a later run with another model uses them.

The later model may have other priors, and so other coordinates. So a call is remembered by the solver's own
inputs, and the point that gives those is found again. The call's outputs are remembered as the emulator's
loads.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from .._algebra import algebra
from .design import spaced
from .network.surrogate import NetworkSurrogate
from .oracle import Call, Oracle
from .protocol import Surrogate
from .radial.regressor import MOST_NODES
from .reduction import Span, take_logs

MOST_PEAKS = 8  # the most peaks of other modes that are remembered
DISTANT = 6  # the number of calls far from the posterior that are remembered
_MOST_NUMBERS = 50_000  # the size allowed for the remembered inputs and loads of a network's calls
_UNTRIED = 1  # extreme prior draws on each side that do not count toward the searched range
_MOST_NEW = 0.15  # the largest share of an input's prior outside the searched range, if a search is reused
_DRAWS = 80  # prior draws in a usual search. The new part of a prior gets its share of them
_CHECKS = 5  # calls that are repeated, if they need only show that the solver is unchanged
_ALIKE = 0.05  # standard deviations by which a stored output may be off, since the emulator smooths it
_SAME = 0.01  # standard deviations of the marks: a smaller change of the solver does no harm
_NEWTON_STEPS = 60  # the most iterations in the search for the point that gives remembered inputs
_DIFFERENCE = 1e-6  # the relative step of the finite differences in Newton's method
_SOLVED = 1e-11  # the residual at which Newton's method stops, in standard deviations of each input
_NEAR = 1e-5  # a difference in an input that counts as none, relative to the input's spread
_LONGEST = 1.0  # the longest Newton step in a coordinate that is a logarithm


class Useless(Exception):
    """Raised if an earlier run's calls cannot be reused. The message says why."""


class Searched(NamedTuple):
    """What a search for modes has seen."""

    peaks: list[np.ndarray]  # of the other modes, the highest first
    prior_draws: np.ndarray  # where it began. Empty if the search was too short to cover the prior
    distant: list[Call]  # a few calls far from the posterior


class Memory(NamedTuple):
    """What a saved run holds of its solver's calls, so that a later run can reuse them.

    The remembered calls are the emulator's nodes, and then the distant calls. A call's *mark* is a fixed
    linear combination of its outputs, which shows whether the solver has changed.
    """

    boxes: str  # the black boxes' names and shapes
    elements: np.ndarray  # indices into the boxes' flattened arguments: enough to tell the calls apart
    inputs: np.ndarray  # by call: the values of those elements
    marks: np.ndarray  # by call
    noise: float  # by how much a mark may change although the solver has not
    peaks: np.ndarray  # the inputs at the other modes that were found
    searched: np.ndarray  # the lowest and the highest inputs from which modes were sought, or nothing
    error: float  # nats: the emulator's error when training ended
    checksums: list[int]  # as `Oracle.checksums` gave them
    loads: np.ndarray = np.zeros((0, 0))  # by node. Empty if the surrogate itself holds them


class Recalled(NamedTuple):
    """An earlier run's calls and peaks, in the coordinates of the present model."""

    calls: list[Call]
    peaks: np.ndarray
    distant: list[Call]
    is_same_afar: bool  # whether the solver still gives the same results at the distant calls


class Earlier(NamedTuple):
    """An earlier run's `Memory`, with what is needed to rebuild the outputs at its nodes."""

    memory: Memory
    loads: np.ndarray  # by node
    is_log: bool  # whether positive outputs were emulated as logarithms
    span: Span | None = None  # turns loads into outputs. None if the saved run had no room for it


def _marks(outputs: np.ndarray) -> np.ndarray:
    return np.asarray(outputs @ np.cos(np.arange(outputs.shape[-1]) ** 2.0))


def remember(oracle: Oracle, surrogate: Surrogate, features: int, searched: Searched, error: float) -> Memory:
    """Build a run's `Memory`. `features` is the number of coordinates that the solver depends on.

    Radial basis functions hold their nodes' loads already. A network does not, so some are stored here.
    """
    nodes, loads = list(surrogate.nodes), np.zeros((0, 0), np.float32)
    if isinstance(surrogate, NetworkSurrogate):
        offset, basis, logs = surrogate.span
        nodes = nodes[: max(min(_MOST_NUMBERS // (features + len(basis) // 2), MOST_NODES), 2 * len(basis))]
        with algebra():
            width = np.abs(basis).max(axis=0, initial=1e-300)
            outputs = (take_logs(np.array([call.outputs for call in nodes]), logs) - offset) / width
            loads = np.linalg.lstsq((basis / width).T, outputs.T)[0].T.astype(np.float32)
    first, calls = nodes[0].outputs, nodes + searched.distant
    assert first is not None
    inputs = oracle.inputs(np.array([call.x for call in calls] + searched.peaks[:MOST_PEAKS]), first)
    with algebra():
        near = inputs[: len(nodes)]
        spread = np.nan_to_num((near - near[0]) / near.std(axis=0), posinf=0, neginf=0)
        varying = np.flatnonzero(spread.any(axis=0))
        order = qr(spread[:, varying], mode="r", pivoting=True)[1]
        elements = np.sort(varying[order[:features]])
        marks = _marks(np.array([call.outputs for call in calls]))
        smoothed = _marks(surrogate.predict(np.array([call.x for call in nodes]), np.zeros((len(nodes), 0))))
    noise = max(_SAME * marks[: len(near)].std(), 3 * np.median(np.abs(marks[: len(near)] - smoothed)))
    noise = _SAME * marks[: len(near)].std() if loads.size else noise
    own, peaks = np.split(inputs[:, elements], [len(calls)])
    tried = np.sort(oracle.inputs(searched.prior_draws, first)[:, elements], axis=0)
    ends = tried[[_UNTRIED, -1 - _UNTRIED]] if len(tried) else tried
    return Memory(
        oracle.boxes, elements, own, marks, float(noise), peaks, ends, error, oracle.checksums, loads
    )


def distant(calls: list[Call], top: Call) -> list[Call]:
    """Pick a few of the calls that lie far from the best one, `top`, and from each other."""
    x = np.array([call.x for call in (top, *calls)])
    with algebra():
        places = x / (x.std(axis=0) + 1e-300)
        picks = spaced(places, np.ones(len(x)), places[:1], DISTANT)
    return [calls[i - 1] for i in picks]


def unsearched(oracle: Oracle, start: Call, prior_draws: np.ndarray, memory: Memory) -> np.ndarray | None:
    """Pick prior draws that lie outside the range in which the earlier run looked for modes.

    Return None if the search must be made anew: none was stored, the data have changed, a constraint is gone,
    or too much of the prior is new.
    """
    (data, *constraints), now = memory.checksums, oracle.checksums
    if not (memory.searched.size and data == now[0] and set(constraints) <= set(now[1:])):
        return None
    assert start.outputs is not None
    inputs, (low, high) = oracle.inputs(prior_draws, start.outputs)[:, memory.elements], memory.searched
    with algebra():
        excess = np.maximum(low - inputs, inputs - high) / (high - low)
    shares = np.mean(~(excess < _NEAR), axis=0)
    if shares.max() > _MOST_NEW:
        return None
    count = round(_DRAWS * np.maximum(shares - 2 * _UNTRIED / len(inputs), 0.0).sum())
    farthest = np.argsort(-excess.max(axis=1), kind="stable")[: (excess >= _NEAR).any(axis=1).sum()]
    return np.asarray(prior_draws[farthest[np.linspace(0, len(farthest), count, endpoint=False).astype(int)]])


def recall(oracle: Oracle, start: Call, inputs: np.ndarray, earlier: Earlier) -> Recalled:
    """Return the earlier run's calls whose inputs this model can produce.

    `inputs` are the coordinates that feed the boxes. The other coordinates are taken from `start`. A few
    calls are repeated, to check that the solver is unchanged. If the earlier run's span is missing or no
    longer fits, enough calls are repeated to rebuild it.
    """
    memory = earlier.memory
    if memory.boxes != oracle.boxes:
        raise ValueError(f"The run in `emulate` called {memory.boxes}, and this model calls {oracle.boxes}.")
    located = _located(oracle, start, inputs, earlier)
    x, peaks = np.split(located, [len(memory.inputs)])
    found = np.flatnonzero(np.isfinite(x).all(axis=1))
    usable, far = found[found < len(earlier.loads)], found[found >= len(earlier.loads)]
    terms = np.c_[np.ones(len(usable)), earlier.loads[usable]]
    if len(usable) <= terms.shape[1]:
        raise Useless("this model's priors rule out nearly all of their inputs")
    with algebra():
        spanning = qr(np.linalg.qr(terms)[0].T, mode="r", pivoting=True)[1][: terms.shape[1]]
        stored = earlier.span.outputs(earlier.loads[usable]) if earlier.span else None
    again: list[Call] = []
    if stored is not None:
        again = oracle.evaluate(x[usable[spanning[:_CHECKS]]], is_venture=True)
        stored = stored if _agree(again, stored, spanning[:_CHECKS]) else None
    spanning = spanning if stored is None else spanning[:_CHECKS]
    made = again + oracle.evaluate(x[np.r_[usable[spanning[len(again) :]], far]], is_venture=True)
    again, afar = made[: len(spanning)], [c for c in made[len(spanning) :] if c.outputs is not None]
    if any(call.outputs is None for call in again):
        raise Useless("the solver now fails at inputs where it did not, so it has changed")
    outputs = np.array([call.outputs for call in again])
    with algebra():
        if np.median(np.abs(_marks(outputs) - memory.marks[usable[spanning]])) > memory.noise:
            raise Useless("the solver now gives other results for the same inputs, so it has changed")
        if stored is None:
            logs = np.flatnonzero((outputs > 0).all(axis=0) & earlier.is_log)
            fitted = np.linalg.lstsq(terms[spanning], take_logs(outputs, logs))[0]
            stored = Span(fitted[0], fitted[1:], logs).outputs(earlier.loads[usable])
        marks = _marks(np.reshape([call.outputs for call in afar], (-1, start.size)))
    rows = zip(x[usable], stored, oracle.replay(x[usable], stored).tolist(), strict=True)
    calls = [Call(point, start.others, row, lp) for point, row, lp in rows if np.isfinite(row).all()]
    before, usual = memory.marks[far], memory.marks[0]
    is_same = len(marks) == len(far) and np.allclose(marks - usual, before - usual, _SAME, memory.noise)
    return Recalled(calls, peaks[np.isfinite(peaks).all(axis=1)], afar, is_same)


def _agree(calls: list[Call], stored: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the repeated calls match these rows of the stored outputs.

    They are compared output by output, since a mark may be blind to a change.
    """
    if any(call.outputs is None for call in calls):
        return False
    gaps = (np.array([call.outputs for call in calls]) - stored[rows]) / (stored.std(axis=0) + 1e-300)
    return bool(np.median(np.abs(gaps), axis=0).mean() < _ALIKE)


def _located(oracle: Oracle, start: Call, inputs: np.ndarray, earlier: Earlier) -> np.ndarray:
    """Find the points that give the remembered inputs by Newton's method. A row is NaN if that fails.

    The first point is solved for alone, and is then the starting value for all.
    """
    wanted = np.vstack([(memory := earlier.memory).inputs, memory.peaks])
    spread = memory.inputs[: len(earlier.loads)].std(axis=0)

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
