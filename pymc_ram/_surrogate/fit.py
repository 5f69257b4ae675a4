"""Fitting an emulator to the calls so far. Its settings are judged by the error in the log density."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._kernels.target import SurrogateFailure
from .._kernels.transport import TransportMap
from .emulator import Emulator
from .features import Features
from .oracle import Call, Oracle
from .probe import Dependencies
from .reduction import Reduction, reduce
from .regression import regress

_SHIFTS = (0.0, 1.0, 9.0, 36.0)  # flat functions suit an analytic solver, and sharp ones a kink
_NUGGETS = tuple(100.0 ** np.arange(-5, 3))  # the larger ones smooth a solver's noise
_BEYOND = 4.0  # ranges of the plausible points' outputs, within which other points are still fitted
_JUDGES, _PROBES = 150, 16  # points at which a fit is judged, and a reduction
_LOST = 3.0  # nats: a larger error counts for no more
_UNSEEN = 0.005  # nats: a reduction may add this much error
# To where the penalty begins: of the points' radius, or of the widest usual gap between them:
_REACH, _SPACINGS = 0.7, 1.5
_LIKELIHOODS_REACH = 0.35  # a log likelihood is extrapolated far worse than predictions are
_HEADROOM = 1.0  # nats by which it may be emulated above the highest that was seen


class Settings(NamedTuple):
    power: float | None  # as in `Features.of`; None for a map's residuals
    is_log: bool = False  # of positive outputs
    is_natural: bool = False  # log transforms of the inputs are undone
    shift: int = 2  # this and the next are indices
    nugget: int = 1
    is_wide: bool = True  # points that are not plausible are fitted too, unless their outputs are far off

    def neighbours(self, has_map: bool, may_log: bool) -> Iterator["Settings"]:
        yield from (self._replace(power=p) for p in (*[None] * has_map, 0.5, 0.0) if p != self.power)
        yield from (
            self._replace(nugget=self.nugget + i) for i in (1, -1) if 0 <= self.nugget + i < len(_NUGGETS)
        )
        yield from (
            self._replace(shift=self.shift + i) for i in (-1, 1) if 0 <= self.shift + i < len(_SHIFTS)
        )
        yield self._replace(is_wide=not self.is_wide)
        if self.power is not None:
            yield self._replace(is_natural=not self.is_natural)
        if may_log:
            yield self._replace(is_log=not self.is_log)


class EmulatorFit(NamedTuple):
    emulator: Emulator
    anchors: list[Call]  # whose outputs make its offset and basis
    settings: Settings
    error: float  # in the log density at plausible points, each left out in turn

    @property
    def features(self) -> Features:
        return Features._make(self.emulator[: len(Features._fields)])


class Fitter:
    """One set of calls, and what fits with different settings can share. Use it inside `algebra`."""

    def __init__(
        self, oracle: Oracle, dependencies: Dependencies, calls: Sequence[Call], floor: float
    ) -> None:
        """A point is *plausible* if its log density is above `floor`."""
        self._oracle, self._dependencies = oracle, dependencies
        self._calls = sorted(calls, key=lambda call: (call.outputs is None, not call.lp > floor))
        self._x = np.array([call.x for call in self._calls])
        self._others = np.array([call.others for call in self._calls])
        self._outputs = [call.outputs for call in self._calls if call.outputs is not None]  # not copied
        self._plausible = n = sum(call.outputs is not None and call.lp > floor for call in calls)
        if n < len(dependencies.inputs) + 2:
            raise SurrogateFailure("too few calls near the best point gave a plausible log density")
        judges = np.unique(np.linspace(0, n - 1, _JUDGES).astype(int))
        truth = oracle.replay(self._x[judges], [self._outputs[i] for i in judges])
        can_judge = truth >= min(floor, truth.max())  # some are plausible only at other blocks' other values
        self._judges, self._truth = judges[can_judge], truth[can_judge]
        self._low, self._high = (functools.reduce(f, self._outputs[:n]) for f in (np.minimum, np.maximum))
        keeps_sign = (self._low > 0).any() and ((self._low > 0) == (self._high > 0)).all()
        self.may_log = bool(keeps_sign) and not dependencies.is_likelihood
        self._reductions: dict[tuple[bool, bool], tuple[np.ndarray, Reduction]] = {}

    def _error(self, outputs: np.ndarray, some: slice = slice(None)) -> float:
        errors = self._oracle.replay(self._x[self._judges[some]], outputs) - self._truth[some]
        return float(np.fmin(np.abs(errors), _LOST).mean())

    def _reduced(self, is_log: bool, is_wide: bool) -> tuple[np.ndarray, Reduction]:
        """Which calls are fitted, and their loads. A failure value among them would spoil the rest."""
        if (is_log, is_wide) not in self._reductions:
            low, high = self._low, self._high
            rest = np.reshape(self._outputs[self._plausible :], (-1, len(low)))
            excess = np.maximum(np.maximum(low - rest, rest - high), 0.0)
            is_near = np.linalg.norm(excess, axis=1) <= _BEYOND * np.linalg.norm(high - low)
            is_near &= is_wide & ~(is_log & (rest[:, low > 0] <= 0).any(axis=1))
            nodes = np.flatnonzero(np.r_[np.ones(self._plausible, bool), is_near])
            some = slice(None, None, -(-len(self._judges) // _PROBES))
            self._reductions[is_log, is_wide] = (
                nodes,
                reduce(
                    [self._outputs[i] for i in nodes],
                    is_log,
                    self._judges[some],
                    lambda outputs: self._error(outputs, some) < _UNSEEN,
                ),
            )
        return self._reductions[is_log, is_wide]

    def _ceiling(self, nodes: np.ndarray, reduction: Reduction) -> tuple[np.ndarray, float]:
        """Return an emulator's slopes and ceiling. Predictions need none: their likelihood has its own."""
        if not self._dependencies.is_likelihood:
            return np.zeros(len(reduction.span.basis)), 0.0
        anchors, x = [self._outputs[i] for i in nodes[reduction.anchors]], self._x[0]
        heights = self._oracle.replay(np.array([x] * (len(anchors) + 1)), [*anchors, 0 * anchors[0]])
        *slopes, perfect = np.nan_to_num(heights[1:] - heights[0], posinf=0.0, neginf=0.0)
        highest = float((reduction.loads @ slopes).max())
        if not (noise_scale := self._oracle.noise_scale):
            return np.array(slopes), highest + _HEADROOM
        ceiling = highest + min(_HEADROOM, (perfect - highest) / 2)  # with no misfit, the noise would vanish
        return np.array(slopes) / noise_scale.weight(x), ceiling / noise_scale.weight(x)

    def fit(self, settings: Settings, transport: TransportMap | None) -> EmulatorFit:
        n, transport = self._plausible, transport if settings.power is None else None
        nodes, reduction = self._reduced(settings.is_log and self.may_log, settings.is_wide)
        exps = self._oracle.is_log & settings.is_natural
        features = Features.of(
            self._x[:n], self._others[:n], self._dependencies.inputs, exps, transport, settings.power or 0.0
        )
        u = features.whitened(self._x, self._others)
        places = u * features.stretch
        squares = cdist(places[nodes], places[nodes], "sqeuclidean")
        shift, nugget = _SHIFTS[settings.shift], _NUGGETS[settings.nugget]
        weights, left_out = regress(u[nodes], squares, reduction.loads, shift, nugget, self._judges)
        np.fill_diagonal(squares, np.inf)
        gap = float(np.sqrt(np.quantile(squares[:n].min(axis=1), 0.75)))
        reach = max(_LIKELIHOODS_REACH if self._dependencies.is_likelihood else _REACH, _SPACINGS * gap)
        all_places = np.ascontiguousarray(np.vstack([places[nodes], np.delete(places, nodes, axis=0)]).T)
        slopes, ceiling = self._ceiling(nodes, reduction)
        noise_scale = np.array(self._oracle.noise_scale or (), np.float64)
        emulator = Emulator(
            *features, all_places, weights, *reduction.span, slopes, noise_scale, ceiling, shift, reach
        )
        is_sound = np.isfinite(weights).all() and np.isfinite(reach)
        error = self._error(reduction.span.outputs(left_out)) if is_sound else np.inf
        return EmulatorFit(emulator, [self._calls[nodes[i]] for i in reduction.anchors], settings, error)
