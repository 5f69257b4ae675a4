"""A solver with no emulator gets the same economy: one tuning, a budget that buys draws, and batches."""

import logging
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytest
from counted import assert_ridge, counted, ridge, until
from harness import SEED, TAILS, assert_follows, assert_mean, slow_but_the_first
from scipy import stats

from pymc_ram import AM, RAM, TemperedRAM, black_box, sample_until
from pymc_ram._adaptation.annealing.course import Course
from pymc_ram._kernels.target import SurrogateFailure
from pymc_ram._process.dispatch import Dispatcher

QUIET = {"random_seed": SEED, "progressbar": False, "cores": 1}


@cache
def plain():
    return RAM(emulate=False, model=counted()[0])


def until_plain(function=ridge, **options):
    return until(function, **{"make_step": plain, "tune": 1000} | options)


def tuning_calls(idata):
    """By chain."""
    statistics = idata.sample_stats
    return (statistics["total_calls"][:, 0] - statistics["n_evals"][:, 0]).values


def test_one_chain_tunes_for_all_and_stops_when_it_has_learned():
    idata, calls = until_plain(lambda x: x, tune=20_000)
    assert_follows(idata.posterior["x"][..., 0], stats.norm(), 900, levels=TAILS)
    leader, *others = tuning_calls(idata)
    assert max(others) <= 2
    assert leader < calls < 10_000  # all of its draws would take 60,000
    assert len(np.unique(idata.posterior["x"][:, 0], axis=0)) == 4


@pytest.mark.slow
def test_a_shared_tuning_finds_both_modes():
    idata, _ = until_plain(lambda x: np.array([3 * (x[0] ** 2 - 4), x[1]]), initvals={"x": [2.0, 0.0]})
    assert_mean(idata.posterior["x"][..., 0] > 0, 0.5)


MIXING = np.tril(np.ones((5, 5))) * np.logspace(-2, 2, 5)


@cache
def hopeless():
    """The outputs turn too quickly to be learned. Their length makes MIXING x - 3 standard normal."""

    def solve(x):
        angle = 1e4 * (z := MIXING @ x - 3).sum()
        return np.linalg.norm(z) * np.array([np.cos(angle), np.sin(angle)])

    with pm.Model() as model:
        x = pm.Flat("x", shape=5, initval=np.linalg.solve(MIXING, np.full(5, 2.0)))
        pm.Normal("y", black_box(2)(solve)(x), 1, observed=np.zeros(2))
    return model


STEPS = {"emulate=False": lambda: RAM(emulate=False), "abandoned": RAM, "AM": AM, "tempered": TemperedRAM}


@pytest.mark.parametrize("name", slow_but_the_first(STEPS))
@pytest.mark.parametrize("limit", [1500, pytest.param(30_000, marks=pytest.mark.long)])
def test_tuning_takes_at_most_half_of_a_budget_and_the_rest_gives_draws(name, limit, caplog):
    with pytest.warns(UserWarning, match="`max_calls`") as told:
        idata = sample_until(STEPS[name], model=hopeless(), max_calls=limit, ess=10_000, **QUIET)
    assert idata.attrs["calls"] <= limit
    assert idata.posterior.sizes["chain"] == 4
    assert tuning_calls(idata).sum() <= limit / 2 + 10
    assert ("was given up" in caplog.text) == (name == "abandoned")
    assert "exact=False" not in str(told[-1].message)
    if name in ("abandoned", "emulate=False") and limit > 10_000:
        assert_follows(idata.posterior["x"].values @ MIXING[-1] - 3, stats.norm(), 300)


@pytest.mark.slow
def test_a_budget_holds_beside_another_step():
    with pm.Model():
        x, noise = pm.Normal("x", shape=2), pm.HalfNormal("noise")
        pm.Normal("y", black_box(2)(ridge)(x), 1 + noise, observed=np.zeros(2))
        with pytest.warns(UserWarning, match="`max_calls`"):
            idata = sample_until(
                lambda: [RAM([x], emulate=False), pm.Metropolis([noise])], max_calls=4000, cores=1,
                random_seed=SEED, progressbar=False,
            )  # fmt: skip
    assert idata.posterior.sizes["draw"] > 30


@pytest.mark.slow
def test_an_abandoned_emulator_leaves_the_place_and_the_shape(monkeypatch):
    """It is abandoned at the very end of tuning, which leaves no call to learn those again."""

    def abandon(*_, **__):
        raise SurrogateFailure("of this test")

    monkeypatch.setattr(Course, "finish", abandon)
    with pytest.warns(UserWarning, match="max_draws"):
        idata, _ = until(lambda x: np.array([[1e3, 0], [1e3, 1e-2]]) @ x - 30, max_draws=400)
    assert not idata.sample_stats["emulator_share"].any()
    assert_follows(1e3 * idata.posterior["x"][..., 0] - 30, stats.norm(), 150)


@pytest.mark.long
@pytest.mark.parametrize("d", [2, 3])
def test_batches_keep_the_workers_busy_in_tuning_and_in_the_draws(d, monkeypatch):
    def counting(dispatcher, requests, outcomes=Dispatcher.outcomes):
        sizes.append(len(requests))
        return outcomes(dispatcher, requests)

    sizes = []
    monkeypatch.setattr(Dispatcher, "outcomes", counting)
    with pm.Model(), ThreadPoolExecutor(2) as threads:
        solve = black_box(d)(lambda x: np.r_[ridge(x), x[2:]])
        pm.Normal("y", pm.Deterministic("out", solve(pm.Flat("x", shape=d))), 1, observed=np.zeros(d))
        idata = sample_until(
            lambda: RAM(emulate=False),
            batch=32,
            chains=2,
            executor=threads,
            random_seed=SEED,
            progressbar=False,
        )
    assert_ridge(idata, 600)  # the run's ESS of 1,000 is that of x, and not of the offset from the ridge
    np.testing.assert_array_equal(idata.posterior["out"][..., 0], idata.posterior["x"][..., 0])
    assert np.mean(sizes) > 14
    assert idata.sample_stats["n_evals"].sum() < 25_000  # so they are not kept busy in vain


@pytest.mark.parametrize("make_step", [None, plain])
def test_the_log_forecasts_the_calls_early_on(make_step, caplog):
    with caplog.at_level(logging.INFO):
        _, calls = until(tune=1000, **{"make_step": make_step} if make_step else {})
    told = re.search(
        r"about ([\d,]+) calls in all. It has made ([\d,]+), .* needs \d+:\d\d:\d\d", caplog.text
    )
    expected, made = (int(each.replace(",", "")) for each in told.groups())
    assert made < calls / 5
    assert 1 / 3 < expected / calls < 3
