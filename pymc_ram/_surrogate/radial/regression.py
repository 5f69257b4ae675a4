"""Radial basis functions with a quadratic part, and their errors when each point is left out."""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.spatial.distance import cdist

_RIDGE = 1e-10  # on the quadratic part, whose terms are nearly dependent along a narrow, curved ridge


def basis_functions(u: np.ndarray, squares: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """By point: the radial basis functions of its squared distances, and the terms of a quadratic in u."""
    factors, shifted = np.c_[np.ones(len(u)), u], shift + squares
    i, j = np.triu_indices(factors.shape[1])
    return shifted**2 * np.sqrt(shifted), factors[:, i] * factors[:, j]


def regress(
    u: np.ndarray, squares: np.ndarray, loads: np.ndarray, shift: float, nugget: float, judges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights by load, and the leave-one-out predictions of the loads at the points `judges`.

    `squares` are the squared distances between the points. The diagonal of the system's inverse gives the
    predictions without a refit (Rippa, 1999).
    """
    n, (radial, polynomial) = len(u), basis_functions(u, squares, shift)
    system = np.zeros((n + polynomial.shape[1],) * 2, order="F")
    system[:n, :n], system[:n, n:] = radial, polynomial
    system[n:, :n] = system[:n, n:].T
    np.fill_diagonal(system, system.diagonal() + np.r_[np.full(n, -nugget), np.full(len(system) - n, _RIDGE)])
    lu, pivots, _ = dgetrf(system, overwrite_a=True)
    sides, own = np.zeros((len(lu), len(judges) + loads.shape[1]), order="F"), np.arange(len(judges))
    sides[judges, own], sides[:n, len(judges) :] = 1.0, loads
    inverse, weights = np.split(dgetrs(lu, pivots, sides, overwrite_b=True)[0], [len(judges)], axis=1)
    return np.ascontiguousarray(weights.T), loads[judges] - weights[judges] / inverse[judges, own, None]


def fitted_loads(nodes: np.ndarray, stretch: np.ndarray, weights: np.ndarray, shift: float) -> np.ndarray:
    """The loads that a fit predicts at its own nodes. The arguments are fields of an `Expansion`."""
    places = nodes.T[: weights.shape[1] - (len(nodes) + 1) * (len(nodes) + 2) // 2]
    u = np.divide(places, stretch, out=np.zeros_like(places), where=stretch > 0)
    return np.asarray(np.hstack(basis_functions(u, cdist(places, places, "sqeuclidean"), shift)) @ weights.T)
