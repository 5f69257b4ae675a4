"""A trust-region climb to one peak, which makes few calls of the solver.

Each step maximises the log density that a local model of the solver's outputs implies.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._algebra import algebra
from ..._surrogate.oracle import Call
from ..._surrogate.probe import Dependencies
from .local import Linear, LocalModel, Quadratic
from .newton import LocalGaussian, Peak, maximise
from .prior import Prior

_MOST_MODELS = 60  # the most local models in one climb
_MOST_TRIES = 8  # failed steps in a row after which a model is given up
_MOST_REUSES = 4  # the most steps on a model that was built at an earlier point
_FIRST_RADIUS = 0.5  # the first radius of the trust region, in units of each coordinate's scale
_LONGEST_RADIUS = 2.0  # the largest radius. For a logarithm, it is a factor of 7
_ARRIVED = 0.2  # nats: a step that promises a smaller gain is not worth its calls
_SLOW_MODELS = 3  # the latest models over which a climb's progress is measured
_SLOW = 1.0  # nats: a climb that gains less over those is on a ridge, which the chain can follow for free
# A climb also ends if that gain is less than this share of its gap to the highest known mode.
_HOPELESS = 0.15
_MARGIN = 10.0  # nats that are taken off that gap
# A climb is going down a funnel if it has risen by this many nats for each dimension, and gained no mass.
_FUNNEL = 10.0
_INTO_A_VALLEY = 200.0  # nats that are added to that rise, since a narrow valley also costs mass at first
_AROUND = -1.0, -0.1, 0.1, 1.0  # standard deviations along each axis, at which a top is checked
_WILD = 10.0  # a step that loses over this many times its promised gain teaches the model nothing
_WIDENING = 8.0  # factor on a coordinate's scale if the density is flat across it
_JOINED = 2.0  # standard deviations from a peak, within which a point belongs to its mode
# A kink can make a mode seem too wide. So a climb within `_JOINED` of a peak does not simply join it if:
_HIGHER = 2.0  # the climb is this many nats above the peak
_CHASM = 50.0  # or the model falls by this many nats on the way to the peak
# The error with which a model may predict a known peak, as a share of the rise and of the distance to it.
_FORESEEN = 0.2
# Fractions of the line to a known peak at which to look for a valley. They are densest near the peak.
_ON_THE_WAY = 1 - np.linspace(1, 0, 33)[1:] ** 2


class Ground(Protocol):
    """What a climb needs of an `Oracle`."""

    @property
    def batch(self) -> int: ...

    @property
    def evaluated(self) -> int: ...

    @property
    def noise_scale(self) -> object: ...

    @property
    def is_interval(self) -> np.ndarray: ...

    def evaluate(self, points: np.ndarray, is_venture: bool = False) -> list[Call]: ...

    def replay(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray: ...


class Mode(NamedTuple):
    """A point that a climb has reached, with the Laplace approximation there."""

    call: Call
    gaussian: LocalGaussian
    is_top: bool = False  # the climb converged here, and did not merely slow down

    @property
    def log_mass(self) -> float:
        return self.call.lp + self.gaussian.log_volume

    def holds(self, x: np.ndarray) -> bool:
        """Whether x lies in the core of this mode."""
        return bool(self.gaussian.distances(x - self.call.x) < _JOINED)


class Climb:
    """One climb, with an ask-and-tell interface so that several climbs can share a batch of calls."""

    def __init__(
        self, oracle: Ground, dependencies: Dependencies, prior: Prior, start: Call, is_eager: bool
    ) -> None:
        """If `is_eager`, each step asks for the finite differences at its target too, which saves a round."""
        self._oracle, self._dependencies, self._prior, self._is_eager = oracle, dependencies, prior, is_eager
        self._here, self._gaussian = start, LocalGaussian.unknown(prior.scale_at(start.x))
        self._radius, self._tries, self._reuses = _FIRST_RADIUS, 0, 0
        self._model = self._next = self._model_at(start.x, 0.0)
        self._is_fresh = True  # the model was built at the current point
        self._step: Peak | None = None
        self.way: list[Mode] = []  # the points at which models were built
        self.end: Mode | None = None

    @property
    def best(self) -> Mode:
        """The point on the way whose Laplace approximation has the most mass.

        That is not always the highest: down a hierarchy's funnel, the density rises and the mass does not.
        """
        return max(self.way, key=lambda mode: mode.log_mass, default=Mode(self._here, self._gaussian))

    def ask(self) -> np.ndarray:
        if self._step is None:
            return self._model.wanted
        return np.vstack([self._step.x, self._next.wanted]) if self._is_eager else self._step.x[None]

    def tell(self, calls: list[Call], known: Sequence[Mode]) -> None:
        """Take the calls that `ask` wanted. A climb that is heading for a `known` mode ends in that mode."""
        if self._step is None:
            self._model.hear(self._here, calls)
        else:
            self._judge(self._step, calls[0], calls[1:])
        self._step = None
        if not len(self._model.wanted):
            self._plan(known)

    def _model_at(self, x: np.ndarray, gain: float) -> LocalModel:
        given = x, self._dependencies.inputs, self._gaussian
        if self._dependencies.is_likelihood:
            return Quadratic(*given, max(1.0, 0.1 * gain) ** 0.5, bool(self._oracle.noise_scale))
        return Linear(*given)

    def _implied(self, points: np.ndarray) -> np.ndarray:
        """Return the log densities that the local model's outputs imply."""
        return self._oracle.replay(points, self._model(points))

    def _length(self, x: np.ndarray) -> float:
        return float(np.linalg.norm((x - self._here.x) / self._gaussian.scale))

    def _judge(self, step: Peak, there: Call, around: list[Call]) -> None:
        """Take the step if it leads uphill, resize the trust region, and decide whether to keep the model."""
        gain, length, was_fresh = there.lp - self._here.lp, self._length(there.x), self._is_fresh
        kept = gain / (step.value - self._here.lp) if there.outputs is not None else -np.inf
        if kept > 0.75:
            self._radius = min(max(self._radius, 2.5 * length), _LONGEST_RADIUS)
        elif was_fresh and not kept > 0.25:
            self._radius = length / 3
        self._tries, self._reuses = 0 if kept > 0 else self._tries + 1, self._reuses + (not was_fresh)
        before = self._here
        if kept > 0:
            self._here, self._is_fresh = there, False
        if kept > 0 and around:
            self._renew(self._next)
            self._model.hear(there, around)
            if not len(self._model.wanted):
                self._model.learn(before)
        elif self._is_fresh:
            if kept > -_WILD:
                self._model.learn(there)
        else:
            # One failed step may only mean a bend, which the model can learn.
            is_misleading = not was_fresh and not kept > 0.25 and self._tries != 1
            if not self._model.learn(there) or is_misleading or self._reuses >= _MOST_REUSES:
                self._renew(self._model_at(self._here.x, max(gain, 0.0)))

    def _renew(self, model: LocalModel) -> None:
        self._model, self._is_fresh, self._tries, self._reuses = model, True, 0, 0

    def _plan(self, known: Sequence[Mode]) -> None:
        """Choose the next step, or ask for a new model, or end the climb."""
        here = self._here
        with algebra():
            peak = maximise(self._implied, Peak(here.x, here.lp, self._gaussian), self._radius)
        promise, is_cut = peak.value - here.lp, self._length(peak.x) > 0.75 * self._radius
        has_arrived = not promise > _ARRIVED * (0.05 if is_cut else 1.0) or self._tries >= _MOST_TRIES
        if self._is_fresh:
            self._gaussian = peak.gaussian
            self.end = self._ending(known, has_arrived)
        if has_arrived:
            self._renew(self._model_at(here.x, 0.0))
        else:
            self._step, self._next = peak, self._model_at(peak.x, promise) if self._is_eager else self._next

    def _ending(self, known: Sequence[Mode], has_arrived: bool) -> Mode | None:
        """Return the mode in which the climb ends, or None if it goes on."""
        here = self._here
        if not self._tries:
            self.way.append(Mode(here, self._gaussian))
            if joined := next((mode for mode in known if self._is_bound_for(mode)), None):
                return joined
        gain = here.lp - self.way[-_SLOW_MODELS].call.lp if len(self.way) >= _SLOW_MODELS else np.inf
        gap = max((mode.call.lp for mode in known), default=-np.inf) - _MARGIN - here.lp
        is_ending = has_arrived or gain < max(_SLOW, _HOPELESS * gap)
        is_in_a_funnel = here.lp > self.best.call.lp + _INTO_A_VALLEY + _FUNNEL * len(here.x)
        if (not self._widen(is_ending) and is_ending) or is_in_a_funnel or len(self.way) >= _MOST_MODELS:
            return self.best._replace(is_top=has_arrived and self._is_at_a_top)
        return None

    @property
    def _is_at_a_top(self) -> bool:
        """Whether the `best` point is here, with the density falling all around. In a funnel it is not."""
        here, root = self._here, self._gaussian.root
        if self._tries >= _MOST_TRIES or self.best.call.lp < here.lp - _HIGHER:
            return False
        with algebra():
            around = self._implied(here.x + np.vstack([each * root for each in _AROUND]))
        return not around.max() > here.lp + _ARRIVED

    def _is_bound_for(self, mode: Mode) -> bool:
        """Whether the climb is heading for this known mode.

        It is if it lies in the mode's core, or if the local model predicts the mode's height, rises all the
        way to it, and has its own peak near it.
        """
        here, there = self._here, mode.call
        with algebra():
            heights = self._implied(here.x + np.outer(_ON_THE_WAY, there.x - here.x))
            if mode.holds(here.x) and here.lp < there.lp + _HIGHER and heights.min() > here.lp - _CHASM:
                return True
            is_uphill = (np.maximum.accumulate(np.r_[here.lp, heights[:-1]]) < heights + _SLOW).all()
            if not (abs(heights[-1] - there.lp) < _FORESEEN * (there.lp - here.lp) and is_uphill):
                return False
            start, distance = Peak(there.x, heights[-1], self._gaussian), self._length(there.x)
            peak = maximise(self._implied, start, distance)
        return bool(np.linalg.norm((peak.x - there.x) / self._gaussian.scale) < _FORESEEN * distance)

    def _widen(self, is_ending: bool) -> bool:
        """Let the scales grow with the values, and where the climb would end on a flat coordinate.

        Return whether a scale has grown because of flatness, in which case the climb should go on.
        """
        gaussian, widths = self._gaussian, self._prior.widths
        is_flat = is_ending & gaussian.is_flat & (_WIDENING * gaussian.scale < widths) & np.isfinite(widths)
        wanted = np.maximum(np.where(is_flat, _WIDENING, 1.0) * gaussian.scale, np.abs(self._here.x) / 2)
        with algebra():
            self._gaussian = gaussian.rescaled(np.minimum(wanted, widths))
        return bool(is_flat.any())
