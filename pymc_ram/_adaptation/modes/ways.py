"""Whether a way leads from one point to another without falling below a floor."""

from typing import NamedTuple

import numpy as np

from ..._algebra import algebra
from .newton import Function, LocalGaussian, Peak, maximise

_ALONG = np.linspace(0, 1, 17)[:-1, None]  # where a line is looked at
_HALVINGS = 8  # of a line that leaves a ridge. Each cuts its distance from the ridge to a quarter
_BETWEEN = 0.7  # of a line's length: the farthest that a known point may be from either end, to halve it
_SEARCHES = 5  # for the ridge, each from where the last has ended


class Terrain(NamedTuple):
    density: Function
    points: np.ndarray  # at which it is known already
    lp: np.ndarray

    def has_way(
        self, a: np.ndarray, b: np.ndarray, shape: LocalGaussian, floor: float, left: int = _HALVINGS
    ) -> bool:
        """`shape` is the density's near a."""
        heights = self.density(a + _ALONG * (b - a))
        if heights.min() > floor or not (left and heights[0] > floor):
            return bool(heights.min() > floor)
        middle = self._halfway(a, b, shape, floor, heights[len(heights) // 2])
        return middle is not None and all(self.has_way(end, middle, shape, floor, left - 1) for end in (a, b))

    def _halfway(
        self, a: np.ndarray, b: np.ndarray, shape: LocalGaussian, floor: float, height: float
    ) -> np.ndarray | None:
        """A known point, or else the highest of the plane between them, which any way must cross."""
        scale = shape.scale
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
