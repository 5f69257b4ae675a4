"""Testing whether a path joins two points without the log density falling below a floor."""

from typing import NamedTuple

import numpy as np

from ..._algebra import algebra
from .newton import Function, LocalGaussian, Peak, maximise

VALLEY = 1.0  # nats by which a straight line must dip
_SPOTS = np.array([0.05, 0.15, 0.35, 0.6, 0.85])  # fractions of that line at which `dips` looks
_ALONG = np.linspace(0, 1, 17)[:-1, None]  # fractions of a line at which the density is evaluated
# The most times that a line which leaves a ridge is halved. Each cuts its distance from the ridge to a
# quarter.
_HALVINGS = 8
# A known point can serve as a line's midpoint if it is within this share of the line's length from both ends.
_BETWEEN = 0.7
_SEARCHES = 5  # the most maximisations that look for the ridge, each from where the last ended


def dips(density: Function, a: np.ndarray, b: np.ndarray, height: np.ndarray | float) -> np.ndarray:
    """Whether the log density falls clearly below `height` on the straight line from a to b.

    This quick test takes arrays of lines, and `density` gets their points with one more axis in front. It
    takes a curved ridge for a valley, which `Terrain.has_way` does not.
    """
    return np.asarray(density(a + np.multiply.outer(_SPOTS, b - a)).min(axis=0) < height - VALLEY)


class Terrain(NamedTuple):
    """A log density, with points at which it is already known. These may serve as waypoints of a path."""

    density: Function
    points: np.ndarray
    lp: np.ndarray

    def has_way(
        self, a: np.ndarray, b: np.ndarray, shape: LocalGaussian, floor: float, left: int = _HALVINGS
    ) -> bool:
        """Whether a path from a to b stays above `floor`. A line that dips is bent at a midpoint.

        `shape` is the density's local Gaussian near a, and `left` counts the halvings that remain.
        """
        heights = self.density(a + _ALONG * (b - a))
        if heights.min() > floor or not (left and heights[0] > floor):
            return bool(heights.min() > floor)
        middle = self._halfway(a, b, shape, floor, heights[len(heights) // 2])
        return middle is not None and all(self.has_way(end, middle, shape, floor, left - 1) for end in (a, b))

    def _halfway(
        self, a: np.ndarray, b: np.ndarray, shape: LocalGaussian, floor: float, height: float
    ) -> np.ndarray | None:
        """Return a waypoint above `floor` between a and b, or None.

        It is a known point if one will do. Otherwise it is the highest point of the plane halfway between a
        and b, which any path must cross. Distances are in the known points' standard deviations. The scales
        of a place in a funnel would tilt that plane, so that its highest point lay far down the neck.
        """
        scale = np.where((spread := self.points.std(axis=0)) > 0, spread, shape.scale)
        length, middle = float(np.linalg.norm((b - a) / scale)), (a + b) / 2
        reach = np.maximum(*(np.linalg.norm((self.points - end) / scale, axis=1) for end in (a, b)))
        if (is_between := (reach < _BETWEEN * length) & (self.lp > floor)).any():
            return np.asarray(self.points[is_between][reach[is_between].argmin()])
        if len(a) == 1 or not height > -np.inf:
            return None
        with algebra():
            across = np.linalg.svd(((b - a) / scale)[None])[2][1:] * scale
            axes, lengths, _ = np.linalg.svd(across @ shape.whitening.T, full_matrices=False)
        top = Peak(np.zeros(len(across)), height, LocalGaussian(axes.T, lengths**2, np.ones(len(across))))
        for _ in range(_SEARCHES):
            with algebra():
                last, top = top, maximise(lambda t: self.density(middle + t @ across), top, length / 2)
            if top.value < last.value + 1:
                break
        return middle + top.x @ across if top.value > floor else None
