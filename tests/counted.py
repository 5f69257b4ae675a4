"""A small solver whose posterior is known, for the tests of what a run costs."""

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
