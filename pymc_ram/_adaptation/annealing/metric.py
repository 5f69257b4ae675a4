"""The shape of a population, for the proposals that move it."""

import numpy as np
from scipy.stats import rankdata

_RIDGE = 1e-3  # on a covariance of standardised coordinates


def of(points: np.ndarray, forces: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a lower-triangular factor of a covariance, and the points' largest spread in its units.

    With the gradients at the points, that covariance is the geometric mean of theirs and of the inverse of
    the gradients', as in nutpie. On a Gaussian it is exact with few points, since the errors of the two
    cancel. On a curved ridge or with several modes, it lies between the narrow local width and the whole
    extent.
    """
    width = points.std(axis=0) + 1e-9 * np.abs(points[0]) + 1e-150
    cov = wanted = _covariance(points / width)
    if len(forces := forces[np.isfinite(forces).all(axis=1)] * width) > 1:
        lengths = np.linalg.norm(forces, axis=1, keepdims=True)
        precision = _covariance(forces * np.minimum(3 * np.median(lengths) / (lengths + 1e-300), 1.0))
        root, inverse = _power(precision, 0.5), _power(precision, -0.5)
        wanted = inverse @ _power(root @ cov @ root, 0.5) @ inverse
    factor = np.linalg.cholesky(_power(wanted, 1.0))
    whitened = np.linalg.solve(factor, np.linalg.solve(factor, cov).T)
    return width[:, None] * factor, float(np.linalg.eigvalsh(whitened)[-1] ** 0.5)


def _covariance(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    return np.asarray(centred.T @ centred / len(rows) + _RIDGE * np.eye(rows.shape[1]))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T)


def memory(before: np.ndarray, after: np.ndarray) -> float:
    """The rank correlation between the points and where one move has taken them, in nearly the slowest
    coordinate.
    """
    ranks = [rankdata(each, axis=0) - (len(each) + 1) / 2 for each in (before, after)]
    a, b = (np.hstack([each, np.abs(each) - np.abs(each).mean(axis=0)]) for each in ranks)
    correlations = (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0) + 1e-300)
    return float(np.sort(correlations)[-min(3, len(correlations))])
