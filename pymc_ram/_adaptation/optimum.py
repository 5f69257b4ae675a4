"""The best acceptance rate and step length of each proposal law on a Gaussian target."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from .._kernels.walk import SHELL_RADIUS, SHELL_WIDTH, Law


class Optimum(NamedTuple):
    """The acceptance rate and size of S at which a random walk's expected squared jump is largest."""

    acceptance: float
    spread: float  # S over the Cholesky factor of the target's covariance


def _radii(law: Law, df: float, d: int) -> np.ndarray:
    """Evenly spaced quantiles of |u|."""
    levels = (np.arange(1000) + 0.5) / 1000
    if law == Law.SHELL:
        return np.abs(SHELL_RADIUS * np.sqrt(d) + SHELL_WIDTH * special.ndtri(levels))
    if law == Law.NORMAL:
        return np.sqrt(special.chdtri(d, levels))
    return np.sqrt(d * np.fmin(special.fdtri(d, df, levels), 1e100))


@cache
def optimum(law: Law, df: float, d: int) -> Optimum:
    """Maximise the expected squared jump.

    In any dimension, a step of length r on a standard Gaussian is accepted with probability
    2 Phi(-r / 2), so the search needs only the law of |u|.
    """
    radii = _radii(law, df, d)
    spreads = np.geomspace(0.5, 8.0, 240) / np.median(radii)
    lengths = spreads[:, None] * radii
    accepted = 2 * special.ndtr(-lengths / 2)
    best = np.argmax((lengths**2 * accepted).mean(axis=1))
    return Optimum(float(accepted[best].mean()), float(spreads[best]))
