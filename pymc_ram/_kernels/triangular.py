"""Products with a lower-triangular factor that is stored by columns.

Short loops cost more to set up than to run, so the busiest take several columns at once; the zeros
above the diagonal make that harmless. Unsigned indices spare Numba's check for negative ones, which
would block vectorisation.
"""

import numpy as np

from .._internals.numba.jit import piece


@piece
def multiply(columns: np.ndarray, u: np.ndarray, scale: float, start: np.ndarray, out: np.ndarray) -> None:
    """out = start + scale S u."""
    d = len(u)
    for i in range(d):
        out[i] = 0.0
    for j in range(0, d - 3, 4):
        w0, w1, w2, w3 = scale * u[j], scale * u[j + 1], scale * u[j + 2], scale * u[j + 3]
        c0, c1, c2, c3 = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        for i in range(np.uintp(j), np.uintp(d)):
            out[i] += w0 * c0[i] + w1 * c1[i] + w2 * c2[i] + w3 * c3[i]
    for j in range(d - d % 4, d):
        for i in range(np.uintp(j), np.uintp(d)):
            out[i] += scale * u[j] * columns[j, i]
    for i in range(d):  # last, so that a far start rounds the step only once
        out[i] += start[i]


@piece
def solve_difference(columns: np.ndarray, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> float:
    """out = S^-1 (a - b). Return its squared length."""
    d, norm = len(a), 0.0
    for i in range(d):
        out[i] = a[i] - b[i]
    for j in range(d):
        value = out[j] = out[j] / columns[j, j]
        norm += value * value
        for i in range(np.uintp(j + 1), np.uintp(d)):
            out[i] -= value * columns[j, i]
    return norm
