"""Fitting radial basis functions to calls. Their settings are judged by the error in the log density."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from ..._kernels.target import SurrogateFailure
from ..._kernels.transport import TransportMap
from ..accuracy import LOST
from ..noise_scale import NoiseScale
from ..oracle import Call
from ..probe import Dependencies
from ..protocol import Focus
from ..reduction import MOST_LOADS, Reduction, reduce
from .features import Features
from .regression import regress
from .settings import NUGGETS, SHIFTS, Settings
from .surrogate import Expansion, RadialSurrogate

# An implausible call is still fitted if its outputs lie within this many ranges of the plausible calls'
# outputs.
_BEYOND = 4.0
_JUDGES = 150  # the most nodes whose leave-one-out errors compare two settings
_PROBES = 16  # the most nodes at which the reduction to loads is checked
_UNSEEN = 0.005  # nats of error that the reduction to loads may cause
_REACH = 0.7  # the distance from the nearest node at which the penalty begins, in RMS radii of the nodes
_SPACINGS = 1.5  # that distance is at least this many times the upper quartile of nearest-neighbour gaps
# Replaces `_REACH` for a log likelihood, which extrapolates far worse than predictions.
_LIKELIHOODS_REACH = 0.35
_ACCURATE = 0.01  # nats: a fit with less error gets a longer reach, until the calls enclose the posterior
_FURTHEST = 3.0  # the largest factor by which the reach is lengthened
_HEADROOM = 1.0  # nats by which a log likelihood may be emulated above the highest that was seen


class Judge(Protocol):
    """What a `Fitter` needs of an `Oracle`."""

    @property
    def noise_scale(self) -> NoiseScale | None: ...

    def replay(self, points: np.ndarray, outputs: np.ndarray, power: float = 1.0) -> np.ndarray: ...


class Fit(NamedTuple):
    """A radial surrogate, with its settings and its leave-one-out errors."""

    surrogate: RadialSurrogate
    settings: Settings
    errors: np.ndarray  # in the log density at plausible nodes, each left out in turn
    error: float  # nats: their mean absolute value, with each capped at `LOST`

    def reaching_further(self, least: float = 0.0) -> "Fit":
        """Trust the fit further from its nodes if it is very accurate, and in any case as far as `least`."""
        further, expansion = (_ACCURATE / (self.error + 1e-12)) ** 0.25, self.surrogate.expansion
        reach = max(min(max(further, 1.0), _FURTHEST) * expansion.reach, least)
        return self._replace(surrogate=self.surrogate._replace(expansion=expansion._replace(reach=reach)))


class Fitter:
    """Fits one set of calls with different settings, and shares work between the fits.

    Use it inside `algebra`.
    """

    def __init__(
        self, oracle: Judge, dependencies: Dependencies, calls: Sequence[Call], focus: Focus,
        may_correct: bool = True,
    ) -> None:  # fmt: skip
        """`may_correct`: the oracle replays a true log density, so a fit may predict a correction to that."""
        self._may_correct = may_correct and focus.power == 1 and not dependencies.is_likelihood
        self._oracle, self._dependencies, self._power, floor = oracle, dependencies, focus.power, focus.floor
        self._calls = sorted(calls, key=lambda call: (call.outputs is None, not call.lp > floor))
        self._x = np.array([call.x for call in self._calls])
        self._others = np.array([call.others for call in self._calls])
        self._outputs = [call.outputs for call in self._calls if call.outputs is not None]  # not copied
        self._plausible = n = sum(call.outputs is not None and call.lp > floor for call in calls)
        if n < len(dependencies.inputs) + 2:
            raise SurrogateFailure("too few calls near the best point gave a plausible log density")
        self._truth = oracle.replay(self._x[:n], np.array(self._outputs[:n]), focus.power)
        # Calls that are plausible only under earlier values of the other blocks do not judge a fit.
        self._can_judge = np.flatnonzero(self._truth >= min(floor, self._truth.max()))
        self._judges = self._can_judge[
            np.unique(np.linspace(0, len(self._can_judge) - 1, _JUDGES).astype(int))
        ]
        self.widths = self._x[:n].std(axis=0)
        self._low, self._high = (functools.reduce(f, self._outputs[:n]) for f in (np.minimum, np.maximum))
        keeps_sign = (self._low > 0).any() and ((self._low > 0) == (self._high > 0)).all()
        self.may_log = bool(keeps_sign) and not dependencies.is_likelihood
        self._reductions: dict[tuple[bool, bool], tuple[np.ndarray, Reduction]] = {}

    def _errors(self, judges: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return np.asarray(self._truth[judges] - self._oracle.replay(self._x[judges], outputs, self._power))

    def _reduced(self, is_log: bool, is_wide: bool) -> tuple[np.ndarray, Reduction]:
        """Return the indices of the calls to fit, and their reduction to loads.

        Calls with far-off outputs are left out, since a solver's failure value would spoil the fit.
        """
        if (is_log, is_wide) not in self._reductions:
            low, high = self._low, self._high
            rest = np.reshape(self._outputs[self._plausible :], (-1, len(low)))
            excess = np.maximum(np.maximum(low - rest, rest - high), 0.0)
            is_near = np.linalg.norm(excess, axis=1) <= _BEYOND * np.linalg.norm(high - low)
            is_near &= is_wide & ~(is_log & (rest[:, low > 0] <= 0).any(axis=1))
            nodes = np.flatnonzero(np.r_[np.ones(self._plausible, bool), is_near])
            some = self._judges[:: -(-len(self._judges) // _PROBES)]

            def suffices(outputs: np.ndarray) -> bool:
                return _mean_size(self._errors(some, outputs)) < _UNSEEN

            reduction = reduce([self._outputs[i] for i in nodes], is_log, some, suffices)
            if self._may_correct and len(reduction.span.basis) == MOST_LOADS:
                reduction = self._with_remainder(nodes, reduction)
            self._reductions[is_log, is_wide] = nodes, reduction
        return self._reductions[is_log, is_wide]

    def _with_remainder(self, nodes: np.ndarray, reduction: Reduction) -> Reduction:
        """Add a last load: the error in the log density that is left if rough outputs need more loads."""
        x, outputs = self._x[nodes], np.array([self._outputs[i] for i in nodes])
        lost = self._oracle.replay(x, outputs) - self._oracle.replay(
            x, reduction.span.outputs(reduction.loads)
        )
        return reduction._replace(loads=np.c_[reduction.loads, np.clip(np.nan_to_num(lost), -LOST, LOST)])

    def _ceiling(self, nodes: np.ndarray, reduction: Reduction) -> tuple[np.ndarray, float]:
        """Return the `slopes` and the `ceiling` of an `Expansion` whose outputs are a log likelihood.

        Other outputs need no ceiling, since the model's likelihood of them has its own maximum.
        """
        if not self._dependencies.is_likelihood:
            return np.zeros(len(reduction.span.basis)), 0.0
        anchors, x = [self._outputs[i] for i in nodes[reduction.anchors]], self._x[0]
        heights = self._oracle.replay(
            np.array([x] * (len(anchors) + 1)), np.array([*anchors, 0 * anchors[0]])
        )
        *slopes, perfect = np.nan_to_num(heights[1:] - heights[0], posinf=0.0, neginf=0.0)
        highest, headroom = float((reduction.loads @ slopes).max()), _HEADROOM / self._power
        if not (noise_scale := self._oracle.noise_scale):
            return np.array(slopes), highest + headroom
        ceiling = highest + min(headroom, (perfect - highest) / 2)  # with no misfit, the noise would vanish
        return np.array(slopes) / noise_scale.weight(x), ceiling / noise_scale.weight(x)

    def fit(self, settings: Settings, transport: TransportMap | None, is_whole: bool = False) -> Fit:
        """Fit with these settings. With `is_whole`, judge at every plausible node and not at a sample."""
        judges = self._can_judge if is_whole else self._judges
        n, transport = self._plausible, transport if settings.power is None else None
        nodes, reduction = self._reduced(settings.is_log and self.may_log, settings.is_wide)
        inputs, warps = self._dependencies.inputs, np.array(settings.warps)
        features = Features.of(
            self._x[:n], self._others[:n], inputs, warps, transport, settings.power or 0.0, settings.stretches
        )
        u = features.whitened(self._x, self._others)
        places = u * features.stretch
        squares = cdist(places[nodes], places[nodes], "sqeuclidean")
        shift, nugget = SHIFTS[settings.shift], NUGGETS[settings.nugget]
        weights, left_out = regress(u[nodes], squares, reduction.loads, shift, nugget, judges)
        np.fill_diagonal(squares, np.inf)
        gap = float(np.sqrt(np.quantile(squares[:n].min(axis=1), 0.75)))
        reach = max(_LIKELIHOODS_REACH if self._dependencies.is_likelihood else _REACH, _SPACINGS * gap)
        all_places = np.ascontiguousarray(np.vstack([places[nodes], np.delete(places, nodes, axis=0)]).T)
        slopes, ceiling = self._ceiling(nodes, reduction)
        noise_scale = np.array(self._oracle.noise_scale or (), np.float64)
        expansion = Expansion(
            *features, all_places, weights, *reduction.span, slopes, noise_scale, ceiling, shift, reach
        )
        errors, error = np.zeros(n), np.inf
        if np.isfinite(weights).all() and np.isfinite(reach):
            loads, remainder = np.hsplit(left_out, [len(reduction.span.basis)])
            errors[judges] = self._errors(judges, reduction.span.outputs(loads)) - remainder.sum(axis=1)
            error = _mean_size(errors[judges])
        calls = [self._calls[i] for i in nodes]
        surrogate = RadialSurrogate(expansion, [calls[i] for i in reduction.anchors], calls)
        return Fit(surrogate, settings, errors, error)


def _mean_size(errors: np.ndarray) -> float:
    return float(np.fmin(np.abs(errors), LOST).mean())
