"""The space of loads in which a network learns the outputs.

The space is scaled so that a distance in it is roughly proportional to the error in the log density.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..oracle import Call
from ..reduction import Span, orthonormal_rows, take_logs
from .surrogate import span_of

Replay = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes points and outputs, and returns the tempered log densities."""

_MOST_LOADS = 192  # the largest basis for the outputs
_UNSEEN = 0.03  # nats of error that the reduction to loads may cause
_BASES = 6  # the number of calls at which the outputs are nudged to find their weights
_MOST_GROUPS = 256  # the outputs are nudged in at most this many groups
_NUDGE = 0.1  # the size of a nudge, as a share of the output's spread
_SMALLEST = 1e-3  # the floor under a logarithm, as a share of the output's lowest plausible value
# Logarithms that are in use stay until their error is this many times that without them, since a change
# undoes much of the network's training.
_KEEP_LOGS = 1.3


class OutputSpace(NamedTuple):
    """The map between outputs and loads: loads = (outputs - offset) @ projection, after any logarithms."""

    span: Span
    mixing: np.ndarray  # as in `NetworkSurrogate`
    anchors: list[Call]
    projection: np.ndarray
    floors: np.ndarray  # by output in `span.logs`: smaller values are raised to this

    @classmethod
    def of(cls, calls: Sequence[Call], u: np.ndarray, had_logs: bool, replay: Replay) -> Self:
        """Build the space from a sample of the plausible calls, whose standardised features are u."""
        x, outputs = np.array([call.x for call in calls]), np.array([call.outputs for call in calls])
        logs = np.flatnonzero((outputs > 0).all(axis=0))
        plain, logged = (_linear_error(x, u, outputs, each, replay) for each in (logs[:0], logs))
        logs = logs if logged < plain * (_KEEP_LOGS if had_logs else 1.0) else logs[:0]
        floors, outputs = _SMALLEST * outputs[:, logs].min(axis=0), take_logs(outputs, logs)
        weights = _weights(x, outputs, logs, replay)
        scaled, pivots = (outputs - outputs[0]) * weights, []
        squares, Q, loads = np.square(scaled).sum(axis=1), np.zeros((0, len(weights))), np.zeros((len(x), 0))
        for pivot, Q, loads in orthonormal_rows(scaled, _MOST_LOADS):  # noqa: B007
            pivots.append(pivot)
            squares -= loads[:, -1] ** 2
            if np.quantile(squares, 0.9) < _UNSEEN**2:
                break
        unit = float(np.median(np.linalg.norm(loads - np.median(loads, axis=0), axis=1)) + 1e-300)
        unit /= max(len(pivots), 1) ** 0.5
        anchors, mixing = [calls[i] for i in (0, *pivots)], unit * np.linalg.inv(loads[pivots])
        return cls(span_of(anchors, logs, mixing), mixing, anchors, (Q * weights).T / unit, floors)

    def loads(self, outputs: np.ndarray) -> np.ndarray:
        """Return the loads of these outputs, and overwrite the outputs."""
        logs = self.span.logs
        outputs[:, logs] = np.log(np.maximum(outputs[:, logs], self.floors))
        return np.asarray((outputs - self.span.offset) @ self.projection)


def _linear_error(
    x: np.ndarray, u: np.ndarray, outputs: np.ndarray, logs: np.ndarray, replay: Replay
) -> float:
    """The median error in the log density of a linear fit that takes logarithms of the outputs `logs`."""
    terms = np.c_[np.ones(len(u)), u].astype(float)
    ridge = np.diag([0.0, *[1.0] * u.shape[1]])
    fitted = terms @ np.linalg.solve(terms.T @ terms + ridge, terms.T @ take_logs(outputs.copy(), logs))
    fitted[:, logs] = np.exp(fitted[:, logs])
    return float(np.median(np.nan_to_num(np.abs(replay(x, fitted) - replay(x, outputs)), nan=np.inf)))


def _weights(x: np.ndarray, outputs: np.ndarray, logs: np.ndarray, replay: Replay) -> np.ndarray:
    """The nats that a unit of error costs in each output, from the log density's slope and its curvature.

    For normal errors that is about one over their standard deviation. If there are many outputs, neighbouring
    ones are nudged together, with random signs.
    """
    spread = np.median(np.abs(outputs - np.median(outputs, axis=0)), axis=0) + outputs.std(axis=0) / 100
    groups = np.arange(len(spread)) * min(len(spread), _MOST_GROUPS) // len(spread)
    members = groups == np.arange(groups[-1] + 1)[:, None]
    rng, squares = np.random.default_rng(0), []
    for i in np.linspace(0, len(x) - 1, _BASES).astype(int):
        nudges = members * _NUDGE * spread * rng.choice([-1, 1], len(spread))
        nudged = outputs[i] + np.vstack([0 * spread, nudges, -nudges])
        nudged[:, logs] = np.exp(nudged[:, logs])
        lp = replay(np.tile(x[i], (len(nudged), 1)), nudged)
        up, down = np.split(lp[1:] - lp[0], 2)
        squares.append((np.abs(up + down) + (up - down) ** 2 / 4) / 2)
    finite = np.ma.masked_invalid(squares).mean(axis=0).filled(_NUDGE**2)
    per_spread = np.sqrt(finite / members.sum(axis=1))[groups] / _NUDGE
    # An output that the likelihood ignores may still feed a Deterministic.
    return np.where(spread > 0, np.maximum(per_spread, np.median(per_spread) / 30 + 1e-9) / spread, 0.0)
