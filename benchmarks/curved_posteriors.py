"""Curved posteriors that can be drawn from exactly. Each builds its model, and returns draws by variable."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

DRAWS = 200_000


def banana(rng):
    """Haario's twisted Gaussian, in eight dimensions."""
    u = pm.Normal("u", 0, 10)
    pm.Normal("bent", 10 - 0.1 * u**2)
    pm.Normal("rest", shape=6)
    exact = rng.normal(0, 10, DRAWS)
    return {"u": exact, "bent": rng.normal(10 - 0.1 * exact**2), "rest": rng.normal(size=(DRAWS, 6))}


def valleys(rng, count=5):
    """Independent Rosenbrock valleys."""
    pm.Normal("y", pm.Normal("x", 1, 0.7, shape=count) ** 2, 0.2)
    x = rng.normal(1, 0.7, (DRAWS, count))
    return {"x": x, "y": rng.normal(x**2, 0.2)}


def funnel(rng):
    """Neal's, in ten dimensions."""
    pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    v = rng.normal(0, 3, DRAWS)
    return {"v": v, "x": rng.normal(size=(DRAWS, 9)) * np.exp(v / 2)[:, None]}


class Regression(NamedTuple):
    """Amplitudes times columns that depend on rates."""

    columns: Callable  # of an array library and the rates
    rates: list
    amplitudes: list
    noise: float

    @property
    def width(self):
        """Of the amplitudes' prior."""
        return 3 * max(self.amplitudes)

    def observe(self, rng):
        return rng.normal(np.stack(self.columns(np, *self.rates), axis=-1) @ self.amplitudes, self.noise)


_LOW, _DOSES = np.linspace(0.5, 8, 12), np.linspace(1, 12, 14)
_HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8])
REGRESSIONS = {
    # Michaelis and Menten's curve, seen only where it is nearly straight
    "saturation": Regression(lambda lib, half: [_LOW / (half + _LOW)], [60.0], [10.0], 0.02),
    # Hill's curve over a baseline, seen below its middle
    "dose response": Regression(
        lambda lib, half, power: [_DOSES**0, 1 / (1 + (half / _DOSES) ** power)],
        [15.0, 1.5], [1.0, 10.0], 0.1,
    ),
    # A drug in two compartments
    "two decays": Regression(
        lambda lib, slow, gap: [lib.exp(-slow * _HOURS), lib.exp(-(slow + gap) * _HOURS)],
        [0.2, 0.5], [4.0, 10.0], 0.05,
    ),
}  # fmt: skip


def _regression(problem, rng):
    """The amplitudes integrate out, and the rates fit on a grid."""
    columns, rates, noise, width = problem.columns, np.log(problem.rates), problem.noise, problem.width
    y, amplitudes = problem.observe(rng), problem.amplitudes
    log_rate = pm.Normal("log_rate", rates)
    amplitude = pm.Normal("amplitude", 0, width, shape=len(amplitudes))
    design = pt.stack(columns(pt, *(pt.exp(log_rate[i]) for i in range(len(rates)))), axis=-1)
    pm.Normal("y", design @ amplitude, noise, observed=y)

    axis = np.linspace(-5, 5, round(500_000 ** (1 / len(rates))))
    offsets = np.stack(np.meshgrid(*[axis] * len(rates)), axis=-1).reshape(-1, len(rates))
    design = (
        np.stack(np.broadcast_arrays(*columns(np, *np.exp(rates + offsets).T[..., None])), axis=-1) / noise
    )
    root = np.linalg.cholesky(design.swapaxes(1, 2) @ design + np.eye(len(amplitudes)) / width**2)
    whitened = np.linalg.solve(root, (y / noise @ design)[..., None])
    lp = (whitened**2).sum(axis=(1, 2)) / 2 - np.linalg.slogdet(root)[1] - (offsets**2).sum(axis=1) / 2
    weights = np.exp(lp - lp.max())
    cells = rng.choice(len(lp), DRAWS, p=weights / weights.sum())
    scatter = rng.normal(size=whitened[cells].shape)
    return {
        "log_rate": rates
        + offsets[cells]
        + rng.uniform(-0.5, 0.5, (DRAWS, len(rates))) * (axis[1] - axis[0]),
        "amplitude": np.linalg.solve(root[cells].swapaxes(1, 2), whitened[cells] + scatter)[..., 0],
    }


def hierarchy(rng, groups=8):
    """Centred, with groups that say little."""
    y = rng.normal(1, 1.2, groups)
    pm.Normal(
        "y", pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=groups), observed=y
    )
    grid = np.linspace(0, 12, 200_001)[1:]
    precision = groups / (1 + grid**2) + 1 / 25
    mean = y.sum() / (1 + grid**2) / precision
    lp = (
        mean**2 * precision
        - np.log(precision)
        - y @ y / (1 + grid**2)
        - groups * np.log1p(grid**2)
        - grid**2 / 4
    )
    weights = np.exp((lp - lp.max()) / 2)
    cells = rng.choice(len(grid), DRAWS, p=weights / weights.sum())
    mu, pull = rng.normal(mean[cells], precision[cells] ** -0.5), (1 / (1 + grid[cells] ** -2))[:, None]
    return {
        "tau": grid[cells],
        "mu": mu,
        "theta": rng.normal(mu[:, None] + pull * (y - mu[:, None]), pull**0.5),
    }


POSTERIORS = {name: partial(_regression, problem) for name, problem in REGRESSIONS.items()} | {
    make.__name__: make for make in (banana, valleys, funnel, hierarchy)
}


def build(name, **options):
    with pm.Model() as model:
        exact = POSTERIORS[name](np.random.default_rng(0), **options)
    return model, exact
