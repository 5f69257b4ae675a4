"""Each case draws a warning, and then follows its advice. The warning must go, and the draws must be right.

A case is told whether to follow. It returns some draws, and the law that they should have.
"""

import logging
import os
import re
import signal
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from counted import counted, model_of, ridge, until
from harness import SEED, assert_follows, sample
from models import affine, black_box, standard_normal
from scipy import stats

import pymc_ram
from pymc_ram import RAM, TemperedRAM, auto_blocks, resume, sample_until

CASES = {}
QUIET = {"random_seed": SEED, "progressbar": False, "cores": 1}


def warning(pattern):
    return lambda case: CASES.setdefault(case.__name__, (pattern, case))[1]


def first(idata, name="x"):
    values = idata.posterior[name].values
    return values[..., 0] if values.ndim > 2 else values


@cache
def boxed():
    model, box = black_box()
    return model, box, RAM(model=model)


def of_box(function, **options):
    model, box, step = boxed()
    box.function = function
    return first(sample(model, step, **options))


# Tuning


@warning("nothing was learned.*Raise `tune`.*or pass `cov`")
def pass_cov(follows):
    model = affine("normal", 1e-3 * np.eye(2))
    return first(sample(model, RAM(model=model, cov=3e-6 if follows else None), tune=0)), stats.norm(0, 1e-3)


@warning("still rising.*Raise `tune`")
def tune_longer(follows):
    model = affine("normal", np.linalg.cholesky(0.999 + 0.001 * np.eye(8)), centre=3000.0 * np.arange(8))
    return first(sample(model, RAM(model=model), tune=1000 if follows else 20)), stats.norm()


@warning("acceptance rate of.*Raise `tune`")
def tune_longer_by_the_rule_alone(follows):
    model = affine("normal", 1e-3 * np.eye(2))
    idata = sample(model, RAM(model=model, fast_start=False), tune=20_000 if follows else 100, chains=1)
    return first(idata), stats.norm(0, 1e-3)


@warning("given up: tuning ended before it was ready.*Raise `tune`")
def tune_the_emulator_longer(follows):
    return of_box(standard_normal, tune=1000 if follows else 3), stats.norm()


def turning(x):
    angle = 1e4 * x.sum()
    return np.linalg.norm(x) * np.array([np.cos(angle), np.sin(angle)])


@warning("given up.*emulate=False to skip")
def skip_the_emulator(follows):
    with pm.Model() as model:
        pm.Normal(
            "y", pymc_ram.black_box(2)(turning)(pm.Flat("x", shape=5, initval=np.ones(5))), 1, observed=[0, 0]
        )
        return first(sample(model, RAM(emulate=not follows and "auto"), 500, 500, chains=1)), stats.norm()


# Modes


def two_modes(is_positive=False):
    with pm.Model() as model:
        x = (pm.HalfNormal if is_positive else pm.Normal)("x", sigma=100, initval=4.0)
        pm.Normal("y", abs(x), 0.2, observed=4.0)
    return model


def folded(x):
    """Both modes as one standard normal law, if they have equal weights."""
    return stats.norm.ppf((stats.norm.cdf(x, -4, 0.2) + stats.norm.cdf(x, 4, 0.2)) / 2), stats.norm()


@warning("another mode.*Use TemperedRAM")
def temper(follows):
    with two_modes() as model:
        return folded(first(sample(model, TemperedRAM() if follows else RAM(jumps=False))))


@warning("another mode.*rule it out with a prior")
def rule_a_mode_out(follows):
    with two_modes(follows) as model:
        return first(sample(model, RAM(jumps=False))), stats.norm(4, 0.2)


@warning("before its search for other modes. Raise `tune`")
def tune_until_the_search(follows):
    with two_modes() as model:
        return folded(first(sample(model, RAM(), tune=1000 if follows else 25)))


@warning("ladder does not connect.*Raise.*`levels`")
def add_levels(follows):
    with two_modes() as model:
        pm.Normal("more", pm.Normal("rest", 0, 10, shape=4), 0.2, observed=np.zeros(4))
        return folded(first(sample(model, TemperedRAM(levels=16 if follows else 2))))


