"""`sample_until(batch=...)`: many calls at once, and still exact draws."""

import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from counted import assert_ridge, counted, model_of, ridge, until
from distributed import Client
from harness import SEED, assert_follows
from models import Box, pair
from processes import dask_cluster, unforked
from scipy import stats

from pymc_ram import RAM, resume, sample_until
from pymc_ram._process.dispatch import Dispatcher
from pymc_ram._steps.sampler import Sampler

SHORT = {
    "batch": 8,
    "ess": 100,
    "rhat": 1.1,
    "chains": 2,
    "tune": 100,
    "random_seed": SEED,
    "progressbar": False,
}


def on_threads(function=ridge, **options):
    with ThreadPoolExecutor(8) as threads:
        return until(function, executor=threads, **options)


@cache
def expected():
    return on_threads(**SHORT)[0]


def assert_as_expected(idata):
    np.testing.assert_array_equal(idata.posterior["x"], expected().posterior["x"])


@pytest.mark.contract
def test_a_run_takes_few_rounds_and_a_deterministic_costs_no_call(monkeypatch):
    sizes, outcomes = [], Dispatcher.outcomes
    monkeypatch.setattr(
        Dispatcher, "outcomes", lambda self, all: sizes.append(len(all)) or outcomes(self, all)
    )
    idata, calls = on_threads(batch=64, ess=1300)
    assert_ridge(idata, 1000)  # the goal is for x, and this judges other functions of it
    assert calls == sum(sizes) == idata.attrs["calls"]
    assert len(sizes) < 80
    assert max(sizes) == 64
    assert sizes.count(1) < 9  # for the starting points. The repeats go along with batches
    assert idata.sample_stats["total_calls"][:, -1].sum() == calls - 1  # PyMC's trace makes one
    assert idata.sample_stats["draw_calls"][:, -1].sum() < 1.05 * idata.posterior["x"][..., 0].size
    np.testing.assert_allclose(idata.posterior["out"], np.apply_along_axis(ridge, 2, idata.posterior["x"]))
    model, _, step = counted()
    assert_ridge(resume(idata, step, 20, model=model, cores=1, progressbar=False))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`sample_until` did not converge")
def test_a_repeat_that_goes_along_with_a_batch_shows_a_changed_solver(caplog):
    calls = iter(range(10**6))
    on_threads(
        lambda x: ridge(x) + 1e-3 * max(next(calls) - 1000, 0) ** 0.5, batch=32, ess=4000, max_draws=400
    )
    assert "The same input gave two results" in caplog.text


def test_the_draws_are_exact_with_a_bad_emulator(monkeypatch):
    """Tuning sees another function than the kept draws do."""
    solver, freeze = counted()[1], Sampler.freeze
    monkeypatch.setattr(Sampler, "freeze", lambda sampler: (solver.reset(), freeze(sampler)))
    monkeypatch.setattr("pymc_ram._steps.calls.CallAccount._repeat", lambda *_: None)
    idata, _ = on_threads(lambda x: 0.8 * ridge(x) + [0.6, -0.5], batch=16, ess=2500)
    assert idata.sample_stats["emulator_acceptance_rate"].mean() < 0.75
    assert_ridge(idata, 2000)


def test_neither_the_order_in_which_calls_end_nor_the_chains_threads_change_a_draw():
    under_way, most, lock, delays = set(), [0], threading.Lock(), np.random.default_rng(0)

    def erratic(x):
        with lock:
            under_way.add(threading.get_ident())
            most[0], delay = max(most[0], len(under_way)), delays.uniform(0, 0.004)
        time.sleep(delay)
        under_way.discard(threading.get_ident())
        return ridge(x)

    with ThreadPoolExecutor(20) as threads:
        assert_as_expected(until(erratic, make_step=RAM, executor=threads, **SHORT)[0])
    assert 1 < most[0] <= SHORT["batch"]


@pytest.mark.slow
def test_a_slow_call_does_not_hold_up_another_chain(monkeypatch):
    """The first call after tuning waits until the other chain has made many."""
    solver, freeze, progress, turns = counted()[1], Sampler.freeze, threading.Event(), iter(range(10**6))

    def first_waits(x):
        if (turn := next(turns)) == 60:
            progress.set()
        assert turn or progress.wait(60)
        return ridge(x)

    monkeypatch.setattr(Sampler, "freeze", lambda sampler: (solver.reset(first_waits), freeze(sampler)))
    assert_as_expected(on_threads(make_step=RAM, **SHORT)[0])


