"""Posteriors behind a Python solver, as plain functions and as PyMC models. Every prior is normal."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from curved_posteriors import REGRESSIONS
from pytensor.graph import Op


class Problem(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    solve: Callable
    y: np.ndarray
    noise: float | None  # None if the last parameter is its logarithm

    def loglike(self, x):
        noise = self.noise or np.exp(x[-1])
        residuals = (self.y - self.solve(x if self.noise else x[:-1])) / noise
        value = -0.5 * residuals @ residuals - len(self.y) * np.log(noise)
        return value if np.isfinite(value) else -np.inf

    def logp(self, x):
        return self.loglike(x) - 0.5 * (((x - self.mean) / self.sd) ** 2).sum()


class Solver(Op):
    itypes = [pt.dvector]

    def __init__(self, function, output):
        self.function, self.otypes = function, [output]

    def perform(self, node, inputs, outputs):
        with np.errstate(all="ignore"):
            outputs[0][0] = np.asarray(self.function(inputs[0]))


def as_model(problem, form):
    """`form` says what the black box returns: "outputs" or "loglike"."""
    with pm.Model() as model:
        x = pm.Normal("x", problem.mean, problem.sd)
        if form == "loglike":
            pm.Potential("y", Solver(problem.loglike, pt.dscalar)(x))
        else:
            inputs, noise = (x, problem.noise) if problem.noise else (x[:-1], pt.exp(x[-1]))
            pm.Normal("y", Solver(problem.solve, pt.dvector)(inputs), noise, observed=problem.y)
    return model


def regression(name):
    columns, rates, amplitudes, noise = known = REGRESSIONS[name]

    def solve(x):
        return np.stack(columns(np, *np.exp(x[: len(rates)])), axis=-1) @ x[len(rates) :]

    mean = np.r_[np.log(rates), np.zeros(len(amplitudes))]
    sd = np.r_[np.ones(len(rates)), np.full(len(amplitudes), known.width)]
    return Problem(mean, sd, solve, known.observe(np.random.default_rng(0)), noise)


@numba.njit
def _outbreak(x):
    """The logarithm of the infectious share in an SEIR model, on every second day, by the midpoint rule."""
    contact, onset, recovery, first = np.exp(x)
    state, path = np.array([1 - first, 0.0, first]), np.empty(20)
    for step in range(800):
        at = state
        for length in (0.025, 0.05):
            caught, ill = contact * at[0] * at[2], onset * at[1]
            at = state + length * np.array([-caught, caught - ill, ill - recovery * at[2]])
        state = at
        path[step // 40] = state[2]
    return np.log(path)


def _conduction(x, depth=(np.arange(60) + 0.5) / 60):  # noqa: B008
    """Steady temperatures through a wall whose log conductivity is a sum of cosines."""
    modes = np.arange(1, len(x) + 1)
    drops = np.cumsum(np.exp(-np.cos(np.pi * np.outer(depth, modes)) / modes @ x))
    return drops[2:-1:3] / drops[-1]


def _simulated(solve, mean, noise):
    """The truth is drawn from the middle of the prior, and the noise is to be inferred."""
    rng = np.random.default_rng(0)
    y = rng.normal(solve(rng.normal(mean, 0.5)), noise)
    return Problem(np.r_[mean, np.log(noise)], np.full(len(mean) + 1, 1.0), solve, y, None)


PROBLEMS = {
    **{name: lambda name=name: regression(name) for name in REGRESSIONS},
    "outbreak": lambda: _simulated(_outbreak, np.log([1.0, 0.4, 0.3, 1e-3]), 0.15),
    "conduction": lambda: _simulated(_conduction, np.zeros(9), 0.01),
}

TIMES = np.linspace(0.2, 6, 15)


def decay(x):
    return np.exp(x[0] - np.exp(x[1]) * TIMES) + x[2]


def _scatter(x):
    """Noise that is a function of the inputs, as a solver's error is."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).normal(size=len(TIMES))


def _decay_by(solve):
    y = np.random.default_rng(0).normal(decay([1.1, -0.35, 0.5]), 0.1)
    return Problem(np.zeros(3), np.ones(3), solve, y, 0.1)


def _saturating(inputs, outputs):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(outputs, inputs)) / inputs**0.5
    noise = 0.2 * (outputs / inputs / 2) ** 0.5
    y = rng.normal(np.tanh(weights @ np.full(inputs, 0.5)), noise)
    return Problem(np.zeros(inputs), np.ones(inputs), lambda x: np.tanh(weights @ x), y, noise)


AWKWARD = {
    "solver error of 0.4 nats": lambda: _decay_by(lambda x: decay(x) + 0.01 * _scatter(x)),
    "30 inputs": lambda: _saturating(30, 60),
}