@warning("from a false mode.*Raise `max_calls`")
def search_with_more_calls(follows):
    def lopsided(x):
        """Only near 2.5 does it fit. Elsewhere it has many low peaks."""
        return np.array([10 * (x[0] - 2.5) if abs(x[0] - 2.5) < 0.6 else 12 + 4 * np.sin(5 * x[0]), x[1]])

    idata, _ = until(lopsided, max_calls=4000 if follows else 60, ess=400)
    return first(idata), stats.norm(2.5, 0.1)


@warning("more than the search could try.*Narrow the priors")
def narrow_the_periods(follows):
    hours, truth = np.linspace(0, 600, 401), np.array([4.0, 9.0, 20.0])
    with pm.Model() as model:
        x = pm.Uniform("x", *((0.998 * truth, 1.002 * truth) if follows else (3, 30)), shape=3)
        cycles = pymc_ram.black_box((3, len(hours)))(lambda x: np.sin(2 * np.pi * hours / x[:, None]))
        pm.Normal("y", cycles(x), 1.0, observed=cycles(truth))
        idata = sample(model, RAM(), 500 if follows else 5, 100 if follows else 30, chains=1)
    return first(idata), stats.norm(4, 16 / (2 * np.pi) / np.linalg.norm(hours * np.cos(np.pi * hours / 2)))


# The model


@warning("may be improper.*proper priors")
def give_a_prior(follows):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=0.0)
        pm.Normal("spare", 0, 100) if follows else pm.Flat("spare")
        return first(sample(model, RAM())), stats.norm(0, 0.5**0.5)


@warning("NaN or \\+inf.*return -inf there")
def return_minus_infinity(follows):
    def cut(x):
        return standard_normal(x) if x[0] < 1 else -np.inf if follows else np.nan

    return of_box(cut), stats.truncnorm(-np.inf, 1)


@warning("never moved.*other `initvals`")
def start_where_it_can_move(follows):
    def with_an_island(x):
        return standard_normal(x - 50) if x[0] > 40 else 0.0 if not x.any() else -np.inf

    model, box = black_box(with_an_island)
    step = RAM(model=model, emulate=False, steps_per_draw=8, jumps=False)
    return first(sample(model, step, initvals={"x": [50.0 * follows] * 2})), stats.norm(50)


@warning("failure value.*`initvals` at which it succeeds")
def start_where_it_succeeds(follows):
    def mostly_failing(x):
        return standard_normal(x - 1e6) if np.abs(x - 1e6).max() < 20 else -1e10

    return of_box(mostly_failing, initvals={"x": [1e6 * follows] * 2}), stats.norm(1e6)


@warning("narrows to a neck.*auto_blocks")
def use_auto_blocks(follows):
    with pm.Model(coords={"group": range(45)}) as model:
        pm.Normal(
            "y",
            pm.Normal("effect", 0, pt.exp(pm.Normal("x", 0, 1.5)), dims="group"),
            1e3,
            observed=np.zeros(45),
        )
        return first(sample(model, auto_blocks() if follows else RAM(jumps=False))), stats.norm(0, 1.5)


# The solver


@warning("two results.*random=True")
def declare_it_random(follows):
    def estimate(x, rng=np.random.default_rng(SEED)):  # noqa: B008
        return standard_normal(np.array(x)) + rng.normal(-0.5)

    with pm.Model() as model:
        x, other = pm.Flat("x"), pm.Flat("other")
        pm.Potential("fit", pymc_ram.black_box(random=follows)(estimate)([x, other]))
        steps = [RAM([x], emulate=False), RAM([other], emulate=False)]
        return first(sample(model, steps, tune=200, chains=1)), stats.norm()


@warning("so noisy.*Use more particles")
def use_more_particles(follows):
    def estimate(x, rng):
        return standard_normal(x) + rng.normal(0, 1 if follows else 6)

    with pm.Model() as model:
        pm.Potential("fit", pymc_ram.black_box(random=True)(estimate)(pm.Flat("x", shape=2)))
        return first(sample(model, RAM(emulate=False), tune=500, chains=1)), stats.norm()


@warning("Other steps move.*Give each variable to a RAM")
def give_each_variable_to_ram(follows):
    with pm.Model() as model:
        x = pm.Normal("x", centre := pm.Normal("centre"))
        pm.Simulator("y", lambda rng, mean, size: rng.normal(mean, 1.0, size), x, epsilon=1.0, observed=[2.0])
        idata = sample(
            model, [RAM([x]), (RAM if follows else pm.Metropolis)([centre])], 1000 if follows else 20, 300
        )
    return first(idata), stats.norm(1.0, 1.0)


