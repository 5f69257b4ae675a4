"""A population of points that cools from the prior to the posterior, as in sequential Monte Carlo.

The likelihood's power rises as far as the importance weights allow, the points are resampled, and
differential-evolution Metropolis steps move them. The population only shows tuning where to look, and makes
no kept draw.
"""

import numpy as np
from scipy.special import softmax

from ..._kernels.domain import Domain
from ..._kernels.target import SurrogateFailure
from ..._surrogate.accuracy import systematic
from ..._surrogate.oracle import Oracle
from ..._surrogate.seating import plausible_depth
from .newton import Function

HOTTEST = 1e-300
"""A power of the likelihood that leaves just the prior, except where the likelihood is zero."""

UNBOUNDED = np.array([[-np.inf], [np.inf]])

_EFFECTIVE = 0.5  # the effective sample size that a rise in power must keep, as a share of the points
_SINGLE = 0.4  # the share of the steps that change only one coordinate
_WHOLE = 0.25  # the share of the other steps that use the whole difference of two points
_SHORTEST = 1e-3  # the shortest step in all coordinates, as a multiple of that difference
_LONGEST_SINGLE = 2.0  # the longest step in one coordinate, as a multiple of that difference


def next_power(likelihoods: np.ndarray, power: float) -> tuple[float, np.ndarray]:
    """Return the highest power that keeps the importance weights even enough, and those weights."""
    is_finite = np.isfinite(likelihoods)
    if not is_finite.any():
        raise SurrogateFailure("the model ruled out its outputs")
    drops = np.where(is_finite, likelihoods - likelihoods[is_finite].max(), -np.inf)
    low, high = np.log(HOTTEST), np.log(1 - power)  # bounds on the logarithm of the rise, for bisection
    for _ in range(20):
        weights = np.exp(np.exp(middle := (low + high) / 2) * drops)
        is_even = weights.sum() ** 2 >= _EFFECTIVE * is_finite.sum() * (weights @ weights)
        low, high = (middle, high) if is_even else (low, middle)
    return (1.0 if high == np.log(1 - power) else power + np.exp(low)), softmax(np.exp(low) * drops)


class Population:
    """Tempered points, and their moves on a density that the caller supplies."""

    def __init__(self, oracle: Oracle, domain: Domain, points: np.ndarray, power: float) -> None:
        self._oracle, self.domain, self.power = oracle, domain, power
        self.points = np.array(points, order="C")
        self.bounds = UNBOUNDED
        """No move leads below the first row or above the second."""

    def cool(self, likelihoods: np.ndarray, count: int) -> np.ndarray:
        """Raise the likelihood's power once, and resample `count` points. Return their former indices."""
        self.power, weights = next_power(likelihoods, self.power)
        self.points = self.points[chosen := systematic(weights, count, self._oracle.rng)]
        return chosen

    def walk(self, points: np.ndarray, lp: np.ndarray, density: Function, sweeps: int) -> None:
        """Move the points in place, along the differences of random pairs of them. `lp` is their density.

        Steps in one coordinate let points that have each found one part of a good fit combine those parts.
        """
        rng, (count, d), archive = self._oracle.rng, points.shape, points.copy()
        self._replace_stragglers(points, lp)
        for _ in range(sweeps):
            a, b = archive[rng.integers(count, size=(2, count))]
            kind, length, chance = rng.random((3, count, 1))
            single = _LONGEST_SINGLE * length * (np.arange(d) == rng.integers(d, size=(count, 1)))
            every = _SHORTEST ** np.maximum((length - _WHOLE) / (1 - _WHOLE), 0.0)
            y = self.domain.wrapped(points + np.where(kind < _SINGLE, single, every) * (a - b))
            is_inside, there = self._are_inside(y), np.full(count, -np.inf)
            there[is_inside] = density(y[is_inside])
            is_taken = np.log1p(-chance[:, 0]) < there - lp
            points[is_taken], lp[is_taken] = y[is_taken], there[is_taken]

    def _are_inside(self, points: np.ndarray) -> np.ndarray:
        low, high = self.bounds
        return np.asarray(((low <= points) & (points <= high) & (points < self.domain.ceiling)).all(axis=1))

    def _replace_stragglers(self, points: np.ndarray, lp: np.ndarray) -> None:
        """Replace points that lie far below the rest by copies of others, in `lp` too.

        A new fit of an emulator can leave such points behind.
        """
        if not np.isfinite(lp).any():
            raise SurrogateFailure("the model ruled out its outputs")
        is_left = ~(lp >= np.quantile(lp[np.isfinite(lp)], 0.9) - 1.5 * plausible_depth(points.shape[1]))
        others = self._oracle.rng.choice(np.flatnonzero(~is_left), is_left.sum())
        points[is_left], lp[is_left] = points[others], lp[others]
