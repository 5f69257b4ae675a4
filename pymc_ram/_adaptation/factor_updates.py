"""In-place updates of a triangular factor S, which is stored by columns, as in `_kernels.triangular`."""

import math

import numpy as np

from .._internals.numba.jit import piece


@piece
def _column_of_m(t: float, b: float, u_j: float) -> tuple[float, float, float]:
    """Given t_j, return t_(j-1), M_jj and M_ij / u_i. See `rank_one`."""
    before = t - b * u_j * u_j
    root = 1.0 / math.sqrt(t * before)
    return before, t * root, b * u_j * root


@piece
def rank_one(columns: np.ndarray, u: np.ndarray, a: float, tail: np.ndarray) -> None:
    """Make S S^T into S (I + a u u^T / |u|^2) S^T, for any a > -1.

    The new factor is S M with M = chol(I + b u u^T), b = a / |u|^2. With the running sums
    t_j = 1 + b (u_0^2 + ... + u_j^2), M_jj = sqrt(t_j / t_(j-1)), and below the diagonal
    M_ij = b u_i u_j / sqrt(t_j t_(j-1)). Every t_j lies between 1 and 1 + a, so nothing can fail.
    """
    d = len(u)
    norm = 0.0
    for i in range(d):
        norm += u[i] * u[i]
        tail[i] = 0.0  # will hold the sum of u_i S[:, i] over i > j
    if not 0.0 < norm < np.inf:
        return
    b = a / norm
    t = 1.0 + a
    for j in range(d - 1, 0, -2):
        w1, w0, c1, c0 = u[j], u[j - 1], columns[j], columns[j - 1]
        t, diagonal1, below1 = _column_of_m(t, b, w1)
        t, diagonal0, below0 = _column_of_m(t, b, w0)
        for i in range(np.uintp(j - 1), np.uintp(d)):
            old1, old0, total = c1[i], c0[i], tail[i]
            c1[i] = diagonal1 * old1 + below1 * total
            total += w1 * old1
            c0[i] = diagonal0 * old0 + below0 * total
            tail[i] = total + w0 * old0
    if d % 2:
        _, diagonal, below = _column_of_m(t, b, u[0])
        for i in range(d):
            columns[0, i] = diagonal * columns[0, i] + below * tail[i]


@piece
def blend(columns: np.ndarray, v: np.ndarray, eta: float, floor: float) -> None:
    """Make S S^T into (1 - eta) S S^T + eta v v^T by Givens rotations, overwriting v.

    Nothing is divided by S, so a degenerate S does no harm; `floor` keeps its diagonal positive.
    """
    d = len(v)
    keep, weight = math.sqrt(1.0 - eta), math.sqrt(eta)
    for i in range(d):
        v[i] *= weight
    for j in range(d):
        diagonal = max(keep * columns[j, j], floor)
        length = math.sqrt(diagonal * diagonal + v[j] * v[j])
        cosine, sine = diagonal / length, v[j] / length
        columns[j, j] = length
        for i in range(np.uintp(j + 1), np.uintp(d)):
            old = keep * columns[j, i]
            columns[j, i] = cosine * old + sine * v[i]
            v[i] = cosine * v[i] - sine * old


@piece
def _is_positive_definite(columns: np.ndarray, weight: float, shift: float, work: np.ndarray) -> bool:
    """Whether weight S S^T + shift I has a Cholesky factor."""
    for i in range(len(columns)):
        for j in range(i + 1):
            value = shift if i == j else 0.0
            for k in range(j + 1):
                value += weight * columns[k, i] * columns[k, j]
            for k in range(j):
                value -= work[i, k] * work[j, k]
            if i > j:
                work[i, j] = value / work[j, j]
            elif value > 0.0:
                work[i, i] = math.sqrt(value)
            else:
                return False
    return True


@piece
def is_within(columns: np.ndarray, scale: float, lowest: float, highest: float, work: np.ndarray) -> bool:
    """Whether the eigenvalues of scale^2 S S^T lie within the bounds. This costs O(d^3)."""
    slack = 1e-12  # an eigenvalue that sits on a bound must not block every update
    if not _is_positive_definite(columns, scale * scale, -lowest * (1.0 - slack), work):
        return False
    return highest == np.inf or _is_positive_definite(columns, -scale * scale, highest * (1.0 + slack), work)


@piece
def copy(source: np.ndarray, destination: np.ndarray) -> None:
    for j in range(len(source)):
        for i in range(j, len(source)):
            destination[j, i] = source[j, i]
