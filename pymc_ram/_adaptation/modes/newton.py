"""Newton's method in a trust region, on a function that is cheap and has no gradient."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .. import curvature

Function = Callable[[np.ndarray], np.ndarray]
"""From points, one in each row, to values."""

STEP = 0.1
"""The length of differences, in standard deviations. Shorter ones would drown in a solver's noise."""

_LONGEST_STEP = 0.05  # of a coordinate's scale
_WIDEST = 2.0  # scales: what stands for the standard deviation in a direction that has no curvature
_EFFORT, _MOST_STEPS = 600, 8  # evaluations that a search may take, beyond its first step; and its steps
_DAMPINGS, _BACKTRACKING = 0.8 ** np.arange(200), 0.5 ** np.arange(8)  # all of each are tried at once
_INWARD = 2.5  # steps from a wall
_NEGLIGIBLE = 0.01  # nats


class NewtonModel(NamedTuple):
    """A function near x, in the coordinates t of x + t steps."""

    x: np.ndarray
    steps: np.ndarray
    value: np.ndarray
    slope: np.ndarray  # the function's own axis, if it has one, comes last
    curvature: np.ndarray

    @classmethod
    def of(cls, function: Function, x: np.ndarray, value: np.ndarray, steps: np.ndarray) -> Self:
        """By differences. Beside a wall they are taken further inside, to find the curvature there."""
        values, d, inward = function(x + curvature.offsets(steps)), len(steps), np.zeros(len(steps))
        centre, sides = value, np.isfinite(values[: 2 * d]).reshape(2, d)
        if (away := _INWARD * np.subtract(*sides, dtype=float)).any():
            inside = function(x + away @ steps + np.vstack([0 * x, curvature.offsets(steps)]))
            if np.isfinite(inside).all():
                centre, values, inward = inside[0], inside[1:], away
        with np.errstate(all="ignore"):
            slope, bends = (
                np.where(np.isfinite(each), each, 0.0) for each in curvature.derivatives(values - centre, d)
            )
        return cls(x, steps, value, slope - bends @ inward, bends)


class LocalGaussian(NamedTuple):
    """The Gaussian that a log density resembles at a point."""

    axes: np.ndarray  # orthonormal rows, in coordinates divided by their scales
    precisions: np.ndarray
    scale: np.ndarray

    @classmethod
    def unknown(cls, scale: np.ndarray) -> Self:
        return cls(np.eye(len(scale)), np.full(len(scale), 1e4), scale)

    @classmethod
    def of(cls, quadratic: NewtonModel, scale: np.ndarray) -> Self:
        """Far from a mode the curvature's sign can be wrong, while its size still tells a fair step."""
        values, vectors = np.linalg.eigh(-quadratic.curvature)
        root = np.linalg.solve(quadratic.steps / scale, vectors * np.sqrt(np.abs(values)))
        axes, lengths, _ = np.linalg.svd(root)
        return cls(axes.T, lengths**2, scale)

    @property
    def root(self) -> np.ndarray:
        """Rows that are one standard deviation long."""
        return np.asarray(self.axes * self.scale / np.sqrt(self.precisions + _WIDEST**-2)[:, None])

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scale).sum() - np.log(self.precisions + _WIDEST**-2).sum() / 2)

    @property
    def deviations(self) -> np.ndarray:
        """By coordinate, with the others held fixed."""
        return np.asarray(self.scale / np.sqrt(self.precisions @ self.axes**2 + _WIDEST**-2))

    @property
    def is_flat(self) -> np.ndarray:
        """Likewise."""
        return np.asarray(self.precisions @ self.axes**2 < _WIDEST**-2)

    def rescaled(self, scale: np.ndarray) -> "LocalGaussian":
        axes, lengths, _ = np.linalg.svd((self.axes * scale / self.scale).T * np.sqrt(self.precisions))
        return LocalGaussian(axes.T, lengths**2, scale)

    @property
    def whitening(self) -> np.ndarray:
        """It takes an offset to standard deviations."""
        return np.asarray(self.axes / self.scale * np.sqrt(self.precisions + _WIDEST**-2)[:, None])

    def distances(self, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(offsets @ self.whitening.T, axis=-1))

    def steps(self, length: float = STEP) -> np.ndarray:
        lengths = np.clip(length / np.sqrt(self.precisions + _WIDEST**-2), 1e-12, _LONGEST_STEP)
        return np.asarray(self.axes * self.scale * lengths[:, None])

    def steps_by_coordinate(self, length: float) -> np.ndarray:
        return np.asarray(np.clip(length * self.deviations / self.scale, 1e-12, _LONGEST_STEP) * self.scale)

    def given(self, inputs: np.ndarray) -> "LocalGaussian":
        """Of some coordinates, with the others held fixed."""
        axes, lengths, _ = np.linalg.svd(self.axes.T[inputs] * np.sqrt(self.precisions), full_matrices=False)
        return LocalGaussian(axes.T, lengths**2, self.scale[inputs])


class Peak(NamedTuple):
    x: np.ndarray
    value: float
    gaussian: LocalGaussian


def maximise(function: Function, start: Peak, radius: float) -> Peak:
    """Climb from a point, no further than `radius` scales. The Gaussian that is given need only be rough."""
    x, value, gaussian = start
    d, scale = len(x), gaussian.scale
    for _ in range(min(1 + _EFFORT // curvature.count(d), _MOST_STEPS)):
        quadratic = NewtonModel.of(function, x, np.asarray(value), gaussian.steps())
        gaussian = LocalGaussian.of(quadratic, scale)
        slope = gaussian.axes @ np.linalg.solve(quadratic.steps / scale, quadratic.slope)
        aim = _within(slope, gaussian.precisions, gaussian.axes @ ((x - start.x) / scale), radius)
        tried = x + np.outer(_BACKTRACKING, start.x + aim @ gaussian.axes * scale - x)
        values = function(tried)
        if (gain := values.max() - value) > 0:
            x, value = tried[values.argmax()], float(values.max())
        if not gain > _NEGLIGIBLE:
            break
    return Peak(x, value, gaussian)


def _within(slope: np.ndarray, precisions: np.ndarray, offset: np.ndarray, radius: float) -> np.ndarray:
    """The highest point in a ball of a quadratic that has this slope at `offset` from the ball's centre."""
    pull = slope + precisions * offset
    dampings = np.linalg.norm(pull) / radius * _DAMPINGS + 1e-300
    points = pull / (precisions + dampings[:, None])
    return np.asarray(points[max(np.count_nonzero(np.linalg.norm(points, axis=1) <= radius) - 1, 0)])
