"""The training of a network round after round. Each fit starts from the weights of the one before."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import expit

from ..._kernels.target import SurrogateFailure
from .. import accuracy
from ..accuracy import Exploration, HeldOut
from ..oracle import Call, Oracle, arguments_of
from ..probe import Dependencies
from ..protocol import Assessment, Design, Focus
from . import layers
from .outputs import OutputSpace
from .surrogate import NetworkSurrogate, features_of

_MOST_CALLS = 100_000  # the most calls that a network is trained on
_MOST_NUMBERS = 60_000_000  # the most numbers in the outputs of all calls, which bounds the memory
_SAMPLE = 2000  # the most calls that set the scales of the features and the outputs
_SAMPLE_NUMBERS = 5_000_000  # the most numbers in the outputs of that sample, unless it would be too small
_CHUNK = 500  # calls whose outputs are copied at once
_LEAST_ROUND = 400  # calls. Fewer would not show the rare large errors that make a chain stick
_THINNEST = 1e-6  # a variance of standardised features, below which float32 would not resolve it
_RATE = 0.02  # the highest learning rate
_DECAY = 8.0  # the weight decay is this, divided by the effective number of calls for each feature
_DECAYS = (0.005, 0.15)  # the lowest and the highest weight decay
_STEPS_PER_CALL = 0.5  # optimiser steps of a fit, for each new call
# The fewest optimiser steps of a refit while the likelihood is tempered. For other fits it is tripled.
_FEWEST_STEPS = 150
_MOST_STEPS = 2500  # the most optimiser steps of any fit
_FULL_RATE_STEPS = 1000  # a fit of fewer steps has a lower rate, or it would forget more than it learns
_IF_FALSE = 0.2  # the least weight of an implausible call that a fit at this power has emulated as high
_NEAR = 10.0  # standard deviations from the centre: a call that is further out in any feature is not fitted
_WILD = 100.0  # loads are clipped to this size, since a larger one says only that the call is far off
_MARGIN = 0.5  # standard deviations by which the unpenalised box reaches beyond the plausible calls
_SURPRISE = 10.0  # the largest factor on the weight of a call that the last fit undervalued
_UNDERVALUED = 1.5  # nats: if a call was emulated too low by more, some of the next calls go near it
_FOLLOWED = 30  # the most undervalued calls that are followed up in this way
_FOLLOWED_SHARE = 0.005  # or this share of all calls, if that is more
_NEARBY = 0.4  # the largest offset of a follow-up call, as a share of the gap between two explored points
_NO_FAILURES = -12.0  # the predicted log odds of a failure, if no call has failed
_PUSHED = 0.3  # the share of a round's calls that are not plain explored points, but are pushed further out
_PUSH = 2.0  # the scale of a random push along one input, in standard deviations of the explored points


class NetworkRegressor:
    """The `Regressor` that trains a neural network. It suits many inputs, and needs many calls."""

    surrogate: NetworkSurrogate
    least_round: int

    def __init__(self, oracle: Oracle, dependencies: Dependencies) -> None:
        own = dependencies.inputs
        self._oracle, self._inputs = oracle, np.sort(np.r_[own, own[oracle.is_interval[own]]])
        self._is_place = np.r_[False, np.diff(self._inputs) == 0]
        self._fitted, self._power = 0, 0.0  # the number of calls and the power, at the last fit
        self._false: set[bytes] = set()  # the inputs of the low calls that were emulated as high
        self.most_calls = _MOST_CALLS

    @staticmethod
    def can_fit(dependencies: Dependencies, call: Call) -> bool:
        return True

    def fit(self, calls: Sequence[Call], focus: Focus) -> None:
        calls, old = list(calls), self.surrogate if self._fitted else None
        is_place = np.r_[self._is_place, np.zeros(len(calls[0].others), bool)]
        features = features_of(*arguments_of(calls), self._inputs, is_place)
        has_failed = np.array([call.outputs is None for call in calls])
        drops = np.where(has_failed, np.inf, focus.level - np.array([call.lp for call in calls]))
        if len(plausible := np.flatnonzero(drops < focus.depth)) < 3:
            raise SurrogateFailure("too few calls near the best point gave a plausible log density")
        size = calls[plausible[0]].size
        sample = plausible[::-1][: max(min(_SAMPLE, _SAMPLE_NUMBERS // size), 300)]  # the latest are nearest
        frame, nodes = np.vstack([_frame(features, sample, plausible), is_place]), [calls[i] for i in sample]
        u = np.asarray((features - frame[0]) / frame[1], np.float32)
        replay = partial(self._oracle.replay, power=focus.power)
        space = OutputSpace.of(nodes, u[sample], not old or bool(len(old.span.logs)), replay)

        is_near = np.abs(u[:, ~is_place]).max(axis=1) < _NEAR
        targets = np.zeros((len(u), len(space.mixing)), np.float32)
        shortfalls = np.zeros(len(u))  # the true log density less the last fit's
        for rows in np.array_split(used := np.flatnonzero(is_near & ~has_failed), len(used) // _CHUNK + 1):
            some = [calls[i] for i in rows]
            targets[rows] = np.clip(space.loads(np.array([call.outputs for call in some])), -_WILD, _WILD)
            if old:
                x, others = arguments_of(some)
                shortfalls[rows] = focus.level - drops[rows] - replay(x, old.predict(x, others))
        weights = self._weights(
            calls, drops, np.nan_to_num(shortfalls - np.median(shortfalls[sample])), focus
        )
        data = _Data(u, targets, has_failed, np.where(has_failed, 1.0, weights) * is_near)

        fewest = _FEWEST_STEPS * (1 if old and focus.power < 1 else 3)
        steps = int(np.clip(_STEPS_PER_CALL * (len(calls) - self._fitted), fewest, _MOST_STEPS))
        before = _loads(old, nodes, space) if old else targets[sample]
        network = _trained(self._oracle.rng, old, frame, data, u[sample], before, steps)
        given = frame, network, space.span, space.mixing, space.anchors, nodes
        self.surrogate, self._fitted = NetworkSurrogate(self._inputs, *given), len(calls)
        self.most_calls = min(_MOST_CALLS, _MOST_NUMBERS // size)
        self.least_round = _LEAST_ROUND if focus.power == 1 else _LEAST_ROUND // 2

    def _weights(
        self, calls: list[Call], drops: np.ndarray, shortfalls: np.ndarray, focus: Focus
    ) -> np.ndarray:
        """Return each call's weight in the loss, and note the calls that were most undervalued.

        Calls of low density count for next to nothing, since their large errors would swamp those of the
        rest. But the last fit's mistakes are corrected: a high call that it undervalued counts for more, and
        a low call that it took for high goes on counting.
        """
        keys = [call.x[self._inputs].tobytes() for call in calls]
        is_false = (drops > focus.depth) & (drops + shortfalls < focus.depth / 2)
        self._false = self._false if focus.power == self._power else set()
        self._false, self._power = self._false | {keys[i] for i in np.flatnonzero(is_false)}, focus.power
        shortfalls = np.where(drops < focus.depth / 2, shortfalls, 0.0)
        most = max(_FOLLOWED, int(_FOLLOWED_SHARE * len(calls)))
        worst = np.argsort(-shortfalls)[: min(np.sum(shortfalls > _UNDERVALUED), most)]
        self._undervalued = np.array([calls[i].x for i in worst])
        gains = np.clip(shortfalls - 1, 0.0, np.log(_SURPRISE)) - np.maximum(3 * drops / focus.depth - 1, 0.0)
        return np.maximum(np.exp(gains), [_IF_FALSE * (key in self._false) for key in keys])

    def assess(self, explored: Exploration, focus: Focus, latest: HeldOut) -> Assessment:
        """Judge by the errors at the last round's calls, which the tested fit had not seen."""
        if not len(latest.errors):
            return Assessment(accuracy.spread(np.array([np.inf]), np.ones(1)), np.inf, 0.0, is_covered=False)
        errors, masses = latest.errors - np.nan_to_num(accuracy.median(*latest)), latest.masses
        usual = accuracy.median(np.abs(errors), masses)
        rate = accuracy.acceptance(np.minimum(errors, accuracy.LOST + 3 * usual), masses)
        return Assessment(accuracy.spread(errors, masses), usual, rate)

    def design(self, explored: Exploration, focus: Focus, count: int, is_last: bool) -> Design:
        """Choose random explored points, some of which are pushed further out.

        A fit to draws of its own posterior alone would never learn the tails.
        """
        rng, points, pushed = self._oracle.rng, explored.points, int(_PUSHED * count * (focus.power == 1))
        picks = rng.permutation(len(points))[: count - pushed]
        beyond, inputs = (
            points[rng.integers(len(points), size=pushed)],
            rng.choice(self._inputs[~self._is_place], pushed),
        )
        beyond[np.arange(pushed), inputs] += _PUSH * points.std(axis=0)[inputs] * rng.standard_normal(pushed)
        if near := min(pushed // 2, 8 * len(self._undervalued)):
            a, b = points[rng.integers(len(points), size=(2, near))]
            beyond[:near] = rng.choice(self._undervalued, near) + _NEARBY * rng.random((near, 1)) * (a - b)
        return Design(picks.tolist(), beyond, is_fair=True)


def _shape(features: int) -> tuple[int, int]:
    """The width and the number of the hidden layers.

    With few features, the calls can teach a deeper network.
    """
    return min(32 * int(np.ceil(features**0.5)), 256), 4 if features <= 32 else 3 if features <= 48 else 2


def _frame(features: np.ndarray, sample: np.ndarray, plausible: np.ndarray) -> np.ndarray:
    centre, width = features[sample].mean(axis=0), features[sample].std(axis=0)
    width = np.where(width > 1e-13 * np.abs(centre), width, 1.0 + np.abs(centre))
    u = (features[plausible] - centre) / width
    return np.array([centre, width, u.min(axis=0) - _MARGIN, u.max(axis=0) + _MARGIN])


def _whitening(u: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(
        np.atleast_2d(np.cov(u.T)) + (_THINNEST + (u.shape[1] / len(u)) ** 4) * np.eye(u.shape[1])
    )
    return np.asarray(vectors / np.sqrt(values) @ vectors.T, np.float32)


def _reframed(old: NetworkSurrogate, frame: np.ndarray) -> layers.Layers:
    """Copy the old layers, adjusted so that the hidden units compute the same under the new `frame`."""
    network, (centre, width) = [layer.copy() for layer in old.layers], old.frame[:2]
    network[0][-1] += (frame[0] - centre) / width @ network[0][:-1]
    network[0][:-1] *= (frame[1] / width)[:, None]
    return network


def _last_layer(
    network: layers.Layers, u: np.ndarray, whitening: np.ndarray, loads: np.ndarray, is_linear: bool
) -> np.ndarray:
    """Fit the last layer to these loads by ridge regression. If `is_linear`, it ignores the hidden units."""
    read = layers.forward(network, u, u @ whitening)[0][-1].astype(float)
    ridge = np.full(read.shape[1], 1e-5 * len(u))
    ridge[: -u.shape[1] - 1] *= 1e12 if is_linear else 1.0
    return np.asarray(np.linalg.solve(read.T @ read + np.diag(ridge), read.T @ loads))


def _loads(old: NetworkSurrogate, calls: list[Call], space: OutputSpace) -> np.ndarray:
    """The last fit's predictions at these calls, as loads in a new space."""
    outputs = old.predict(*arguments_of(calls))
    return np.nan_to_num(np.clip(space.loads(outputs), -_WILD, _WILD))


def _trained(
    rng: np.random.Generator, old: NetworkSurrogate | None, frame: np.ndarray, data: "_Data", u: np.ndarray,
    loads: np.ndarray, steps: int,
) -> layers.Layers:  # fmt: skip
    """Train a network, starting from the `old` hidden layers and a last layer fitted to the `loads` at u."""
    inputs = int(np.sum(frame[4] == 0))
    network = _reframed(old, frame) if old else layers.initial(rng, u.shape[1], *_shape(inputs))
    last = _last_layer(network, u, whitening := _whitening(u), loads, is_linear=not old)
    odds = old.layers[-1][:, -1].copy() if old and data.has_failures else np.zeros(len(last))
    odds[-1 - len(whitening) :] = 0.0
    network[-1] = np.c_[last, odds].astype(np.float32)
    decay = np.clip(_DECAY * inputs / np.minimum(data.weights, 1.0).sum(), *_DECAYS)
    rate, batch = _RATE * min(steps / _FULL_RATE_STEPS, 1.0) ** 0.5, partial(data.batch, rng)
    layers.train(network, whitening, batch, steps, rate, decay)
    direct = network[-1][-1 - len(whitening) : -1]
    direct[:] = whitening @ direct
    if not data.has_failures:
        network[-1][:, -1], network[-1][-1, -1] = 0.0, _NO_FAILURES
    if not all(np.isfinite(layer).all() for layer in network):
        raise SurrogateFailure("its network diverged")
    return network


class _Data:
    """A network's training set: the features, the loads, the failure flag and the weight of each call."""

    def __init__(self, u: np.ndarray, loads: np.ndarray, has_failed: np.ndarray, weights: np.ndarray) -> None:
        self._u, self._loads, self._has_failed, self.weights = u, loads, has_failed, weights
        self._cumulative, self.has_failures = np.cumsum(weights), bool(weights[has_failed].any())

    def batch(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, layers.LossGradient]:
        """Draw a minibatch in proportion to the weights, and return it with the gradient of its loss.

        The loss is the norm of the error in the loads, unsquared so that no wild call dominates, plus the log
        loss of the predicted odds of a failure.
        """
        chances = self._cumulative[-1] * rng.random(min(size, len(self._u)))
        rows = np.searchsorted(self._cumulative, chances, side="right")

        def loss_gradient(results: np.ndarray) -> np.ndarray:
            error, has_failed = results[:, :-1] - self._loads[rows], self._has_failed[rows]
            lengths = np.sqrt(np.square(error).sum(axis=1, keepdims=True) + 1e-8)
            results[:, :-1] = error * ~has_failed[:, None] / lengths
            results[:, -1] = (expit(results[:, -1]) - has_failed) * self.has_failures
            return results / np.float32(len(rows))

        return self._u[rows], loss_gradient
