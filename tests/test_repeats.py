"""The check that a solver is a function of its inputs, and the count of its calls."""

import os
import re
import time
import types
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import in_time
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_ram import RAM, TemperedRAM, auto_blocks, black_box, sample_on, sample_until
from pymc_ram._blackbox.rounding import differ

TOLD = re.compile("The same input gave two results in my_solver.*unbiased.*random=True.*state.*folder")
SOLVER = types.SimpleNamespace(function=None, calls=0)


def my_solver(x):
    SOLVER.calls += 1
    return SOLVER.function(x)


@cache
def model_of(is_own=True):
    solve = black_box(2)(my_solver) if is_own else wrap_py([pt.dvector], [pt.dvector])(my_solver)
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Normal("y", solve(x + pm.Normal("shift")), pm.LogNormal("noise", 0, 0.1), observed=[1.0, 2.0])
    return model


STEPS = {
    "emulated": lambda m: RAM(),
    "plain": lambda m: RAM(emulate=False),
    "blocks": lambda m: [RAM([m["x"]], emulate=False), RAM([m["shift"]]), RAM([m["noise"]])],
    "groups": lambda m: [RAM([m["x"]], groups=0), RAM([m["shift"], m["noise"]], emulate=False)],
    "tempered": lambda m: TemperedRAM(levels=2, steps_per_draw=4),
}


@cache
def steps_of(name, is_own=True):
    SOLVER.function = np.copy
    with model_of(is_own) as model:
        return STEPS[name](model)


def run(name, function, draws=20, tune=100, is_own=True, **options):
    steps = steps_of(name, is_own)
    SOLVER.function, SOLVER.calls = function, 0
    return sample(model_of(is_own), steps, draws, tune, **{"chains": 1} | options)


def random(size=0.1):
    rng = np.random.default_rng(SEED)
    return lambda x: x + size * rng.normal(size=2)


def never_reset():
    state = np.zeros(2)

    def advance(x):
        state[:] = x + 0.01 * (state - x)
        return state

    return advance


def threaded(dtype):
    """The same sum in another order. At the starting point, it is nothing but rounding."""
    rng, terms = np.random.default_rng(SEED), np.linspace(-1, 1, 20, dtype=dtype) / 10
    return lambda x: np.array([rng.permutation(np.append(terms, dtype(each))).sum() for each in x])


@pytest.mark.parametrize("name", ["emulated", "plain", "blocks", "tempered"])
@pytest.mark.parametrize("make", [random, never_reset])
def test_a_solver_that_is_no_function_is_named(name, make, caplog):
    run(name, make())
    assert TOLD.search(caplog.text)


def test_so_is_one_that_changes_late_in_the_kept_draws(caplog):
    run("plain", np.copy, 1000, 1000)
    late = 0.8 * SOLVER.calls
    run("plain", lambda x: x + 0.1 * (SOLVER.calls > late), 1000, 1000)
    assert TOLD.search(caplog.text)


def test_so_is_a_wrap_py_function(caplog):
    run("plain", never_reset(), is_own=False)
    assert len(TOLD.findall(caplog.text)) == 1


@pytest.mark.slow
def test_groups_warn_of_noise_that_they_can_bear_and_refuse_more(caplog):
    run("groups", random(1e-7))
    assert TOLD.search(caplog.text)
    with pytest.raises(ValueError, match=TOLD):
        run("groups", random())


@pytest.mark.slow
def test_auto_blocks_goes_on_with_the_warning(caplog):
    SOLVER.function = random()
    sample(model_of(), auto_blocks(model=model_of()), 10, 50, chains=1)
    assert TOLD.search(caplog.text)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_rounding_is_no_finding_and_all_calls_are_counted(name, dtype, caplog):
    counts = run(name, threaded(dtype)).sample_stats["total_calls"].isel(draw=-1)
    assert "two results" not in caplog.text
    assert SOLVER.calls - int(counts.sum()) in (0, 1)  # PyMC may try the starting point


