"""The statistical harness that every kernel must pass, and ways to run a step."""

import os
import re
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from pymc_ram._results.blocks import blocks_of

SEED = int(os.environ.get("PYMC_RAM_TEST_SEED", "1"))
"""Every statistical test holds for other seeds: set this variable to see that."""

Z_LIMIT = 5.0  # about one false alarm in two million comparisons
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
TAILS = (0.01, *LEVELS, 0.99)


def slow_but_the_first(cases):
    first, *rest = cases
    return [first, *(pytest.param(case, marks=pytest.mark.slow) for case in rest)]


def _quick_to_compile(model, step):
    """Spare PyMC from compiling its checks and trace, unless it must build a step or a Deterministic."""
    steps = [each for one in np.ravel([step]) for each in getattr(one, "methods", [one])]
    owned = {value for each in steps for value in getattr(each, "vars", ())}
    if model.deterministics or not owned.issuperset(model.value_vars):
        return nullcontext()
    return pytensor.config.change_flags(mode="FAST_COMPILE")


def sample(model, step, draws=1000, tune=1000, chains=2, seed=0, **options):
    defaults = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with model, _quick_to_compile(model, step):
        return pm.sample(
            draws, tune=tune, chains=chains, step=step, **{"random_seed": SEED + seed, **defaults, **options}
        )


def walk(step, point, draws, tune=0, seed=0):
    """Drive one chain as PyMC does. Yield the point and the statistics of each draw, tuning included."""
    step.set_rng(np.random.default_rng([SEED, seed]))
    for i in range(tune + draws):
        if i == tune:
            step.stop_tuning()
        point, (statistics,) = step.step(point)
        yield point, statistics


def positions(step, point, draws, tune=0, chains=1, name="x"):
    """The kept draws of one value variable, by chain and draw."""
    runs = (walk(step, point, draws, tune, seed=chain) for chain in range(chains))
    return np.array([[point[name] for point, _ in run][tune:] for run in runs])


def factor(step):
    """The current S of each member."""
    return step._sampler.metropolis.walk.S


def replace_kernel(step, **parts):
    """Change a frozen kernel behind tuning's back."""
    tuned = step._sampler.tuned
    step._sampler.tuned = tuned._replace(kernel=replace(tuned.kernel, **parts))


def stored(idata, chain=0):
    """What a run of one block holds of a chain's last state."""
    (block,) = blocks_of(idata)
    return block.states[chain]


def messages(run):
    return [statistics["warning"].message for _, statistics in run if statistics["warning"]]


def ess(values, method="bulk"):
    return float(az.ess(np.asarray(values, float), method=method))


def assert_mean(values, truth, min_ess=200, label="", sd=None):
    """Compare the mean of (chain, draw) values with the truth, within Monte Carlo error."""
    size = min(ess(values, "mean"), np.size(values))
    assert size >= min_ess, f"{label}: ESS {size:.0f} is too small to judge"
    z = (np.mean(values) - truth) / ((sd or np.std(values)) / np.sqrt(size))
    assert abs(z) < Z_LIMIT, f"{label}: mean {np.mean(values):.4g}, truth {truth:.4g}, z = {z:.1f}"


def assert_follows(values, law, min_ess=200, label="", levels=LEVELS):
    """Compare draws with a SciPy distribution. Only its CDF is used, so it needs no moments."""
    uniform = law.cdf(np.asarray(values, float))
    assert_mean(uniform, 0.5, min_ess, f"{label} location", sd=12**-0.5)
    assert_mean((uniform - 0.5) ** 2, 1 / 12, min_ess, f"{label} spread", sd=180**-0.5)
    for level in levels:
        assert_mean(
            uniform < level, level, min_ess / 2, f"{label} quantile {level}", (level - level**2) ** 0.5
        )


@cache
def reference_model():
    """Correlated, skewed, bounded and heavy-tailed variables with known laws, on unequal scales."""
    with pm.Model() as model:
        a = pm.Normal("a", 30, 10)
        pm.Normal("b", a / 10, 0.3)
        pm.Gamma("rate", 3, 200)
        pm.Beta("share", 2, 5)
        pm.StudentT("heavy", 5, mu=0, sigma=1)
    return model


def assert_reference(idata):
    posterior = {name: values.values for name, values in idata.posterior.data_vars.items()}
    assert_follows(posterior["a"], stats.norm(30, 10), label="a")
    assert_follows(posterior["b"] - posterior["a"] / 10, stats.norm(0, 0.3), label="b given a")
    assert_follows(posterior["rate"], stats.gamma(3, scale=1 / 200), label="rate")
    assert_follows(posterior["share"], stats.beta(2, 5), label="share")
    assert_follows(posterior["heavy"], stats.t(5), label="heavy")


def assert_samples_correctly(make_step, draws=3000, tune=1000):
    model = reference_model()
    with model:
        step = make_step()
    assert_reference(sample(model, step, draws, tune))


@cache
def curved_model():
    """A parabolic ridge, a skewed variable whose rate moves along it, and a funnel."""
    with pm.Model() as model:
        u, v = pm.Normal("u"), pm.Normal("v")
        pm.Normal("ridge", u**2, 0.1)
        pm.Gamma("rate", 3, pm.math.exp(u))
        pm.Normal("mouth", 0, pm.math.exp(v), shape=2)
    return model


def assert_samples_curves(make_step, draws=4000):
    with curved_model() as model:
        idata = sample(model, make_step(), draws)
    u, v, ridge, rate, mouth = (idata.posterior[name].values for name in ("u", "v", "ridge", "rate", "mouth"))
    follows = partial(assert_follows, min_ess=draws / 4, levels=TAILS)
    follows(u, stats.norm(), label="u")
    follows(v, stats.norm(), label="v")
    follows(ridge - u**2, stats.norm(0, 0.1), label="ridge given u")
    follows(rate * np.exp(u), stats.gamma(3), label="rate given u")
    follows(mouth[..., 1] / np.exp(v), stats.norm(), label="mouth given v")
    return idata


def code_of(page):
    """All the Python in a page of the docs."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
