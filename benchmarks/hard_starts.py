"""Targets that are hard to tune on, and how well a chain mixes on each once tuning has ended."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_ram import RAM

DRAWS = 500
PROFILES = {
    "Gaussian": lambda z: -0.5 * (z**2).sum(),
    "Cauchy": lambda z: -(z.size + 1) / 2 * pt.log1p((z**2).sum()),
    "Laplace": lambda z: -abs(z).sum(),
    "staircase": lambda z: -0.5 * (pt.floor(z + 0.5) ** 2).sum(),
    "ripples": lambda z: (-0.5 * z**2 + 0.2 * pt.sin(40 * z)).sum(),
    "banana": lambda z: -0.5 * z[0] ** 2 - 0.5 * ((z[1:] - 0.5 * z[0] ** 2) ** 2).sum(),
    "skewed": lambda z: (z - pt.exp(z)).sum(),
}


class Case(NamedTuple):
    step: Callable[[], RAM]
    start: dict[str, np.ndarray]
    standardise: Callable[[np.ndarray], np.ndarray]
    tune: int
    chains: int
    shifts: bool = False  # another step moves the centre and the block together


def _root(d, decades, is_rotated=True):
    rotation = np.linalg.qr(np.random.default_rng(d).normal(size=(d, d)))[0] if is_rotated else np.eye(d)
    return rotation * np.logspace(-decades / 2, decades / 2, d)


def _plain(d):
    """A walk of fixed length, so that the ESS shows how good S is."""
    return {"jumps": False, "steps_per_draw": 4 * d}


def _affine(profile, root, centre, tune, chains=16, is_warm=False, shifts=False, **options):
    d, whitener = len(root), np.linalg.inv(root)

    @cache
    def step():
        with pm.Model():
            x = pm.Flat("x", shape=d)
            offset = pm.Flat("shift", shape=d) if shifts else 0
            pm.Potential("target", PROFILES[profile](whitener @ (x - centre - offset)))
            return RAM([x], cov=root @ root.T if is_warm else None, **_plain(d) | options)

    start = {"x": np.zeros(d), **({"shift": np.zeros(d)} if shifts else {})}
    return Case(step, start, lambda x: (x - centre) @ whitener.T, tune, chains, shifts)


def _regression(tune):
    """Collinear columns and an unknown noise scale, so that the shape changes on the way to the mode."""
    rng = np.random.default_rng(0)
    design = np.vander(rng.uniform(20, 30, 200), 4)
    y = design @ [0.1, -2, 30, 500] + rng.normal(0, 0.5, 200)

    @cache
    def step():
        with pm.Model():
            x = pm.Flat("x", shape=5)
            pm.Normal("y", design @ x[:4], pt.exp(x[4]), observed=y)
            return RAM(**_plain(5))

    return Case(step, {"x": np.zeros(5)}, lambda x: x, tune, 16)


CASES = {
    "wild scales, short": _affine("Gaussian", _root(5, 18, False), np.geomspace(1e-6, 1e12, 5), 60),
    "far ridge": _affine("Gaussian", _root(5, 7), 1e4, 300),
    "Gaussian 30": _affine("Gaussian", _root(30, 3), 10.0, 300, 8),
    "Gaussian 100": _affine("Gaussian", _root(100, 3), 0.0, 1000, 4),
    "Gaussian 60, jumps": _affine("Gaussian", _root(60, 2), 0.0, 2000, 8, jumps=True, steps_per_draw=10),
    "easy, short": _affine("Gaussian", _root(10, 0.3), 0.0, 60),
    "Laplace 40, short": _affine("Laplace", _root(40, 0.3), 0.0, 100, 24),
    "regression": _regression(300),
    "skewed": _affine("skewed", _root(10, 3), 1.0, 500),
    "banana": _affine("banana", _root(4, 2), 3.0, 1000),
    "Laplace 5, short": _affine("Laplace", _root(5, 3), 50.0, 300, 48),
    "Laplace 15": _affine("Laplace", _root(15, 2), 5.0, 1000),
    "staircase": _affine("staircase", _root(4, 2.5), 5.0, 500),
    "ripples": _affine("ripples", _root(8, 3), 5.0, 500),
    "Cauchy 6": _affine("Cauchy", _root(6, 2), 2.0, 1000, 96),
    "warm": _affine("Laplace", _root(5, 4), 0.0, 20, is_warm=True),
    "warm 20": _affine("Laplace", _root(20, 3), 0.0, 50, 64, is_warm=True),
    "warm 30": _affine("Gaussian", _root(30, 3), 0.0, 50, 16, is_warm=True),
    "warm, far": _affine("Laplace", _root(5, 4), 3.0, 200, 48, is_warm=True),
    "block": _affine("Gaussian", _root(8, 3), 5.0, 300, shifts=True),
    "kinked block": _affine("Laplace", _root(4, 2), 5.0, 1000, shifts=True),
}
CAUCHY = _affine("Cauchy", np.eye(2), 0.0, 1000, 800)


def _kept_draws(case, chain):
    """Tune one chain from the origin. Return its kept draws, standardised, and their acceptance rates."""
    step, point, kept, rates = case.step(), case.start, [], []
    rng = np.random.default_rng(chain)
    step.set_rng(rng)
    for draw in range(case.tune + DRAWS):
        if draw == case.tune:
            step.stop_tuning()
        if case.shifts:
            change = rng.normal(0, 50, len(point["x"])) - point["shift"]
            point = {name: value + change for name, value in point.items()}
        point, (stats,) = step.step(point)
        kept.append(point["x"] - point.get("shift", 0))
        rates.append(stats.get("acceptance_rate"))
    return case.standardise(np.array(kept[case.tune :])), rates[case.tune :]


def smallest_ess(case, chain):
    z = _kept_draws(case, chain)[0]
    return min(float(az.ess(column[None])) if np.ptp(column) else 1.0 for column in z.T)


def acceptance(case, chain):
    return np.mean(_kept_draws(case, chain)[1])