def dying(folder):
    """Its worker dies at one call in the midst of the run."""

    def solve(x):
        with open(folder / "calls", "ab", buffering=0) as log:
            log.write(b".")
            if log.tell() == 250:
                os._exit(1)
        return np.array([x[0], 4 * (x[1] - np.sin(x[0]))])

    return solve


def test_local_processes_give_the_same_draws_though_one_dies(tmp_path):
    idata, here = until(dying(tmp_path), cores=2, **SHORT)
    assert_as_expected(idata)
    assert (here, idata.attrs["calls"]) == (0, (tmp_path / "calls").stat().st_size)
    assert idata.attrs["calls"] == expected().attrs["calls"] + 1


@pytest.mark.long
def test_dask_gives_the_same_draws_though_a_worker_is_killed(tmp_path):
    with dask_cluster() as cluster, Client(cluster) as client:
        assert_as_expected(sample_until(model=model_of(dying(tmp_path)), executor=client, **SHORT))
    assert (tmp_path / "calls").stat().st_size > 250


@pytest.mark.slow
def test_a_broken_executor_ends_the_run_and_the_callers_cache_replays_it(tmp_path):
    def run():
        with ProcessPoolExecutor(1, unforked()) as pool:
            return sample_until(model=model, executor=pool, **SHORT)

    model = model_of(dying(tmp_path), cache=tmp_path / "calls.db")
    with pytest.warns(UserWarning, match="workers died"):
        assert run().attrs["stop_reason"] == "dead_worker"
    assert_as_expected(run())
    assert (tmp_path / "calls").stat().st_size < expected().attrs["calls"] + 40


@pytest.mark.slow
def test_a_point_that_kills_every_worker_is_rejected_and_told(caplog):
    idata, _ = until(lambda x: os._exit(1) if 0.5 < x[0] < 0.6 else ridge(x), cores=2, **SHORT)
    x = idata.posterior["x"].values[..., 0]
    assert idata.attrs["stop_reason"] == "converged"
    assert not ((x > 0.5) & (x < 0.6)).any()
    assert "A black box failed in" in caplog.text


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.slow
def test_ctrl_c_or_an_exception_keeps_what_there_is(error):
    calls = iter(range(expected().attrs["calls"] - 20))

    def fail_late(x):
        if next(calls, None) is None:
            raise error
        return ridge(x)

    is_caught = error is KeyboardInterrupt
    with pytest.warns(UserWarning, match="interrupted") if is_caught else pytest.raises(error) as told:
        idata, _ = on_threads(fail_late, **SHORT)
    x = (idata if is_caught else told.value.idata).posterior["x"]
    assert x.sizes["draw"] > 20
    np.testing.assert_array_equal(x, expected().posterior["x"].sel(chain=x["chain"], draw=x["draw"]))


@pytest.mark.long
@pytest.mark.parametrize("blocks", [1, 2])
def test_chained_ops_of_the_users_own_in_one_block_or_two(blocks):
    with pm.Model(), ThreadPoolExecutor(4) as threads:
        x, other = pm.Normal("x", shape=2), pm.Normal("other")
        total = Box(lambda v: np.log(v).sum())(Box(np.exp, output=pt.dvector)(x))
        pm.Normal("y", total + other, 1, observed=4.0)
        make_step = RAM if blocks == 1 else lambda: [RAM([x]), RAM([other])]
        idata = sample_until(make_step, executor=threads, **SHORT | {"ess": 500})
    assert_follows(idata.posterior["x"].sum("x_dim_0"), stats.norm(2, 1), 300)


@pytest.mark.parametrize("batch", [0, -1, 2.5, "all"])
def test_a_bad_batch_is_refused(batch):
    with pytest.raises((ValueError, TypeError), match="`batch`"):
        until(batch=batch)
    assert not counted()[1].calls


def test_it_is_refused_where_there_is_nothing_to_call():
    with pytest.raises(ValueError, match="`batch` needs a model that calls a Python function"):
        sample_until(model=pair(), batch=4)
