"""Proposals: each fills y for one lane."""

import math

import numpy as np

from . import factor
from .jit import piece
from .state import Law, Proposal, Rule, Walkers

SHELL_RADIUS, SHELL_WIDTH = 0.95, 0.31
"""The shell's radius is Normal(SHELL_RADIUS sqrt(d), SHELL_WIDTH)."""


@piece
def draw_spherical(rng: np.random.Generator, law: int, df: float, u: np.ndarray) -> None:
    """Fill u from one of the spherical laws."""
    norm = 0.0
    for i in range(len(u)):
        u[i] = rng.standard_normal()
        norm += u[i] * u[i]
    if law == Law.SHELL:
        radius = SHELL_RADIUS * math.sqrt(len(u)) + SHELL_WIDTH * rng.standard_normal()
        weight = radius / math.sqrt(norm + 1e-300)
    elif law == Law.STUDENT:
        chi_square = rng.standard_normal() ** 2 if df == 1.0 else rng.chisquare(df)  # the first is quicker
        weight = math.sqrt(df / (chi_square + 1e-100))
    else:
        return
    for i in range(len(u)):
        u[i] *= weight


@piece
def walk(rng: np.random.Generator, rule: Rule, walkers: Walkers, proposal: Proposal, g: int) -> None:
    """y = x + S u."""
    x, y, u = walkers.x[g], walkers.y[g], walkers.u[g]
    draw_spherical(rng, rule.law, rule.df, u)
    factor.multiply(proposal.columns[g], u, proposal.gains[g]["scale"], y)
    for i in range(len(x)):
        y[i] += x[i]


@piece
def stay(walkers: Walkers, g: int) -> None:
    """y = x."""
    for i in range(walkers.x.shape[1]):
        walkers.y[g, i] = walkers.x[g, i]


@piece
def current_axis(walkers: Walkers, g: int) -> int:
    return int(walkers.lanes[g]["iterations"]) % walkers.x.shape[1]


@piece
def step_along_axis(rng: np.random.Generator, walkers: Walkers, proposal: Proposal, g: int) -> None:
    """Move one coordinate by about its signed length. This is not reversible: it is for tuning only."""
    stay(walkers, g)
    i = current_axis(walkers, g)
    walkers.y[g, i] += proposal.axes[g, i] * (0.5 + rng.random())
