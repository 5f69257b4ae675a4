"""The random walk y = x + S u. The law of u is spherical, so the proposal is symmetric."""

import math
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from .._numba.jit import piece
from .._numba.routines import routine
from .state import Move, State
from .triangular import multiply

SHELL_RADIUS, SHELL_WIDTH = 0.95, 0.31
"""The shell's radius is Normal(SHELL_RADIUS sqrt(d), SHELL_WIDTH)."""


class Law(IntEnum):
    """Of u."""

    SHELL = 0
    NORMAL = 1
    STUDENT = 2


class Walk(NamedTuple):
    """S is `scale` times a triangular factor, for each member."""

    law: int
    df: float | None  # None but for Law.STUDENT
    columns: np.ndarray  # columns[g, j] is column j of the factor, so that the loops vectorise
    scale: np.ndarray

    @classmethod
    def of(cls, S: np.ndarray, law: int = Law.SHELL, df: float | None = None) -> Self:
        return cls(int(law), df, np.array(S.swapaxes(1, 2), np.float64, order="C"), np.ones(len(S)))

    def with_factor(self, S: np.ndarray) -> Self:
        return self.of(S, self.law, self.df)

    @property
    def S(self) -> np.ndarray:
        return self.scale[:, None, None] * self.columns.swapaxes(1, 2)

    @property
    def widths(self) -> np.ndarray:
        """The length of each row of S."""
        return np.asarray(np.linalg.norm(self.S, axis=2))


@piece
def draw_spherical(rng: np.random.Generator, law: int, df: float | None, u: np.ndarray) -> None:
    norm = 0.0
    for i in range(len(u)):
        u[i] = rng.standard_normal()
        norm += u[i] * u[i]
    weight = 1.0
    if law == Law.SHELL.value:
        radius = SHELL_RADIUS * math.sqrt(len(u)) + SHELL_WIDTH * rng.standard_normal()
        weight = radius / math.sqrt(norm + 1e-300)
    elif df is not None:
        chi_square = rng.standard_normal() ** 2 if df == 1.0 else rng.chisquare(df)  # the first is quicker
        weight = math.sqrt(df / (chi_square + 1e-100))
    for i in range(len(u)):
        u[i] *= weight


@routine
def propose(rng: np.random.Generator, state: State, walk: Walk) -> None:
    for g in range(len(state.members)):
        if state.members[g]["move"] == Move.WALK.value:
            draw_spherical(rng, walk.law, walk.df, state.u[g])
            multiply(walk.columns[g], state.u[g], walk.scale[g], state.x[g], state.y[g])
            state.members[g]["correction"] = 0.0
