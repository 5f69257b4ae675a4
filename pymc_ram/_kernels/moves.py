"""The laws of a random walk's steps, and moving between x and y."""

import math

import numpy as np

from .._numba.jit import piece
from .state import Law

SHELL_RADIUS, SHELL_WIDTH = 0.95, 0.31
"""The shell's radius is Normal(SHELL_RADIUS sqrt(d), SHELL_WIDTH)."""


@piece
def draw_spherical(rng: np.random.Generator, law: int, df: float | None, u: np.ndarray) -> None:
    """Fill u from one of the spherical laws."""
    norm = 0.0
    for i in range(len(u)):
        u[i] = rng.standard_normal()
        norm += u[i] * u[i]
    weight = 1.0
    if law == Law.SHELL:
        radius = SHELL_RADIUS * math.sqrt(len(u)) + SHELL_WIDTH * rng.standard_normal()
        weight = radius / math.sqrt(norm + 1e-300)
    elif df is not None:
        chi_square = rng.standard_normal() ** 2 if df == 1.0 else rng.chisquare(df)  # the first is quicker
        weight = math.sqrt(df / (chi_square + 1e-100))
    for i in range(len(u)):
        u[i] *= weight


@piece
def stay(x: np.ndarray, y: np.ndarray) -> None:
    """y = x."""
    for i in range(len(x)):
        y[i] = x[i]


@piece
def take(x: np.ndarray, y: np.ndarray) -> bool:
    """x = y. Return whether that is a change."""
    moved = False
    for i in range(len(x)):
        moved |= x[i] != y[i]
        x[i] = y[i]
    return moved
