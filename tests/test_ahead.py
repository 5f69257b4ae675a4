"""Draws that are made in bulk: stretches ahead of PyMC's requests, and a settled tuner's rests."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from harness import SEED, assert_follows, sample, walk
from pymc.step_methods import CompoundStep
from scipy import stats

from pymc_ram import RAM, auto_blocks, black_box, resume
from pymc_ram._steps.scan import GibbsScan
from pymc_ram._steps.sweeps import Sweeps

pytestmark = pytest.mark.contract


@cache
def gaussian():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", np.zeros(3)), [1.0, 10.0, 0.1])
        return model, RAM()


@pytest.fixture
def lengths(monkeypatch):
    """The lengths of the stretches."""
    found, stretch = [], Sweeps.stretch
    monkeypatch.setattr(Sweeps, "stretch", lambda *given: found.append(given[2]) or stretch(*given))
    return found


def test_they_are_the_draws_and_statistics_that_are_made_one_by_one(monkeypatch, lengths):
    bulk = sample(*gaussian(), 300, 600, discard_tuned_samples=False)
    assert sum(lengths) > 500
    monkeypatch.setattr(GibbsScan, "drawn_ahead", lambda *_: None)
    single = sample(*gaussian(), 300, 600, discard_tuned_samples=False)
    for group in ("warmup_posterior", "posterior"):
        np.testing.assert_array_equal(bulk[group]["x"], single[group]["x"])
    for name, values in bulk.sample_stats.data_vars.items():
        slack = 1 if name == "n_evals" else 1e-9  # a stretch evaluates the point that it is given
        np.testing.assert_allclose(values, single.sample_stats[name], atol=slack, err_msg=name)


def test_a_run_that_ends_inside_a_stretch_resumes():
    model, step = gaussian()
    more = resume(
        sample(model, step, 150, 400),
        step,
        draws=1500,
        model=model,
        cores=1,
        progressbar=False,
        random_seed=SEED,
    )
    assert_follows(more.posterior["x"].values[..., 1], stats.norm(0, 10))


@pytest.mark.parametrize("at", [500, 750], ids=["in a rest", "in a stretch"])
@pytest.mark.parametrize("change", ["data", "point"])
def test_a_change_in_place_counts_at_the_very_next_draw(change, at):
    model, step = gaussian()
    logp, run = model.compile_logp(), walk(step, model.initial_point(), 200, 600)
    point = [next(run) for _ in range(at)][-1][0]
    while not step._sampler.queue:
        point, _ = next(run)
    values = point["x"] if change == "point" else model["centre"].get_value(borrow=True)
    values[0] += 1e9
    try:
        point, statistics = next(run)
        assert statistics["lp"] == pytest.approx(logp(point))
        assert abs(point["x"][0] - model["centre"].get_value()[0]) > 100
    finally:
        model["centre"].set_value(np.zeros(3))


def test_a_state_from_inside_a_stretch_continues_in_another_step():
    model, step = gaussian()
    run = walk(step, model.initial_point(), 300, 400)
    point = [next(run) for _ in range(550)][-1][0]
    (other := RAM(model=model)).sampling_state = step.sampling_state
    for expected, _ in run:
        point, _ = other.step(point)
        np.testing.assert_array_equal(point["x"], expected["x"])


def test_another_step_on_the_same_variables_leaves_the_law_alone():
    model, step = gaussian()
    rare = pm.Metropolis(model=model, S=np.full(3, 200.0), tune_interval=10**9)
    assert_follows(
        sample(model, CompoundStep([step, rare]), 2000).posterior["x"].values[..., 1], stats.norm(0, 10)
    )


def test_a_scan_tunes_in_stretches_and_keeps_its_law(lengths):
    with pm.Model() as model:
        pm.Normal("theta", pm.Normal("mu"), pm.LogNormal("tau", 0, 0.5), shape=5)
        steps = auto_blocks()
    sample(model, steps, 1, 600, chains=1)
    assert sum(lengths) > 200
    found = sample(model, steps, 2000, 600).posterior
    assert_follows(found["tau"].values, stats.lognorm(0.5))
    assert_follows(((found["theta"][..., 2] - found["mu"]) / found["tau"]).values, stats.norm())


def evaluations_in_tuning(step, model, tune=2000):
    return np.array([each["n_evals"] for _, each in walk(step, model.initial_point(), 0, tune)])


def test_tuning_that_has_settled_makes_few_evaluations_but_never_stops():
    counts = evaluations_in_tuning(gaussian()[1], gaussian()[0])
    assert 0 < counts[1000:].sum() < 200


def test_a_solver_with_no_emulator_rests_too_and_a_deterministic_costs_no_call():
    calls = []
    with pm.Model() as model:
        mean = black_box(2)(lambda x: calls.append(1) or x + 0.0)(pm.Normal("x", shape=2))
        pm.Normal("y", pm.Deterministic("mean", mean), observed=[0.0, 1.0])
        step = RAM(emulate=False)
    sample(model, step, 1, 1000, chains=1)
    short = len(calls)
    sample(model, step, 1, 3000, chains=1)
    assert len(calls) - 2 * short < 400


@pytest.mark.slow
@pytest.mark.parametrize("bend", [pm.math.sqr, pm.math.sin])
def test_tuning_goes_on_where_the_posterior_is_curved_even_if_only_in_its_tails(bend):
    with pm.Model() as model:
        pm.Normal("ridge", bend(pm.Normal("u")), 0.25)
        assert evaluations_in_tuning(RAM(), model)[1000:].min() > 0
