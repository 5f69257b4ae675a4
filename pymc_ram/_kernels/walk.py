"""The random walk y = x + S u. The law of u is spherical, so the proposal is symmetric."""

import math
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import routine
from .state import Move, State
from .triangular import multiply

SHELL_RADIUS = 0.95  # under `Law.SHELL`, the radius of u is normal with a mean of this times sqrt(d)
SHELL_WIDTH = 0.31  # the standard deviation of that radius


class Law(IntEnum):
    """The distribution of u: a uniform direction with a nearly fixed radius, a normal, or a Student t."""

    SHELL = 0
    NORMAL = 1
    STUDENT = 2


class Walk(NamedTuple):
    """The parameters of the random walk. Each member's S is its `scale` times a triangular factor."""

    law: int
    df: float | None  # the degrees of freedom of Law.STUDENT, and otherwise None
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
        chi_square = rng.standard_normal() ** 2 if df == 1.0 else rng.chisquare(df)  # a square is quicker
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
