"""Models of the outputs near one point, from differences.

For predictions the model is linear, as in the Gauss-Newton method. For a log likelihood it is quadratic.
"""

from typing import Protocol

import numpy as np

from ..._algebra import algebra
from ..._surrogate.oracle import Call
from .. import curvature
from .newton import STEP, LocalGaussian

_PREDICTIONS_STEP = 3.0  # standard deviations, with the other inputs fixed: a solver's noise is seldom over 2
_RIDGE = 1e-3  # on the fit of the bends, since later steps may run along one line


class LocalModel(Protocol):
    @property
    def wanted(self) -> np.ndarray:
        """The points whose calls it still needs."""

    def hear(self, centre: Call, calls: list[Call]) -> None:
        """Take the call at its own point, and those that it wanted."""

    def learn(self, call: Call) -> bool:
        """Take a call further off. Return whether the model is still worth using there."""

    def __call__(self, points: np.ndarray) -> np.ndarray: ...


class Linear:
    """Each later call adds the least curvature that explains it. So the slopes serve for several steps."""

    def __init__(self, x: np.ndarray, inputs: np.ndarray, gaussian: LocalGaussian) -> None:
        self._x, self._inputs, self._scale = x, inputs, gaussian.scale[inputs]
        self._lengths = gaussian.steps_by_coordinate(_PREDICTIONS_STEP)[inputs]
        self._missing, self._is_second_try = np.arange(len(inputs)), False
        self._steps = np.zeros((0, len(inputs)))

    @property
    def wanted(self) -> np.ndarray:
        offsets = self._lengths[:, None] * np.eye(len(self._x))[self._inputs]
        return np.asarray(self._x + offsets[self._missing])

    def hear(self, centre: Call, calls: list[Call]) -> None:
        """Where a call has failed, the other side is tried."""
        assert centre.outputs is not None
        if not self._is_second_try:
            self._outputs, self._slopes = centre.outputs, np.zeros((len(self._inputs), centre.size))
            self._residuals = self._bends = np.zeros((0, centre.size))
        failed = []
        for i, call in zip(self._missing, calls, strict=True):
            if call.outputs is not None:
                self._slopes[i] = (call.outputs - self._outputs) / self._lengths[i] * self._scale[i]
            elif not self._is_second_try:
                failed.append(i)
        self._missing, self._lengths, self._is_second_try = np.array(failed, np.intp), -self._lengths, True

    def learn(self, call: Call) -> bool:
        step = (call.x - self._x)[self._inputs] / self._scale
        with algebra():
            if call.outputs is not None and (square := step @ step) > 0:
                residual = (call.outputs - self._outputs - step @ self._slopes) / square
                self._steps = np.vstack([self._steps, step / square**0.5])
                self._residuals = np.vstack([self._residuals, residual])
                gram = (self._steps @ self._steps.T) ** 2 + _RIDGE * np.eye(len(self._steps))
                self._bends = np.linalg.solve(gram, self._residuals)
        return True

    def __call__(self, points: np.ndarray) -> np.ndarray:
        t = (points - self._x)[:, self._inputs] / self._scale
        return np.asarray(self._outputs + t @ self._slopes + (t @ self._steps.T) ** 2 @ self._bends)


class Quadratic:
    def __init__(
        self, x: np.ndarray, inputs: np.ndarray, gaussian: LocalGaussian, haste: float, is_misfit: bool
    ) -> None:
        """`haste` lengthens the differences. A misfit is what a noise scale leaves of a log likelihood."""
        self._x, self._is_misfit, embedding = x, is_misfit, np.eye(len(x))[inputs]
        with algebra():
            steps = gaussian.given(inputs).steps(STEP * haste)
            self._inverse = embedding.T @ np.linalg.inv(steps)
        self.wanted = x + curvature.offsets(steps @ embedding)

    def hear(self, centre: Call, calls: list[Call]) -> None:
        assert centre.outputs is not None
        self._outputs, failure, self.wanted = centre.outputs, np.full(centre.size, np.nan), self.wanted[:0]
        values = np.array([failure if call.outputs is None else call.outputs for call in calls])
        with np.errstate(all="ignore"):
            found = curvature.derivatives(values - centre.outputs, self._inverse.shape[1])
        self._slope, self._curvature = (np.where(np.isfinite(each), each, 0.0) for each in found)

    def learn(self, call: Call) -> bool:
        return False

    def __call__(self, points: np.ndarray) -> np.ndarray:
        t = (points - self._x) @ self._inverse
        change = t @ self._slope + np.tensordot(t[:, :, None] * t[:, None, :], self._curvature) / 2
        if self._is_misfit:  # a quadratic would take it below 0. From half of it on, bend away smoothly
            share = change / self._outputs
            change = np.where(share < -0.5, (-0.25 / share - 1) * self._outputs, change)
        return np.asarray(self._outputs + change)
