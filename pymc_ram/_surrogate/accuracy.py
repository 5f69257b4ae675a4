"""What an emulator's errors mean for the posterior. An error is a true log density less the emulated one."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

LOST = 3.0
"""The nats from which a larger error counts for no more."""


class Exploration(NamedTuple):
    """Draws of a flattened emulated posterior."""

    points: np.ndarray
    lp: np.ndarray  # as emulated
    flat_lp: np.ndarray  # which they were drawn from

    @property
    def masses(self) -> np.ndarray:
        """The share of the emulated posterior that each point stands for."""
        with np.errstate(all="ignore"):
            return np.asarray(softmax(np.nan_to_num(self.lp - self.flat_lp, nan=-np.inf)))

    def beside(self, points: np.ndarray, lp: np.ndarray) -> "Exploration":
        """With further points, which may be worth a call but stand for no mass."""
        flat_lp = np.r_[self.flat_lp, np.full(len(lp), np.inf)]
        return Exploration(np.vstack([self.points, points]), np.r_[self.lp, lp], flat_lp)

    def true_mass(self, i: int, lp: float) -> float:
        """The same for one point, if this is its true log density."""
        with np.errstate(all="ignore"):
            share = np.exp(lp - self.flat_lp[i]) / np.nansum(np.exp(self.lp - self.flat_lp))
        return float(np.fmin(share, 1.0))


class HeldOut(NamedTuple):
    """Errors at random draws of a flattened emulated posterior, before the emulator was fitted to them."""

    errors: np.ndarray = np.zeros(0)
    masses: np.ndarray = np.zeros(0)  # they add up to 1


def median(values: np.ndarray, masses: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(masses[order])[:-1], 0.5)]])


def systematic(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices that are drawn with these chances, and repeat as little as they can."""
    return np.searchsorted(np.cumsum(chances)[:-1], (rng.random() + np.arange(count)) / max(count, 1))


def spread(errors: np.ndarray, masses: np.ndarray) -> float:
    """For small errors this is their root mean square. Large ones count as they do in importance weights."""
    return float(np.sqrt(masses @ (2 * np.cosh(np.fmin(np.abs(errors), LOST)) - 2)))


def acceptance(errors: np.ndarray, masses: np.ndarray) -> float:
    """The rate at which the true posterior would accept independent draws of the emulated one."""
    weights = np.exp(np.clip(np.nan_to_num(errors, nan=-np.inf), -700, 700))
    return float(masses @ np.minimum.outer(weights, weights) @ masses / (masses @ weights + 1e-300))