def test_the_check_takes_a_few_calls_and_changes_no_draw(monkeypatch):
    checked, calls = run("plain", np.copy, 1000, 1000), SOLVER.calls
    monkeypatch.setattr("pymc_ram._blackbox.gate.Gate.repeat", lambda self: False)
    assert run("plain", np.copy, 1000, 1000).posterior.equals(checked.posterior)
    assert calls - SOLVER.calls == 16


@pytest.mark.slow
def test_one_block_with_an_unbiased_likelihood_is_right_as_the_warning_says(caplog):
    def estimate(x):
        """Its noise grows with x, so estimating afresh at the chain's point would shift the posterior."""
        spread = 1.2 / (1 + np.exp(-3 * x))
        return -(x**2) / 2 + spread * rng.normal() - spread**2 / 2

    rng = np.random.default_rng(SEED)
    with pm.Model() as model:
        pm.Potential("fit", black_box()(estimate)(pm.Flat("x")))
        step = RAM()
    assert_follows(sample(model, step, 4000, 300).posterior["x"], stats.norm(), min_ess=200)
    assert "two results" in caplog.text


@pytest.mark.parametrize("route", ["pm.sample", pytest.param("sample_until", marks=pytest.mark.slow)])
def test_chains_that_share_a_file(route, tmp_path, caplog):
    def through_a_file(x):
        (own := tmp_path / str(os.getpid())).write_bytes(x.tobytes())
        own.replace(tmp_path / "input")
        time.sleep(0.001)
        return np.fromfile(tmp_path / "input")

    def log_with(cores):
        caplog.clear()
        if route == "pm.sample":
            run("plain", through_a_file, 10, 40, chains=2, cores=cores)
        else:
            SOLVER.function, options = through_a_file, {"ess": 1, "rhat": 9, "tune": 40, "chains": 2}
            sample_until(
                lambda: RAM(emulate=False, steps_per_draw=4), model=model_of(), cores=cores, **options
            )
        return caplog.text

    steps_of("plain")
    assert TOLD.search(in_time(lambda: log_with(2)))
    assert "two results" not in log_with(1)


@pytest.mark.slow
def test_it_reaches_the_caller_of_sample_on(caplog):
    SOLVER.function = random()
    with ThreadPoolExecutor(1) as executor:
        sample_on(executor, model=model_of(), draws=5, tune=50, chains=1, progressbar=False)
    assert re.search(f"Chain 0: .*{TOLD.pattern}", caplog.text)


def test_under_pymcs_own_step_and_not_in_a_prediction(caplog):
    SOLVER.function = never_reset()
    with model_of() as model:
        SOLVER.calls = 0
        pm.draw(model["y"], 30, mode="FAST_COMPILE")
        assert (SOLVER.calls, caplog.text) == (30, "")
        sample(model, pm.DEMetropolisZ(mode="FAST_COMPILE"), 20, 20, chains=1)
    assert len(TOLD.findall(caplog.text)) == 1


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(1e-6, 1.0), min_size=1, max_size=5), st.floats(-200, 200), st.integers(-30, 30))
def test_the_judgement_is_the_same_in_any_units(values, exponent, units):
    first = np.pi * np.array(values) * 10**exponent
    assert not differ(first, first + units * np.spacing(first))
    assert differ(first, np.append(first[:-1], first[-1] * (1 + 1e-6)))


def test_counts_are_exact_and_a_nan_is_a_result():
    assert differ(np.array([1e7, 3.0]), np.array([1e7, 4.0]))
    assert differ(np.array([1.0, np.nan]), np.array([1.0, 2.0]))
    assert not differ(np.array([np.inf, np.nan]), np.array([np.inf, np.nan]))


def test_a_large_output_hides_no_difference_in_single_precision():
    first, second = np.array([[101325, 0.02], [101325, 0.03]], np.float32).astype(float)
    assert differ(first, second)
    assert not differ(first, np.nextafter(first, 0, dtype=np.float32).astype(float))


def test_nor_does_a_fill_value():
    assert differ(np.array([1e20, np.pi]), np.array([1e20, 3.2]), [np.array([1e20, 4.0])])
    assert not differ(np.array([1e6, np.pi * 1e-10]), np.array([1e6, -1e-10]), [np.array([1e6, 0.0])])
