"""Models of a solver's outputs near one point, from finite differences.

If the outputs are predictions, the model is linear, as in the Gauss-Newton method. If they are a log
likelihood, it is quadratic.
"""

from typing import Protocol

import numpy as np

from ..._algebra import algebra
from ..._surrogate.oracle import Call
from .. import curvature
from .newton import STEP, LocalGaussian

# Length of a linear model's differences, in standard deviations with the other inputs fixed. A solver's noise
# seldom amounts to more than 2 of those.
_PREDICTIONS_STEP = 3.0
_RIDGE = 1e-3  # regularises the fit of the curvature terms, since later steps may all lie along one line


class LocalModel(Protocol):
    """A model that asks for calls around a point, and then predicts the outputs nearby."""

    @property
    def wanted(self) -> np.ndarray:
        """The points at which the model still needs calls."""

    def hear(self, centre: Call, calls: list[Call]) -> None:
        """Take the call at the model's centre, and the calls at the `wanted` points."""

    def learn(self, call: Call) -> bool:
        """Take a call further from the centre. Return whether the model is still worth using there."""

    def __call__(self, points: np.ndarray) -> np.ndarray: ...


class Linear:
    """A linear model of the outputs, from one-sided differences.

    Each later call adds the least curvature that explains it, so the slopes serve for several steps.
    """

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
        """If a call has failed, the difference is tried once more on the other side."""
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
        t = (points[:, self._inputs] - self._x[self._inputs]) / self._scale
        return np.asarray(self._outputs + t @ self._slopes + (t @ self._steps.T) ** 2 @ self._bends)


class Quadratic:
    """A quadratic model of outputs that are log likelihoods, from differences along a Gaussian's axes."""

    def __init__(
        self, x: np.ndarray, inputs: np.ndarray, gaussian: LocalGaussian, haste: float, is_misfit: bool
    ) -> None:
        """`haste` is a factor on the length of the differences.

        `is_misfit` says that the outputs are misfits, such as sums of squares: what is left of a log
        likelihood once its noise scale is taken out.
        """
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
        # A misfit is never negative. So below half of the centre's value, level off smoothly toward 0.
        if self._is_misfit:
            share = change / self._outputs
            change = np.where(share < -0.5, (-0.25 / share - 1) * self._outputs, change)
        return np.asarray(self._outputs + change)
