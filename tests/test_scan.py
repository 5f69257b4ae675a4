"""The Gibbs scan in compiled code, against its blocks called one by one."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, assert_mean, sample, slow_but_the_first
from pymc.step_methods import CompoundStep
from scipy import stats

from pymc_ram import RAM, auto_blocks, sample_until
from pymc_ram._run.engine import Engine
from pymc_ram._steps.block import Block
from pymc_ram._steps.scan import GibbsScan
from pymc_ram._steps.sweeps import Sweeps

Y = np.array([0.3, -1.2, 2.0, 0.8, -0.4, 1.1])
QUIET = {"cores": 1, "progressbar": False, "random_seed": SEED}


def interwoven():
    data = pm.Data("data", np.asfortranarray(np.c_[Y, Y[::-1]]))
    theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=6)
    pm.Normal("y", theta[:, None], pm.HalfNormal("sigma"), observed=data)
    return auto_blocks()


def with_a_far_wall():
    """No element of the wall has an owner until its group first meets it."""
    mu = pm.Normal("mu", 0, 0.1)
    theta = pm.Normal("theta", mu, 1, shape=6)
    pm.Potential("wall", pt.switch(theta > 6.0 - 4 * pm.Data("nearer", 0.0), -5.0, 0.0))
    return [RAM([mu], take_turns=True), RAM([theta], groups=0, take_turns=True)]


def with_a_moving_index():
    """Another block decides which group each observation reads."""
    shift, theta = pm.Normal("shift"), pm.Normal("theta", shape=6)
    pm.Normal("y", theta[(np.arange(6) + (shift > 1.5)) % 6], 2.0, observed=Y)
    return [RAM([shift], take_turns=True), RAM([theta], groups=0, take_turns=True)]


def one_block():
    pm.Gamma("rate", 3, pm.math.exp(pm.Normal("u")))
    return [RAM()]


@cache
def built(build):
    with pm.Model() as model:
        return model, build()


def through_python(monkeypatch):
    monkeypatch.setattr(Block, "link", property(lambda _: None))


def kept_draws(build, before_draws, halfway):
    model, steps = built(build)
    step, point, found = CompoundStep(steps), model.initial_point(), []
    for i, each in enumerate(steps):
        each.set_rng(np.random.default_rng([SEED, i]))
    for draw in range(250):
        if draw == 100:
            step.stop_tuning()
            before_draws(steps)
        if draw == 150:
            halfway(model)
        point, statistics = step.step(point)
        found.append(np.hstack([*point.values(), *(each["mean_tree_accept"] for each in statistics)]))
    return np.array(found)


@pytest.fixture
def interruptions(monkeypatch):
    """The kinds of exception after which Python has finished a turn."""
    found, go_on = [], Sweeps._go_on

    def noting(self, compiled, row, done, error, point):
        found.append(type(error).__name__)
        return go_on(self, compiled, row, done, error, point)

    monkeypatch.setattr(Sweeps, "_go_on", noting)
    return found


@pytest.mark.contract
@pytest.mark.parametrize(
    ("build", "data", "met"),
    [
        (interwoven, "data", None),
        (with_a_far_wall, "nearer", "Unowned"),
        (with_a_moving_index, None, "Changed"),
    ],
)
def test_it_makes_the_draws_that_its_blocks_make_one_by_one(build, data, met, monkeypatch, interruptions):
    def run(before_draws):
        def change(model, by=1):
            pm.set_data({data: model[data].get_value() + by} if data else {}, model=model)

        found = kept_draws(build, before_draws, change)
        change(built(build)[0], -1)
        return found

    def without_links(steps):
        through_python(monkeypatch)
        steps[0]._scan._sweeps = None

    monkeypatch.setattr(GibbsScan, "drawn_ahead", lambda *_: None)  # new data would waste its random numbers
    compiled = run(lambda _: interruptions.clear())
    assert set(interruptions) == ({met} if met else set())
    np.testing.assert_allclose(compiled, run(without_links), atol=1e-5)  # they round differently


@pytest.mark.parametrize("build", slow_but_the_first([one_block, interwoven, with_a_moving_index]))
def test_a_stretch_has_the_draws_and_statistics_of_single_draws(build, monkeypatch):
    (model, steps), lengths, stretch = built(build), [], Sweeps.stretch

    def counting(self, point, length):
        found = stretch(self, point, length)
        lengths.append(len(found.statistics[0]["n_evals"]) * (not self.blocks[0].tune))
        return found

    def run():
        with pytest.warns(UserWarning, match="max_draws"):
            return sample_until(
                lambda: steps, ess=1e6, max_draws=300, tune=200, chains=2, model=model, **QUIET
            )

    monkeypatch.setattr(Sweeps, "stretch", counting)
    stretched = run()
    assert sum(lengths) > 400
    monkeypatch.setattr(Engine, "_stretch", lambda *_: None)
    single = run()
    for name, values in stretched.posterior.data_vars.items():
        np.testing.assert_array_equal(values, single.posterior[name])
    for name, values in stretched.sample_stats.data_vars.items():
        slack = 2 if name == "n_evals" else 1e-9  # a single draw evaluates the point that it is given
        np.testing.assert_allclose(values, single.sample_stats[name], atol=slack, err_msg=name)


@pytest.mark.long
def test_its_law_beside_nuts_and_a_discrete_step():
    with pm.Model() as model:
        side, free = pm.Bernoulli("side", 0.3), pm.Normal("free")
        mu, tau = pm.Normal("mu", side + free / 2), pm.LogNormal("tau", 0, 0.5)
        theta = pm.Normal("theta", mu, tau, shape=5)
        steps = [pm.NUTS([free]), *auto_blocks([mu, tau, theta]), pm.BinaryGibbsMetropolis([side])]
    assert all(step._block.link for step in steps[1:-1])
    draws = {name: values.values for name, values in sample(model, steps, 2000, 400).posterior.items()}
    assert_mean(draws["side"], 0.3)
    assert_follows(draws["free"], stats.norm())
    assert_follows(draws["mu"] - draws["side"] - draws["free"] / 2, stats.norm())
    assert_follows(draws["tau"], stats.lognorm(0.5))
    assert_follows((draws["theta"][..., 3] - draws["mu"]) / draws["tau"], stats.norm())
