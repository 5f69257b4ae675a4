"""Radial basis functions with a quadratic part, and their errors when each point is left out."""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

_RIDGE = 1e-10  # on the quadratic part, whose terms are nearly dependent along a narrow, curved ridge


def regress(
    u: np.ndarray, squares: np.ndarray, loads: np.ndarray, shift: float, nugget: float, judges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights by load, and what each judge's loads are predicted to be from the other points.

    `squares` are the squared distances. The inverse's diagonal gives those predictions (Rippa, 1999).
    """
    n, factors = len(u), np.c_[np.ones(len(u)), u]
    i, j = np.triu_indices(factors.shape[1])
    system = np.zeros((n + len(i),) * 2, order="F")
    shifted = shift + squares
    system[:n, :n] = shifted**2 * np.sqrt(shifted)
    system[:n, n:] = factors[:, i] * factors[:, j]
    system[n:, :n] = system[:n, n:].T
    np.fill_diagonal(system, system.diagonal() + np.r_[np.full(n, -nugget), np.full(len(i), _RIDGE)])
    lu, pivots, _ = dgetrf(system, overwrite_a=True)
    sides, own = np.zeros((len(lu), len(judges) + loads.shape[1]), order="F"), np.arange(len(judges))
    sides[judges, own], sides[:n, len(judges) :] = 1.0, loads
    inverse, weights = np.split(dgetrs(lu, pivots, sides, overwrite_b=True)[0], [len(judges)], axis=1)
    return np.ascontiguousarray(weights.T), loads[judges] - weights[judges] / inverse[judges, own, None]
