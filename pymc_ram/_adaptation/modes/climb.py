"""The way to a mode. Each step maximises the log density that a local model of the outputs implies.

For predictions the model is linear, as in the Gauss-Newton method. For a log likelihood it is quadratic.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._algebra import algebra
from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.probe import Dependencies
from .newton import STEP, LocalGaussian, Peak, Quadratic, maximise
from .prior import Prior

_MOST_STEPS, _MOST_TRIES = 60, 8
_FIRST_RADIUS, _LONGEST_RADIUS = 0.5, 2.0  # in scales; for a logarithm, the second is a factor of 7
_ARRIVED = 0.2  # nats: a step that promises less is not worth its calls
_SLOW_STEPS, _SLOW = 4, 1.0  # so many steps that gain fewer nats follow a ridge, as the chain can for free
_WIDENING = 8.0
_JOINED = 2.0  # standard deviations from a known mode

Model = Callable[[np.ndarray], Iterator[np.ndarray]]
"""From offsets to the change of the outputs."""


class Mode(NamedTuple):
    call: Call
    gaussian: LocalGaussian

    @property
    def log_mass(self) -> float:
        return self.call.lp + self.gaussian.log_volume

    def holds(self, x: np.ndarray) -> bool:
        return self.gaussian.distance(x - self.call.x) < _JOINED


class Climb:
    def __init__(self, oracle: Oracle, dependencies: Dependencies, prior: Prior, start: Call) -> None:
        self._oracle, self._dependencies, scale = oracle, dependencies, prior.scale_at(start.x)
        self._here, self._gaussian, self._radius = start, LocalGaussian.unknown(scale), _FIRST_RADIUS
        self._prior, self._length = prior, STEP

    def run(self, known: Sequence[Mode]) -> Mode:
        """Return a known mode if the climb joins it, and otherwise the place on the way with the most mass.

        That is not always the highest: down the neck of a hierarchy, the density rises and the mass does not.
        """
        way: list[Mode] = []
        while len(way) < _MOST_STEPS:
            before = self._here
            has_moved = self._step(self._model())
            way.append(Mode(before, self._gaussian))
            if joined := next((mode for mode in known if mode.holds(self._here.x)), None):
                return joined
            is_slow = len(way) >= _SLOW_STEPS and self._here.lp < way[-_SLOW_STEPS].call.lp + _SLOW
            if not self._widen(is_ending := is_slow or not has_moved) and is_ending:
                break
        return max(way, key=lambda mode: mode.log_mass)

    def _widen(self, is_ending: bool) -> bool:
        """Scales grow with the values. Say whether one has grown since the density is flat across it."""
        gaussian, widths = self._gaussian, self._prior.widths
        is_flat = is_ending & gaussian.is_flat & (_WIDENING * gaussian.scale < widths) & np.isfinite(widths)
        wanted = np.maximum(np.where(is_flat, _WIDENING, 1.0) * gaussian.scale, np.abs(self._here.x) / 2)
        with algebra():
            self._gaussian = gaussian.rescaled(np.minimum(wanted, widths))
        return bool(is_flat.any())

    def _outputs(self, points: np.ndarray) -> np.ndarray:
        found = (call.outputs for call in self._oracle.evaluate(points))
        failure = np.full_like(self._here.outputs, np.nan)
        return np.array([failure if outputs is None else outputs for outputs in found])

    def _model(self) -> Model:
        here, inputs = self._here, self._dependencies.inputs
        assert here.outputs is not None
        embedding = np.eye(len(here.x))[inputs]
        if self._dependencies.is_likelihood:
            with algebra():
                steps = self._gaussian.given(inputs).steps(self._length)
                inverse = embedding.T @ np.linalg.inv(steps)
            q = Quadratic.of(self._outputs, here.x, here.outputs, steps @ embedding)
            return lambda offsets: (
                self._eased(t @ (q.slope + t @ q.curvature / 2)) for t in offsets @ inverse
            )
        lengths = self._gaussian.steps_by_coordinate(self._length)[inputs, None]
        rises = self._outputs(here.x + lengths * embedding) - here.outputs
        if (failed := np.isnan(rises[:, 0])).any():
            rises[failed] = here.outputs - self._outputs(here.x - (lengths * embedding)[failed])
        slopes = np.nan_to_num(rises) / lengths
        return lambda offsets: (offset[inputs] @ slopes for offset in offsets)

    def _eased(self, change: np.ndarray) -> np.ndarray:
        """A quadratic would take a misfit below 0. From half of it on, bend away smoothly."""
        if not self._oracle.noise_scale:
            return change
        with np.errstate(all="ignore"):
            share = change / self._here.outputs
            return np.where(share < -0.5, (-0.25 / share - 1) * self._here.outputs, change)

    def _best_near(self, model: Model) -> Peak:
        call = self._here

        def implied(points: np.ndarray) -> np.ndarray:
            return self._oracle.replay(points, (call.outputs + rise for rise in model(points - call.x)))

        with algebra():
            return maximise(implied, Peak(call.x, call.lp, self._gaussian), self._radius)

    def _step(self, model: Model) -> bool:
        """Move uphill, and say whether that was possible and worth it."""
        here = self._here
        for _ in range(_MOST_TRIES):
            peak = self._best_near(model)
            self._gaussian, promise = peak.gaussian, peak.value - here.lp
            length = float(np.linalg.norm((peak.x - here.x) / peak.gaussian.scale))
            if not promise > _ARRIVED * (0.05 if length > 0.75 * self._radius else 1.0):
                return False
            (there,) = self._oracle.evaluate(peak.x[None])
            kept = (there.lp - here.lp) / promise if there.outputs is not None else -np.inf
            if not kept > 0.25:
                self._radius = length / 3
            elif kept > 0.75:
                self._radius = min(max(self._radius, 2.5 * length), _LONGEST_RADIUS)
            if kept > 0:
                self._here, self._length = there, STEP * max(1.0, 0.1 * (there.lp - here.lp)) ** 0.5
                return True
        return False
