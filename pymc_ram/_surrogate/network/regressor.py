"""Training a network round after round, each time from where it was."""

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

_MOST_CALLS = 100_000
_MOST_NUMBERS = 60_000_000  # in the outputs of all calls
# Calls that set the scales, and the most outputs that they may hold.
_SAMPLE, _SAMPLE_NUMBERS = 2000, 5_000_000
_CHUNK = 500  # calls whose outputs are copied at once
_LEAST_ROUND = 400  # calls. Fewer would not show the rare large errors that make a chain stick
_THINNEST = 1e-6  # a variance of standardised features, below which float32 would not resolve it
_RATE = 0.02
_DECAY, _DECAYS = 8.0, (0.005, 0.15)  # of the weights, over the calls for each feature; and its bounds
_STEPS_PER_CALL, _FEWEST_STEPS, _MOST_STEPS = 0.5, 150, 2500  # of one fit, for its new calls
_FULL_RATE_STEPS = 1000  # a shorter fit has a lower rate, or it would forget more than it learns
_IF_FALSE = 0.2  # the least weight of a low call, if a fit at this power has taken it for a high one
_NEAR = 10.0  # widths from the centre, in every feature
_WILD = 100.0  # a load beyond this says only that the call is far off
_MARGIN = 0.5  # widths by which the box reaches beyond the plausible calls
_SURPRISE = 10.0  # the most that a call's weight grows, if the last fit has undervalued it
_UNDERVALUED = 1.5  # nats, from which some of the next calls go near such a call
_FOLLOWED, _FOLLOWED_SHARE = 30, 0.005  # such calls; or as a share of all, if that is more
_NEARBY = 0.4  # the most that they differ from it, in differences of two explored points
_NO_FAILURES = -12.0  # log odds
_PUSHED, _PUSH = 0.3, 2.0  # the share of the calls that are pushed along one input, and by how many widths


class NetworkRegressor:
    surrogate: NetworkSurrogate
    least_round: int

    def __init__(self, oracle: Oracle, dependencies: Dependencies) -> None:
        own = dependencies.inputs
        self._oracle, self._inputs = oracle, np.sort(np.r_[own, own[oracle.is_interval[own]]])
        self._is_place = np.r_[False, np.diff(self._inputs) == 0]
        self._fitted, self._power = 0, 0.0  # the first counts calls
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
        shortfalls = np.zeros(len(u))  # of the last fit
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
        """Low calls count for next to nothing, since their large errors would swamp those of the rest.

        But a true call overrules the emulator. A high one that it has undervalued counts for more, and a low
        one that it has taken for high goes on counting.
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
        """By the last round's calls, which tested the fit before this one."""
        if not len(latest.errors):
            return Assessment(accuracy.spread(np.array([np.inf]), np.ones(1)), np.inf, 0.0, is_covered=False)
        errors, masses = latest.errors - np.nan_to_num(accuracy.median(*latest)), latest.masses
        usual = accuracy.median(np.abs(errors), masses)
        rate = accuracy.acceptance(np.minimum(errors, accuracy.LOST + 3 * usual), masses)
        return Assessment(accuracy.spread(errors, masses), usual, rate)

    def design(self, explored: Exploration, focus: Focus, count: int, is_last: bool) -> Design:
        """Random points, some of which are pushed out.

        A fit to its own posterior would never learn the tails.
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
    """A copy of its layers, whose hidden units stay the same functions under another standardisation."""
    network, (centre, width) = [layer.copy() for layer in old.layers], old.frame[:2]
    network[0][-1] += (frame[0] - centre) / width @ network[0][:-1]
    network[0][:-1] *= (frame[1] / width)[:, None]
    return network


def _last_layer(
    network: layers.Layers, u: np.ndarray, whitening: np.ndarray, loads: np.ndarray, is_linear: bool
) -> np.ndarray:
    """The one that gives these loads, by ridge regression. If it `is_linear`, it ignores the hidden units."""
    read = layers.forward(network, u, u @ whitening)[0][-1].astype(float)
    ridge = np.full(read.shape[1], 1e-5 * len(u))
    ridge[: -u.shape[1] - 1] *= 1e12 if is_linear else 1.0
    return np.asarray(np.linalg.solve(read.T @ read + np.diag(ridge), read.T @ loads))


def _loads(old: NetworkSurrogate, calls: list[Call], space: OutputSpace) -> np.ndarray:
    """What the last fit predicts, in a new space."""
    outputs = old.predict(*arguments_of(calls))
    return np.nan_to_num(np.clip(space.loads(outputs), -_WILD, _WILD))


def _trained(
    rng: np.random.Generator, old: NetworkSurrogate | None, frame: np.ndarray, data: "_Data", u: np.ndarray,
    loads: np.ndarray, steps: int,
) -> layers.Layers:  # fmt: skip
    """It begins from the `old` hidden layers, and from a last one that gives these loads at u."""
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
    """What a network is trained on, by call."""

    def __init__(self, u: np.ndarray, loads: np.ndarray, has_failed: np.ndarray, weights: np.ndarray) -> None:
        self._u, self._loads, self._has_failed, self.weights = u, loads, has_failed, weights
        self._cumulative, self.has_failures = np.cumsum(weights), bool(weights[has_failed].any())

    def batch(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, layers.LossGradient]:
        """The loss is the error's length, which no wild call can dominate, and the log loss of the odds."""
        chances = self._cumulative[-1] * rng.random(min(size, len(self._u)))
        rows = np.searchsorted(self._cumulative, chances, side="right")

        def loss_gradient(results: np.ndarray) -> np.ndarray:
            error, has_failed = results[:, :-1] - self._loads[rows], self._has_failed[rows]
            lengths = np.sqrt(np.square(error).sum(axis=1, keepdims=True) + 1e-8)
            results[:, :-1] = error * ~has_failed[:, None] / lengths
            results[:, -1] = (expit(results[:, -1]) - has_failed) * self.has_failures
            return results / np.float32(len(rows))

        return self._u[rows], loss_gradient
