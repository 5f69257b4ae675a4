"""A run that was stopped at any stage goes on, and pays for little twice."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from counted import assert_ridge, counted, model_of, ridge, until
from harness import SEED, assert_follows, slow_but_the_first, stored
from scipy import stats

from pymc_ram import RAM, black_box, resume, sample_until

QUIET = {"random_seed": SEED, "progressbar": False, "cores": 1}
PURPOSES = "search_calls", "training_calls", "check_calls", "tuning_calls", "draw_calls"


def stopping(function, solver, calls):
    """Ctrl-C comes during that call."""

    def solve(x):
        if solver.calls == calls:
            raise KeyboardInterrupt
        return function(x)

    return solve


def stopped(calls, **options):
    with pytest.warns(UserWarning, match="interrupted.*`resume`"):
        return until(stopping(ridge, counted()[1], calls), **options)[0]


def went_on(idata, step=None, draws=400, **options):
    """Return the run, and its new calls."""
    model, solver, own = counted()
    solver.reset()
    return resume(idata, step or own, draws, model=model, **QUIET | options), solver.calls


@cache
def whole_tuning():
    last = until(ess=10, rhat=2)[0].sample_stats.isel(chain=0, draw=-1)
    return int(last["total_calls"] - last["draw_calls"])


@pytest.mark.contract
@pytest.mark.parametrize("share", slow_but_the_first([0.85, 0.02, 0.2, 0.45, 0.65, 1.01]))
def test_a_run_that_is_stopped_in_tuning_holds_what_it_has_learned(share, tmp_path):
    idata = stopped(made := round(share * whole_tuning()))
    if not idata.posterior.sizes["draw"]:
        assert sum(idata.attrs[name] for name in PURPOSES) == idata.attrs["calls"] == made
        assert idata.attrs["search_calls"] >= min(made, 60) - 2
    idata.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    longer, calls = went_on(az.from_netcdf(tmp_path / "run.nc"))
    assert_ridge(longer, 200 * longer.posterior.sizes["chain"])
    assert calls - longer.sample_stats["draw_calls"][:, -1].sum() < 1.5 * whole_tuning() - 0.8 * made


@pytest.mark.contract
def test_a_stopped_run_of_format_9_goes_on():
    longer, _ = went_on(az.from_netcdf(Path(__file__).parent / "data" / "format-9-stopped.nc"))
    assert_ridge(longer, 800)
    assert longer.sample_stats["search_calls"][0, -1] < 60


def test_it_can_be_stopped_again():
    model, solver, step = counted()
    idata = stopped(40)
    solver.reset(stopping(ridge, solver, 40))
    with pytest.warns(UserWarning, match="`resume` did not converge.*interrupted"):
        again = resume(idata, step, model=model, **QUIET)
    (points,) = (each for name, each in again["ram_tuning"].data_vars.items() if name.endswith("_points"))
    assert len(points) > 70
    assert_ridge(went_on(again)[0], 900)


@pytest.mark.slow
@pytest.mark.parametrize("calls", [100, 700])
def test_with_no_emulator_it_goes_on_too(calls):
    step = RAM(emulate=False, model=counted()[0])
    assert_ridge(went_on(stopped(calls, make_step=lambda: step, tune=1000), step, 1000)[0])


@pytest.mark.slow
def test_max_time_ends_the_tuning_of_several_compiled_blocks_and_they_go_on():
    with pm.Model():
        centre = pm.Normal("centre", 5)
        x = pm.Normal("x", centre, shape=2)
        steps = [RAM([centre]), RAM([x])]
        with pytest.warns(UserWarning, match="max_time.*`resume` goes on"):
            idata = sample_until(lambda: steps, max_time=1e-3, tune=300, **QUIET)
        assert_follows(resume(idata, steps, **QUIET).posterior["x"][..., 0], stats.norm(5, 2**0.5))


def test_another_model_or_step_is_refused():
    idata, (model, solver, step) = stopped(100), counted()
    solver.reset(lambda x: ridge(x) + 1)
    with pytest.raises(ValueError, match="at its best point.*have changed"):
        resume(idata, step, model=model)
    with pm.Model():
        pm.Normal("x", shape=3)
        with pytest.raises(ValueError, match="the model or the steps differ"):
            resume(idata, RAM())
    with pytest.raises(ValueError, match="it was stopped. `resume` goes on"):
        RAM(emulate=idata, model=model)


@pytest.mark.contract
def test_two_draws_hold_an_emulator(tmp_path):
    with pytest.warns(UserWarning, match="`resume` can extend it"):
        until(max_draws=2)[0].to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    idata = az.from_netcdf(tmp_path / "run.nc")
    assert stored(idata.sel(chain=[2])).annexes["emulator"].content is not None
    longer, calls = went_on(idata)
    assert (longer.posterior.sizes["draw"], calls < 1.2 * 1600) == (402, True)
    assert_ridge(longer, 900)


@pytest.mark.slow
@pytest.mark.parametrize("emulate", ["auto", False])
def test_resume_takes_batches_an_executor_and_a_budget(emulate):
    step = RAM(emulate=emulate, model=counted()[0])
    idata = until(make_step=lambda: step, ess=400, tune=1000)[0]
    old, twin = idata.posterior.sizes["draw"], model_of(ridge)  # which can be pickled
    with ThreadPoolExecutor(2) as threads:
        batched = went_on(idata, step, 1500, batch=16, executor=threads, cores=None)[0]
        options = QUIET | {"model": twin, "executor": threads, "cores": None}
        sent = resume(idata, RAM(emulate=emulate, model=twin), 20, **options)
    np.testing.assert_array_equal(sent.posterior["x"], went_on(idata, step, 20)[0].posterior["x"])
    x = batched.posterior["x"].values[:, old:]  # with no emulator, these are too few for the far tails
    assert_follows(x[..., 0], stats.norm(), 200)
    assert_follows(x[..., 1] - np.sin(x[..., 0]), stats.norm(0, 0.25))
    with pytest.warns(UserWarning, match="`resume` reached `max_calls` after"):
        limited, calls = went_on(idata, step, 1000, max_calls=300)
    assert 250 < calls <= 300
    assert old < limited.posterior.sizes["draw"] < old + 75


@pytest.mark.parametrize(("budget", "batch"), [(200, 8), pytest.param(300, 64, marks=pytest.mark.slow)])
def test_a_budget_of_few_batches_still_buys_draws(budget, batch):
    with ThreadPoolExecutor(2) as threads, pytest.warns(UserWarning, match="max_calls.*draws in 4 of 4"):
        idata, calls = until(max_calls=budget, batch=batch, executor=threads, cores=None, chains=4)
    assert 0.8 * budget < calls <= budget
    assert idata.posterior.sizes["draw"] > budget / 20


def test_a_budget_that_has_cut_tuning_short_is_named_as_the_cause(caplog):
    with pm.Model() as model:
        x = pm.Normal("x", centre := pm.Normal("centre"), shape=2)
        pm.Normal("y", black_box(2)(ridge)(x), 1, observed=np.zeros(2))
    with model, pytest.warns(UserWarning, match="cut tuning short.*larger `max_calls`"):
        sample_until(lambda: [RAM([x], emulate=False), RAM([centre])], max_calls=200, **QUIET)
    assert "Raise `max_calls`" in caplog.text
    assert "Raise `tune`" not in caplog.text


def lifted(build, limits, **options):
    """Run it under each limit in turn. Return the last run."""
    for limit in limits:
        with warnings.catch_warnings(action="ignore"):
            idata = sample_until(model=build(), max_calls=limit, **QUIET, **options)
    return idata


@pytest.mark.slow
def test_the_calls_in_a_cache_are_used_when_a_limit_is_lifted(tmp_path):
    def build():
        return model_of(ridge, cache=tmp_path / "calls.db")

    from_nothing = until(ess=400, tune=1000)[1]
    idata = lifted(build, [500, None], ess=400)
    assert idata.attrs["stop_reason"] == "converged"
    assert_ridge(idata, 300)
    assert idata.attrs["calls"] < from_nothing - 250
    again = lifted(build, [None], ess=400)
    np.testing.assert_array_equal(again.posterior["x"], idata.posterior["x"])
    assert again.attrs["calls"] < 20


@pytest.mark.slow
def test_a_lifted_limit_still_gets_the_whole_search(tmp_path):
    """The limited run starts in a false mode, and has too few calls to leave it."""
    grid = np.linspace(0, 12, 241)

    def line(place):
        return np.exp(-0.5 * ((grid - place) / 0.1) ** 2)

    def build():
        with pm.Model() as model:
            mean = black_box(len(grid), cache=tmp_path / "calls.db")(line)(
                pm.Uniform("place", 0, 12, initval=4.0)
            )
            pm.Normal("y", mean, 0.2, observed=line(4) + 1.5 * line(10.7))
        return model

    assert abs((limited := lifted(build, [50], ess=100)).posterior["place"].mean() - 4) < 0.1
    with build(), pytest.warns(UserWarning, match="search for modes fell short. More draws do not mend"):
        resume(limited, RAM(), 10, **QUIET)
    assert abs(lifted(build, [None], ess=100).posterior["place"].mean() - 10.7) < 0.1
