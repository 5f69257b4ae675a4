"""Newton's method in a trust region, on a function that is cheap and has no gradient."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .. import curvature

Function = Callable[[np.ndarray], np.ndarray]
"""Maps points, one in each row, to their values."""

STEP = 0.1
"""The length of finite differences, in standard deviations. Shorter ones drown in a solver's noise."""

_LONGEST_STEP = 0.05  # the longest finite difference, as a share of a coordinate's scale
_WIDEST = 2.0  # the standard deviation, in scales, that is assumed in a direction with no curvature
_EFFORT = 600  # evaluations that `maximise` may spend on differences after its first step
_MOST_STEPS = 8  # the most Newton steps in `maximise`
# Levenberg-Marquardt dampings, as shares of the largest. All are tried at once.
_DAMPINGS = 0.8 ** np.arange(200)
_BACKTRACKING = 0.5 ** np.arange(8)  # shares of a Newton step that the line search tries, all at once
_INWARD = 2.5  # at the edge of the support, differences are centred this many steps further inside
_NEGLIGIBLE = 0.01  # nats: a step that gains less ends the search


class NewtonModel(NamedTuple):
    """The second-order expansion of a function at x, in the coordinates t of the point x + t @ steps."""

    x: np.ndarray
    steps: np.ndarray
    value: np.ndarray
    slope: np.ndarray  # if the function returns a vector, that axis comes last
    curvature: np.ndarray

    @classmethod
    def of(cls, function: Function, x: np.ndarray, value: np.ndarray, steps: np.ndarray) -> Self:
        """Expand by finite differences. At the edge of the support, they are taken further inside."""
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
    precisions: np.ndarray  # along each axis
    scale: np.ndarray  # by coordinate: the length that counts as one unit

    @classmethod
    def unknown(cls, scale: np.ndarray) -> Self:
        """A narrow stand-in, for use before any curvature has been measured."""
        return cls(np.eye(len(scale)), np.full(len(scale), 1e4), scale)

    @classmethod
    def of(cls, quadratic: NewtonModel, scale: np.ndarray) -> Self:
        """Use the curvature's size: far from a mode its sign can be wrong, but the size gives a fair step."""
        values, vectors = np.linalg.eigh(-quadratic.curvature)
        root = np.linalg.solve(quadratic.steps / scale, vectors * np.sqrt(np.abs(values)))
        axes, lengths, _ = np.linalg.svd(root)
        return cls(axes.T, lengths**2, scale)

    @property
    def root(self) -> np.ndarray:
        """A root of the covariance, whose rows are the axes at a length of one standard deviation."""
        return np.asarray(self.axes * self.scale / np.sqrt(self.precisions + _WIDEST**-2)[:, None])

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scale).sum() - np.log(self.precisions + _WIDEST**-2).sum() / 2)

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each coordinate, with the others held fixed."""
        return np.asarray(self.scale / np.sqrt(self.precisions @ self.axes**2 + _WIDEST**-2))

    @property
    def is_flat(self) -> np.ndarray:
        """By coordinate, whether the curvature alone implies a standard deviation above `_WIDEST` scales."""
        return np.asarray(self.precisions @ self.axes**2 < _WIDEST**-2)

    def rescaled(self, scale: np.ndarray) -> "LocalGaussian":
        axes, lengths, _ = np.linalg.svd((self.axes * scale / self.scale).T * np.sqrt(self.precisions))
        return LocalGaussian(axes.T, lengths**2, scale)

    @property
    def whitening(self) -> np.ndarray:
        """The matrix that converts an offset to standard deviations along the axes."""
        return np.asarray(self.axes / self.scale * np.sqrt(self.precisions + _WIDEST**-2)[:, None])

    def distances(self, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(offsets @ self.whitening.T, axis=-1))

    def steps(self, length: float = STEP) -> np.ndarray:
        lengths = np.clip(length / np.sqrt(self.precisions + _WIDEST**-2), 1e-12, _LONGEST_STEP)
        return np.asarray(self.axes * self.scale * lengths[:, None])

    def steps_by_coordinate(self, length: float) -> np.ndarray:
        return np.asarray(np.clip(length * self.deviations / self.scale, 1e-12, _LONGEST_STEP) * self.scale)

    def given(self, inputs: np.ndarray) -> "LocalGaussian":
        """Return the conditional Gaussian of the coordinates `inputs`, with the others held fixed."""
        axes, lengths, _ = np.linalg.svd(self.axes.T[inputs] * np.sqrt(self.precisions), full_matrices=False)
        return LocalGaussian(axes.T, lengths**2, self.scale[inputs])


class Peak(NamedTuple):
    """The best point so far of a maximisation, with the function's value and shape there."""

    x: np.ndarray
    value: float
    gaussian: LocalGaussian


def maximise(function: Function, start: Peak, radius: float) -> Peak:
    """Climb no further than `radius` scales from `start`, whose Gaussian need only be rough."""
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
    """Return the highest point in a ball of a quadratic that has `slope` at `offset` from the centre."""
    pull = slope + precisions * offset
    dampings = np.linalg.norm(pull) / radius * _DAMPINGS + 1e-300
    points = pull / (precisions + dampings[:, None])
    return np.asarray(points[max(np.count_nonzero(np.linalg.norm(points, axis=1) <= radius) - 1, 0)])
