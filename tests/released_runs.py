"""The models and steps behind the files in `data`. Each is built in a model with three subjects.

Each returns its steps, a variable, and the law of that variable's first element, or None if it cannot resume.
"""

import numpy as np
import population
import pymc as pm
import pytensor.tensor as pt
from models import Box
from scipy import stats

from pymc_ram import AM, ASM, ASWAM, RAM, TemperedRAM, auto_blocks


def simulate(rng, mean, size):
    return rng.normal(mean, 1.0, size)


def pieces():
    pm.Gamma("x", 3, 2, shape=19)
    return [RAM()], "x", stats.gamma(3, scale=0.5)


def blocks():
    mu = pm.Normal("mu")
    theta, spare = pm.Normal("theta", mu, dims="subject"), pm.Beta("spare", 2, 3)
    steps = [RAM([theta], groups="subject", jumps=True), RAM([mu], jumps=True), ASM([spare])]
    return steps, "theta", stats.norm(0, 2**0.5)


def always():
    a, b, c = (pm.Normal(name, 1, 2, shape=2) for name in "abc")
    steps = [kind.paper([block], steps_per_draw=20) for kind, block in ((RAM, a), (AM, b), (ASWAM, c))]
    return steps, "b", stats.norm(1, 2)


def simulator():
    centre = pm.Normal("centre")
    x = pm.Normal("x", centre)
    pm.Simulator("y", simulate, x, epsilon=0.5, observed=np.array([2.0]))
    return [RAM([centre]), RAM([x])], "x", stats.norm(2 * 2 / 3.25, (2 * 1.25 / 3.25) ** 0.5)


def tempered():
    pm.Normal("x", shape=2)
    return [TemperedRAM()], "x", None


def ladder():
    pm.Normal("x", shape=2)
    return [TemperedRAM()], "x", stats.norm()


def curve():
    pm.Normal("ridge", pm.Normal("x") ** 2, 0.1, shape=2)
    return [RAM()], "x", stats.norm()


def solver():
    x = pm.Normal("x", shape=2)
    pm.Normal("y", Box(lambda x: x[1:] - x[0] ** 2, output=pt.dvector)(x), 0.5, observed=np.zeros(1))
    grid = np.linspace(-4, 4, 4001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(grid**2, 0, 1.25**0.5)
    return [RAM()], "x", stats.rv_histogram((density[1:] + density[:-1], grid))


def network():
    """The saved run had no other regressor to choose from."""
    return solver()


def modes():
    x = pm.Normal("x", 1, 3, shape=1)
    pm.Normal("y", Box(np.abs, output=pt.dvector)(x), 0.2, observed=[4.0])
    grid = np.linspace(-6, 6, 4001)
    density = stats.norm.pdf(grid, 1, 3) * stats.norm.pdf(np.abs(grid), 4, 0.2)
    return [RAM()], "x", stats.rv_histogram((density[1:] + density[:-1], grid))


def woven():
    mu = pm.Normal("mu")
    theta = pm.Normal("theta", mu, pm.HalfNormal("tau", 0.1), shape=3)
    hyper = [mu, pm.modelcontext(None)["tau"]]
    steps = [
        RAM(hyper, take_turns=True),
        RAM(hyper, interweave=[theta]),
        RAM([theta], groups=0, take_turns=True),
    ]
    return steps, "mu", stats.norm()


def subjects():
    population.build(population.Solver(), is_joint=True)
    return auto_blocks(), "tau", population.law_of_tau()


def truncated():
    """The release of format 5 carried only x."""
    mu, tau = pm.Normal("mu"), pm.LogNormal("tau", 0, 0.3)
    pm.Normal("x", mu, tau, shape=3)
    pm.TruncatedNormal("z", mu, tau, lower=-1, shape=4)
    return auto_blocks(), "mu", stats.norm()


def peaks():
    pm.NormalMixture("x", [0.3, 0.7], [-4.0, 4.0], 0.4, dims="subject")
    grid = np.linspace(-7, 7, 4001)
    density = stats.norm.pdf(grid[:, None], [-4, 4], 0.4) @ [0.3, 0.7]
    return [RAM(groups="subject")], "x", stats.rv_histogram((density[1:] + density[:-1], grid))


FIRST_RUNS = {run.__name__: run for run in (pieces, blocks, always, simulator, tempered)}
RUNS = FIRST_RUNS | {
    run.__name__: run for run in (curve, solver, ladder, woven, modes, subjects, truncated, peaks, network)
}
