"""The points that a map is fitted to, and how much they can tell."""

from typing import NamedTuple, Self

import numpy as np


class Sample(NamedTuple):
    """A chain's distinct points in their order, standardised, each weighted by the length of its stay."""

    points: np.ndarray
    weights: np.ndarray  # they sum to 1
    lp: np.ndarray
    centre: np.ndarray
    width: np.ndarray

    @classmethod
    def of(cls, path: np.ndarray, lp: np.ndarray) -> Self:
        """`path` has one point in each row."""
        arrivals = np.flatnonzero(np.r_[True, (path[1:] != path[:-1]).any(axis=1)])
        weights = np.diff(arrivals, append=len(path)) / len(path)
        centre = path[0] + (path - path[0]).mean(axis=0)
        offsets = np.ascontiguousarray((path[arrivals] - centre).T)
        width = np.sqrt(offsets**2 @ weights)
        return cls(offsets / width[:, None], weights, lp[arrivals], centre, width)


def effective_size(values: np.ndarray, weights: np.ndarray) -> float:
    """How many independent points a series is worth, from its weights and its autocorrelation at lag 1."""
    centred = values - values @ weights
    rho = max(float(centred[1:] @ centred[:-1] / (centred @ centred)), 0.0)
    return max((1 - rho) / (1 + rho) / float(weights @ weights), 2.0)
