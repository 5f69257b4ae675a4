"""What an emulator's errors mean for the posterior. An error is a true log density less the emulated one."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

LOST = 3.0
"""Errors are capped at this many nats, so that a few wild ones do not dominate a measure of accuracy."""


class Exploration(NamedTuple):
    """Draws of the emulated posterior with its tails raised, from which training picks its next calls."""

    points: np.ndarray
    lp: np.ndarray  # the emulated log density
    flat_lp: np.ndarray  # the flattened log density that the points were drawn from

    @property
    def masses(self) -> np.ndarray:
        """The normalised importance weights of the points under the emulated posterior."""
        with np.errstate(all="ignore"):
            return np.asarray(softmax(np.nan_to_num(self.lp - self.flat_lp, nan=-np.inf)))

    def beside(self, points: np.ndarray, lp: np.ndarray) -> "Exploration":
        """Append points that may be worth a call, with an importance weight of zero."""
        flat_lp = np.r_[self.flat_lp, np.full(len(lp), np.inf)]
        return Exploration(np.vstack([self.points, points]), np.r_[self.lp, lp], flat_lp)

    def true_mass(self, i: int, lp: float) -> float:
        """The importance weight that point i would have with the true log density `lp`, up to 1."""
        with np.errstate(all="ignore"):
            share = np.exp(lp - self.flat_lp[i]) / np.nansum(np.exp(self.lp - self.flat_lp))
        return float(np.fmin(share, 1.0))


class HeldOut(NamedTuple):
    """Errors at random draws of a flattened emulated posterior, before the emulator was fitted to them."""

    errors: np.ndarray = np.zeros(0)
    masses: np.ndarray = np.zeros(0)  # importance weights, which add up to 1


def median(values: np.ndarray, masses: np.ndarray) -> float:
    """The weighted median. The `masses` must add up to 1."""
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(masses[order])[:-1], 0.5)]])


def systematic(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` indices by systematic resampling, which repeats them as little as it can."""
    return np.searchsorted(np.cumsum(chances)[:-1], (rng.random() + np.arange(count)) / max(count, 1))


def spread(errors: np.ndarray, masses: np.ndarray) -> float:
    """The weighted size of the errors, in nats.

    For small errors this is their root mean square. Large ones count as they do in importance weights.
    """
    return float(np.sqrt(masses @ (2 * np.cosh(np.fmin(np.abs(errors), LOST)) - 2)))


def acceptance(errors: np.ndarray, masses: np.ndarray) -> float:
    """The rate at which the true posterior would accept independent draws of the emulated one."""
    weights = np.exp(np.clip(np.nan_to_num(errors, nan=-np.inf), -700, 700))
    return float(masses @ np.minimum.outer(weights, weights) @ masses / (masses @ weights + 1e-300))
