"""Small solvers whose posteriors are known, for the tests of what a run costs."""

import threading
from functools import cache

import numpy as np
import pymc as pm
from harness import SEED, TAILS, assert_follows
from scipy import stats

from pymc_ram import RAM, black_box, sample_until


def ridge(x):
    """At the observed zeros, x[0] is standard normal and x[1] is near its sine."""
    return np.array([x[0], 4 * (x[1] - np.sin(x[0]))])


class Solver:
    """It counts its calls in this process, from any thread."""

    def __init__(self):
        self._lock = threading.Lock()
        self.reset()

    def reset(self, function=ridge):
        self.function, self.calls = function, 0
        return self

    def __call__(self, x):
        with self._lock:
            self.calls += 1
        return self.function(x)


def model_of(function, **options):
    with pm.Model() as model:
        solve = black_box(2, **options)(function)
        pm.Normal("y", pm.Deterministic("out", solve(pm.Flat("x", shape=2))), 1, observed=np.zeros(2))
    return model


@cache
def counted():
    """Return a model, its solver, and a step that is compiled only once."""
    solver = Solver()

    def solve(x):
        return solver(x)

    return (model := model_of(solve)), solver, RAM(model=model)


def until(function=ridge, **options):
    """Return the run, and the calls that its solver has counted."""
    model, solver, step = counted()
    solver.reset(function)
    defaults = {"make_step": lambda: step, "random_seed": SEED, "progressbar": False, "tune": 100}
    defaults |= {} if "executor" in options else {"cores": 1}
    return sample_until(model=model, **defaults | options), solver.calls


def assert_ridge(idata, min_ess=400):
    x = idata.posterior["x"].values
    assert_follows(x[..., 0], stats.norm(), min_ess, levels=TAILS)
    assert_follows(x[..., 1] - np.sin(x[..., 0]), stats.norm(0, 0.25), min_ess, levels=TAILS)


class Spectrum:
    """One line is fitted to data that have a weak one at 4 and a strong one at 11, in these units."""

    def __init__(self, strong=1.5, end=12.0, unit=None):
        """With a `unit`, the prior is a wide normal, and 0 stands for the weak line."""
        self.stretch, self._grid = 0.0, np.linspace(0, 12, 49)  # of the places beyond 7, in the solver

        def line(place, height):
            place = 4 + place / unit if unit else place
            return height * self._line(place + self.stretch * max(place - 7, 0))

        with pm.Model() as self.model:
            end = pm.Data("end", float(end))
            place = pm.Normal("place", 0, 7 * unit) if unit else pm.Uniform("place", 0, end)
            mean = black_box(len(self._grid))(line)(place, pm.LogNormal("height", 0, 0.5))
            pm.Normal("y", mean, 0.2, observed=pm.Data("data", 0 * self._grid))
        self.set_lines(strong)

    def _line(self, place):
        return np.exp(-0.5 * ((self._grid - place) / 0.5) ** 2)

    def set_lines(self, strong):
        self.model.set_data("data", self._line(4) + strong * self._line(11))
