"""The way to a mode. Each step maximises the log density that a local model of the outputs implies.

For predictions the model is linear, as in the Gauss-Newton method. For a log likelihood it is quadratic.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._algebra import algebra
from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.probe import Survey
from .newton import STEP, Peak, Quadratic, Shape, maximise

_MOST_STEPS, _MOST_TRIES = 60, 8
_FIRST_RADIUS, _LONGEST_RADIUS = 0.5, 2.0  # in scales; for a logarithm, the second is a factor of 7
_MENDING = 0.3  # of a step's length: the radius for the way back into a curved valley
_ARRIVED = 0.2  # nats: a step that promises less is not worth its calls
_SLOW_STEPS, _SLOW = 4, 1.0  # so many steps that gain fewer nats follow a ridge, as the chain can for free
_WIDENING = 8.0
_JOINED = 2.0  # standard deviations from a known summit

Model = Callable[[np.ndarray], Iterator[np.ndarray]]
"""From offsets to the change of the outputs."""


class Summit(NamedTuple):
    call: Call
    shape: Shape

    @property
    def log_mass(self) -> float:
        return self.call.lp + self.shape.log_volume

    def holds(self, x: np.ndarray) -> bool:
        return self.shape.distance(x - self.call.x) < _JOINED


class Climb:
    def __init__(self, oracle: Oracle, survey: Survey, start: Call) -> None:
        self._oracle, self._survey, scale = oracle, survey, survey.prior.scale_at(start.x)
        self._here, self._shape, self._radius = start, Shape.unknown(scale), _FIRST_RADIUS
        self._length = STEP

    def run(self, known: Sequence[Summit]) -> Summit:
        """Return a known summit if the climb joins it, and otherwise the place on the way with the most mass.

        That is not always the highest: down the neck of a hierarchy, the density rises and the mass does not.
        """
        way: list[Summit] = []
        while len(way) < _MOST_STEPS:
            before = self._here
            has_moved = self._step(self._model())
            way.append(Summit(before, self._shape))
            if joined := next((summit for summit in known if summit.holds(self._here.x)), None):
                return joined
            is_slow = len(way) >= _SLOW_STEPS and self._here.lp < way[-_SLOW_STEPS].call.lp + _SLOW
            if not self._widen(is_ending := is_slow or not has_moved) and is_ending:
                break
        return max(way, key=lambda summit: summit.log_mass)

    def _widen(self, is_ending: bool) -> bool:
        """Scales grow with the values. Say whether one has grown since the density is flat across it."""
        shape, widths = self._shape, self._survey.prior.widths
        is_flat = is_ending & shape.is_flat & (_WIDENING * shape.scale < widths) & np.isfinite(widths)
        wanted = np.maximum(np.where(is_flat, _WIDENING, 1.0) * shape.scale, np.abs(self._here.x) / 2)
        with algebra():
            self._shape = shape.rescaled(np.minimum(wanted, widths))
        return bool(is_flat.any())

    def _outputs(self, points: np.ndarray) -> np.ndarray:
        found = (self._oracle.call(point).outputs for point in points)
        failure = np.full_like(self._here.outputs, np.nan)
        return np.array([failure if outputs is None else outputs for outputs in found])

    def _model(self) -> Model:
        here, inputs = self._here, self._survey.inputs
        assert here.outputs is not None
        embedding = np.eye(len(here.x))[inputs]
        if self._survey.is_likelihood:
            with algebra():
                steps = self._shape.given(inputs).steps(self._length)
                inverse = embedding.T @ np.linalg.inv(steps)
            q = Quadratic.of(self._outputs, here.x, here.outputs, steps @ embedding)
            return lambda offsets: (
                self._eased(t @ (q.slope + t @ q.curvature / 2)) for t in offsets @ inverse
            )
        lengths = self._shape.steps_by_coordinate(self._length)[inputs, None]
        rises = self._outputs(here.x + lengths * embedding) - here.outputs
        if (failed := np.isnan(rises[:, 0])).any():
            rises[failed] = here.outputs - self._outputs(here.x - (lengths * embedding)[failed])
        slopes = np.nan_to_num(rises) / lengths
        return lambda offsets: (offset[inputs] @ slopes for offset in offsets)

    def _eased(self, change: np.ndarray) -> np.ndarray:
        """A quadratic would take a misfit below 0. From half of it on, bend away smoothly."""
        if not self._survey.spread:
            return change
        with np.errstate(all="ignore"):
            share = change / self._here.outputs
            return np.where(share < -0.5, (-0.25 / share - 1) * self._here.outputs, change)

    def _best_near(self, call: Call, model: Model, radius: float) -> Peak:
        def implied(points: np.ndarray) -> np.ndarray:
            return self._oracle.replay(points, (call.outputs + rise for rise in model(points - call.x)))

        with algebra():
            return maximise(implied, Peak(call.x, call.lp, self._shape), radius)

    def _step(self, model: Model) -> bool:
        """Move uphill, and say whether that was possible and worth it."""
        here = self._here
        for _ in range(_MOST_TRIES):
            peak = self._best_near(here, model, self._radius)
            self._shape, promise = peak.shape, peak.value - here.lp
            length = float(np.linalg.norm((peak.x - here.x) / peak.shape.scale))
            if not promise > _ARRIVED * (0.05 if length > 0.75 * self._radius else 1.0):
                return False
            there = self._mended(self._oracle.call(peak.x), model, here.lp + 0.75 * promise, length)
            kept = (there.lp - here.lp) / promise if there.outputs is not None else -np.inf
            if not kept > 0.25:
                self._radius = length / 3
            elif kept > 0.75:
                self._radius = min(max(self._radius, 2.5 * length), _LONGEST_RADIUS)
            if kept > 0:
                self._here, self._length = there, STEP * max(1.0, 0.1 * (there.lp - here.lp)) ** 0.5
                return True
        return False

    def _mended(self, there: Call, model: Model, hoped: float, length: float) -> Call:
        """A straight step leaves a curved valley. The same slopes lead back into it, for one more call."""
        if self._survey.is_likelihood or there.outputs is None or not -np.inf < there.lp < hoped:
            return there
        peak = self._best_near(there, model, _MENDING * length)
        if not peak.value > max(there.lp, self._here.lp):
            return there
        back = self._oracle.call(peak.x)
        return back if back.outputs is not None and back.lp > there.lp else there
