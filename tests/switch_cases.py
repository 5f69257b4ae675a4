"""Small seeded runs in which heuristics come into play. Each returns numbers that all its moves affect."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from unittest.mock import patch

import curved_posteriors
import hard_starts
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import solvers
from pymc.step_methods import CompoundStep
from test_annealing import late_pulse, short_period
from test_noise import declared

from pymc_ram import RAM, auto_blocks, black_box, sample_until
from pymc_ram._surrogate import training
from pymc_ram._surrogate.network.regressor import NetworkRegressor


def chain(build, make_steps=RAM, tune=300):
    @cache
    def built():
        with pm.Model() as model:
            own = build()
        with own if isinstance(own, pm.Model) else model as model:
            return CompoundStep(np.atleast_1d(make_steps()).tolist()), model.initial_point()

    def run(seed=0):
        step, point = built()
        for i, each in enumerate(step.methods):
            each.set_rng(np.random.default_rng([seed, i]))
        for draw in range(tune + 10):
            if draw == tune:
                step.stop_tuning()
            point, statistics = step.step(point)
        return [statistics[0].get("total_calls"), *np.concatenate(list(point.values()), axis=None)]

    return run


def _with_a_network(run):
    return patch.object(training, "REGRESSORS", [NetworkRegressor])(run)


def _until(batch, seed=0):
    with pm.Model(), ThreadPoolExecutor(1) as executor:
        pm.Normal("y", black_box(2)(np.sinh)(pm.Normal("x", shape=2)), observed=[0.5, 1.0])
        idata = sample_until(
            lambda: RAM(emulate=False), ess=50, chains=1, max_draws=10, batch=batch, random_seed=seed,
            progressbar=False, **({"executor": executor} if batch > 1 else {}),
        )  # fmt: skip
    return idata.posterior["x"].values.ravel().tolist()


def _skewed_modes():
    laws = [pm.SkewNormal.dist(mu=-3, sigma=2, alpha=8), pm.SkewNormal.dist(mu=4, sigma=0.3, alpha=0)]
    pm.Mixture("x", [0.5, 0.5], laws, initval=-2)


def _spike():
    x = pm.Normal("x", shape=3, initval=np.ones(3))
    pm.Potential("spike", pt.logaddexp(pm.logp(pm.Normal.dist(0, 0.01), x).sum(), -3.0))


def _phase():
    level = black_box(2)(lambda x: np.array([np.sin(x), np.cos(x)]))(pm.Uniform("x", 0, 2 * np.pi))
    pm.Normal("y", level, 0.1, observed=[0.02, 1.0])


def _large_units():
    def loglike(x):
        return -12.5 * np.sum((np.sinh(x.clip(-1e8, 1e8) / 1e6) - 1) ** 2)

    pm.Potential("y", black_box()(loglike)(pm.Normal("x", 0, 1e6, shape=2)))


def _rough_outputs():
    def solve(x, t=np.linspace(1, 60, 100)):  # noqa: B008
        return x[0] + 0.02 * np.sin(t**2 * (x[1] + 3)) * np.cos(t**1.5 * x[0])

    pm.Normal("y", black_box(100)(solve)(pm.Normal("x", shape=2)), 0.2, observed=np.zeros(100))


def _bounded_rates():
    level = black_box(6)(lambda x: x[0] * np.exp(-x[1] * np.arange(6.0)))(pm.Uniform("x", 0, 5, shape=2))
    pm.LogNormal("y", pt.log(level), 0.2, observed=2 * np.exp(-0.7 * np.arange(6.0)))


def _hidden_mode():
    def solve(x):
        return np.array([x[0] - 7, x[1], 0.0] if x[0] > 25 / 14 else [x[0], x[1], 24**0.5])

    pm.Normal("y", black_box(3)(solve)(pm.Flat("x", shape=2)), observed=np.zeros(3))


def _groups():
    mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
    x = pm.Normal("x", mu, tau, shape=(6, 2))
    pm.Normal("y", x**2, 0.3, observed=np.arange(12).reshape(6, 2) / 4)


def _a_false_peak():
    def solve(theta):
        return np.tanh(np.c_[theta**2, theta]) * [1, 0.3]

    mean = black_box((5, 2))(solve)(pm.Normal("theta", pm.Normal("mu"), pm.LogNormal("tau", 0, 0.3), shape=5))
    pm.Normal("y", mean, 0.02, observed=solve(np.array([1.0, 0.0, 0.0, 0.0, 0.0])))


def _subjects_likelihoods():
    def levels(theta, hours=np.array([0.5, 1, 2, 4, 8, 12, 24])):  # noqa: B008
        rate, lead, volume = np.exp(theta.clip(-8, 8)).T[..., None]
        return np.exp(-rate * hours) * (1 - np.exp(-lead * hours)) * 100 / volume

    def loglike(theta):
        return -0.5 * np.sum(((levels(theta) - observed) / 0.1) ** 2, axis=1)

    observed = levels(np.random.default_rng(0).normal([-2.5, 0.3, 2.0], 0.3, (5, 3)))
    theta = pm.Normal("theta", pm.Normal("mu", [-1, 0, 3], 1.5), pm.HalfNormal("tau", shape=3), shape=(5, 3))
    pm.Potential("y", black_box(5)(loglike)(theta))


def _solver(problem, form):
    return chain(lambda: solvers.as_model(problem(), form), tune=100)


def _start(name, seed=0):
    return [hard_starts.smallest_ess(hard_starts.CASES[name], seed)]


CASES = {
    **{name: partial(_start, name) for name in hard_starts.CASES},
    **{
        f"compiled {name}": chain(lambda name=name: curved_posteriors.build(name)[0], tune=600)
        for name in ("funnel", "dose response", "hierarchy")
    },
    "spike": chain(_spike, tune=600),
    "Gaussian": chain(lambda: pm.Normal("x", shape=2), tune=600),
    "Cauchy": chain(lambda: pm.Cauchy("x", 0, 1, shape=4), tune=600),
    "skewed modes": chain(_skewed_modes, tune=1000),
    "late pulse": chain(late_pulse, tune=100),
    "short period": chain(short_period, tune=100),
    "phase": chain(_phase, tune=100),
    "large units": chain(_large_units, tune=100),
    "hidden mode": patch("pymc_ram._adaptation.annealing.budget.Budget.search", 0)(chain(_hidden_mode)),
    **{
        f"{name} as {form}": _solver(solvers.PROBLEMS[name], form)
        for name in ("saturation", "dose response", "outbreak")
        for form in ("outputs", "loglike")
    },
    "rough solver": _solver(solvers.AWKWARD["solver error of 0.4 nats"], "outputs"),
    "rough outputs": chain(_rough_outputs, tune=100),
    "network": _with_a_network(chain(_bounded_rates, tune=100)),
    "noisy": chain(lambda: declared(1.0), tune=100),
    "no emulator": partial(_until, 1),
    "batches": partial(_until, 32),
    "groups": chain(_groups, auto_blocks),
    "subjects": chain(_a_false_peak, auto_blocks, tune=200),
    "subjects' likelihoods": chain(_subjects_likelihoods, auto_blocks, tune=60),
}