def slow_in_a_tail(x):
    time.sleep(0.2 * (1.7 < x < 2))
    return -(x**2) / 2


@warning("timed out after tuning.*Raise `timeout`")
def raise_the_timeout(follows):
    with pm.Model() as model:
        solve = pymc_ram.black_box(timeout=60 if follows else 0.1, catch=TimeoutError)(slow_in_a_tail)
        pm.Potential("fit", solve(pm.Flat("x")))
        return first(sample(model, RAM(), 400, 100, chains=1)), stats.norm()


@warning("Slice.*Use step=RAM")
def name_the_step(follows):
    with pm.Model() as model:
        pm.Potential("fit", pymc_ram.black_box()(lambda x: 0.0 if x < 1 else np.nan)(pm.Normal("x")))
        idata = sample(model, RAM() if follows else pm.Slice(), 1000 if follows else 50, 100, chains=1)
    return first(idata), stats.truncnorm(-np.inf, 1)


@warning("no `random_seed`.*Pass an integer")
def pass_a_seed(follows):
    with tempfile.TemporaryDirectory() as folder:
        model = model_of(ridge, cache=Path(folder, "calls.db"))
        return first(
            sample(model, RAM(model=model), 400, 100, 1, random_seed=SEED if follows else None)
        ), stats.norm()


# Runs that stop early


def crashing(x):
    if x > 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return 0.0


@warning("workers died.*isolate=True")
def isolate_it(follows):
    options = {"isolate": True, "catch": ChildProcessError} if follows else {}
    with pm.Model():
        pm.Potential("fit", pymc_ram.black_box(**options)(crashing)(pm.Normal("x", -2)))
        idata = sample_until(ess=300, chains=2, tune=100, **QUIET | {"cores": 2})
    return first(idata), stats.truncnorm(-np.inf, 3, -2)


@warning("`max_calls`.*`resume` can extend it")
def extend_it(follows):
    model, _, step = counted()
    with warnings.catch_warnings(action="ignore" if follows else "always"):
        idata, _ = until(max_calls=400)
    return first(resume(idata, step, model=model, **QUIET) if follows else idata), stats.norm()


@warning("`max_calls`.*pass exact=False.*can make it exact later")
def approximate_and_make_it_exact(follows):
    idata, _ = until(max_calls=400, exact=not follows)
    return first(until(make_step=lambda: RAM(emulate=idata))[0] if follows else idata), stats.norm()


@warning("not vouched for.*RAM\\(emulate=this_run\\)")
def go_on_from_a_doubted_run(follows):
    with warnings.catch_warnings(action="ignore" if follows else "always"):
        idata, _ = until(max_calls=60, exact=False, max_draws=5)
    return first(until(make_step=lambda: RAM(emulate=idata))[0] if follows else idata), stats.norm()


@warning("posterior is empty.*pass it as `initvals`")
def start_at_its_best_point(follows):
    def interrupted(x):
        if next(calls) == 50:
            raise KeyboardInterrupt
        return ridge(x)

    calls = iter(range(10**9))
    with pm.Model():
        x, other = pm.Flat("x", shape=2), pm.Normal("other")
        pm.Normal("y", pymc_ram.black_box(2)(interrupted)(x), 1, observed=[0, 0])
        steps = [RAM([x]), pm.Metropolis([other])]
        with warnings.catch_warnings(record=follows, action="always") as told:
            idata = sample_until(lambda: steps, tune=200, ess=300, chains=2, **QUIET)
        if follows:
            best = eval(re.search("{.*}", str(told[-1].message))[0])
            idata = sample_until(lambda: steps, tune=200, ess=300, chains=2, initvals=best, **QUIET)
    return first(idata), stats.norm()


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_following_a_warnings_advice_works(name, caplog):
    pattern, case = CASES[name]
    for follows in (False, True):
        caplog.clear()
        with warnings.catch_warnings(record=True, action="always") as caught:
            draws, law = case(follows)
        logged = (record.getMessage() for record in caplog.records if record.levelno > logging.INFO)
        told = "\n".join([*logged, *(str(each.message) for each in caught)])
        assert bool(re.search(pattern, told)) != follows, told
    assert_follows(draws, law, min_ess=100)
