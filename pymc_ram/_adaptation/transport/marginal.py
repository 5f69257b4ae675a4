"""The monotone function that takes one coordinate's residual r to a standard normal z."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from ..._kernels.transport import FLARE, KNOT_SPACING, KNOTS, LAST_KNOT

_Z = np.linspace(-LAST_KNOT, LAST_KNOT, KNOTS)
_LEVELS = ndtr(_Z)
_PRIOR_POINTS = 30.0  # a Gaussian's knots weigh as much as this many points, which keeps noisy knots apart


class Marginal(NamedTuple):
    """The values of r at the knots, and the slopes dr/dz just beyond the first knot and the last."""

    knots: np.ndarray
    slopes: np.ndarray
    score: float  # the mean log density of r, less a penalty for the parameters

    @classmethod
    def of(cls, r: np.ndarray, weights: np.ndarray, size: float) -> Self:
        """Fit a Gaussian, or knots at r's quantiles if they score better. `size` is r's effective size."""
        mean = r @ weights
        sd = np.sqrt((r - mean) ** 2 @ weights)
        order = np.argsort(r)
        quantiles = np.interp(_LEVELS, np.cumsum(weights[order]) - weights[order] / 2, r[order])
        normal = mean + sd * _Z
        free = quantiles + (normal - quantiles) * _PRIOR_POINTS / (_PRIOR_POINTS + size)
        options = cls._through(normal, r, weights, 0.0), cls._through(free, r, weights, KNOTS / size)
        return max(options, key=lambda option: option.score)

    @classmethod
    def _through(cls, knots: np.ndarray, r: np.ndarray, weights: np.ndarray, cost: float) -> Self:
        # A sharp edge may be only where the chain has got to, so no tail is thinner than the middle implies.
        inner = np.diff(knots) / KNOT_SPACING
        slopes = np.maximum(inner[[0, -1]], inner.mean())
        side = (r > knots[-1]).astype(int)
        growth = FLARE * np.maximum(np.maximum(knots[0] - r, r - knots[-1]), 0.0) / slopes[side]
        z = np.abs(np.interp(r, knots, _Z)) + np.log1p(growth) / FLARE
        slope = np.r_[slopes[0], inner, slopes[1]][np.searchsorted(knots, r)] * (1 + growth)
        return cls(knots, slopes, float(-(z**2 / 2 + np.log(slope)) @ weights - cost))
