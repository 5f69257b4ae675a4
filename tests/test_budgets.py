"""`max_calls` is never passed, and `exact=False` vouches only for what it has checked."""

import os
import re
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from counted import Spectrum, assert_ridge, counted, model_of, ridge, until
from harness import SEED, sample, slow_but_the_first
from models import Box, pair

from pymc_ram import RAM, black_box, plot_emulator, resume, sample_until
from pymc_ram._adaptation.annealing.rounds import Rounds
from pymc_ram._surrogate.validation import TOLERANCE, validate


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("batch", [1, 8])
@pytest.mark.parametrize("limit", slow_but_the_first([133, 1, 3, 17, 400]))
def test_the_limit_holds_by_a_counter_in_the_function(limit, batch, exact):
    with ThreadPoolExecutor(2) as threads, warnings.catch_warnings(action="ignore"), suppress(ValueError):
        options = {"executor": threads} if batch > 1 else {}
        idata, calls = until(max_calls=limit, batch=batch, exact=exact, max_draws=300, **options)
        assert idata.attrs["calls"] == calls
        assert not exact or idata.attrs["stop_reason"] == "max_calls"
    assert 0 < counted()[1].calls <= limit


def test_it_holds_in_workers_too(tmp_path):
    def logged(x):
        with open(tmp_path / "calls", "ab", buffering=0) as log:
            log.write(b".")
        return ridge(x)

    with pytest.warns(UserWarning, match="`max_calls`.*`resume` can extend it.*exact=False"):
        idata, _ = until(logged, max_calls=900, cores=2)
    assert 890 < idata.attrs["calls"] == (tmp_path / "calls").stat().st_size <= 900
    assert_ridge(idata, 200)


@pytest.mark.slow
def test_an_approximate_run_is_marked_and_can_be_made_exact(caplog):
    idata, calls = until(max_calls=200, exact=False)
    assert (idata.attrs["stop_reason"], calls <= 200) == ("approximate", True)
    assert idata.posterior.attrs["approximation_error"] < TOLERANCE
    assert "The posterior is approximate" in caplog.text
    assert "emulated outputs" not in caplog.text
    assert not idata.sample_stats["draw_calls"].any()
    assert_ridge(idata, 3000)
    truth = np.apply_along_axis(ridge, 2, idata.posterior["x"])
    assert 0 < np.abs(idata.posterior["out"].values - truth).mean() < 0.05
    assert len(plot_emulator(idata)[0, 0].collections[0].get_offsets()) >= 30
    plt.close("all")

    model, solver, step = counted()
    with pytest.raises(ValueError, match="approximate.*emulate=idata"):
        resume(idata, step, model=model)
    exact, _ = until(make_step=lambda: RAM(emulate=idata))
    assert (exact.attrs["stop_reason"], "approximation_error" in exact.attrs) == ("converged", False)
    assert_ridge(exact, 1000)

    solver.reset()
    assert sample(model, step, 100, 100, chains=1).sample_stats["draw_calls"][0, -1] >= 100


@pytest.mark.slow
def test_a_budget_that_training_uses_up_still_leaves_calls_for_the_checks():
    with warnings.catch_warnings(action="ignore"):
        idata, calls = until(
            lambda x: ridge(x) + 0.1 * np.sin(40 * x), max_calls=400, exact=False, max_draws=50, tune=1000
        )
    assert 370 < calls <= 400
    assert idata.posterior.sizes["draw"] == 50
    assert idata.sample_stats["check_calls"][0, -1] > 50


TRUTHS = {
    "a long tail": lambda x: ridge(x) * [1 if x[0] < 1.5 else 1.5 / x[0] * (1 + (x[0] - 1.5) / 6), 1],
    "a shift": lambda x: ridge(x) + [0.3, 0],
}


@pytest.mark.parametrize("truth", TRUTHS)
def test_an_emulator_that_lacks_a_tail_or_is_biased_is_not_vouched_for(truth, monkeypatch):
    """Training sees the plain ridge, and only the validation sees the truth."""
    solver, check = counted()[1], Rounds._check

    def checked_once(schedule):
        solver.function = TRUTHS[truth]
        schedule.training.spend(schedule.training.left)
        check(schedule)

    monkeypatch.setattr(Rounds, "_check", checked_once)
    monkeypatch.setattr("pymc_ram._steps.calls.CallAccount._repeat", lambda *_: None)
    with pytest.warns(UserWarning, match="not vouched for: (it lacks a part|its probabilities may be off)"):
        idata, _ = until(max_calls=400, exact=False, chains=1)
    assert idata.attrs["stop_reason"] == "max_calls"


def test_draws_where_no_call_has_been_are_not_vouched_for(monkeypatch):
    """Neither the calls nor the validation's exploration have been where the first input is positive."""

    def blind_to_one_side(oracle, training, explored, count):
        training.seated.calls = [call for call in training.seated.calls if call.x[0] < 0]
        seen = explored._make(part[explored.points[:, 0] < 0] for part in explored)
        return validate(oracle, training, seen, count)

    monkeypatch.setattr("pymc_ram._surrogate.validation.validate", blind_to_one_side)
    with pytest.warns(UserWarning, match="^The approximate .* of its draws lie where no call bears it out"):
        idata, _ = until(max_calls=200, exact=False, chains=1)
    assert idata.attrs["stop_reason"] == "max_calls"


@pytest.mark.slow
def test_a_budget_that_allows_it_searches_the_prior():
    """It starts in a false mode."""
    options = {"chains": 1, "cores": 1, "tune": 100, "progressbar": False, "initvals": {"place": 4.0}}
    idata = sample_until(model=Spectrum().model, max_calls=2000, exact=False, random_seed=SEED, **options)
    assert idata.attrs["stop_reason"] == "approximate"
    assert abs(idata.posterior["place"].mean() - 11) < 0.2


@pytest.mark.slow
def test_an_output_that_only_a_deterministic_reads_is_checked_too(caplog):
    def solve(x):
        return np.r_[ridge(x), np.sin(40 * x[0])]

    with pm.Model():
        out = pm.Deterministic("out", black_box(3)(solve)(pm.Flat("x", shape=2)))
        pm.Normal("y", out[:2], 1, observed=np.zeros(2))
        options = {"chains": 1, "cores": 1, "tune": 100, "progressbar": False}
        idata = sample_until(max_calls=200, exact=False, random_seed=SEED, **options)
        some = idata.isel(draw=slice(-20, None)).posterior
        true = pm.compute_deterministics(some, progressbar=False)["out"]
    assert re.search(r"emulated outputs, .* off by over a tenth of their spread \(at [01, ]*2\)", caplog.text)
    np.testing.assert_allclose(true, np.apply_along_axis(solve, 2, some["x"]))


@pytest.mark.parametrize("share", [0.5, 0.04])
@pytest.mark.slow
def test_a_posterior_with_a_second_mode_is_not_vouched_for(share):
    def two_modes(x):
        return np.array([5 * (x[0] ** 2 - 4), x[1]]) / [1, (1 - share) / share if x[0] > 0 else 1]

    with pytest.warns(UserWarning, match="not vouched for.*another mode"):
        idata, _ = until(
            two_modes, max_calls=600, exact=False, chains=2, initvals=[{"x": [2.0, 0]}, {"x": [-2.0, 0]}]
        )
    assert np.isnan(idata.attrs["approximation_error"])
    assert "another mode" in idata.attrs["approximation_doubt"]


@pytest.mark.slow
def test_it_holds_when_isolated_calls_are_killed(tmp_path):
    def often_killed(x):
        with open(tmp_path / "calls", "ab", buffering=0) as log:
            log.write(b".")
            if log.tell() % 20 == 0:
                os.kill(os.getpid(), signal.SIGKILL)
        return ridge(x)

    with pytest.warns(UserWarning, match="`max_calls`"):
        idata = sample_until(
            model=model_of(often_killed, isolate=True), batch=2, max_calls=150, chains=1, progressbar=False,
            random_seed=1,
        )  # fmt: skip
    assert idata.attrs["calls"] == (tmp_path / "calls").stat().st_size <= 150


@pytest.mark.parametrize(
    "options", [{"max_calls": 0}, {"max_calls": 2.5}, {"exact": "no"}, {"tune": 10, "exact": False}], ids=str
)
def test_bad_arguments_are_refused_before_any_call(options):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(options))}`"):
        until(**options)
    assert not counted()[1].calls


def test_what_cannot_be_approximated_or_counted_is_refused():
    with pytest.raises(ValueError, match="nothing is emulated"):
        sample_until(model=pair(), exact=False)
    with pytest.raises(ValueError, match="nothing is emulated"):
        until(make_step=lambda: RAM(emulate=False), exact=False)
    with pm.Model():
        x, other = pm.Normal("x", shape=2), pm.Normal("other")
        pm.Potential("y", pm.Deterministic("fit", Box(np.sum)(x)))
        steps, step = [RAM([x]), RAM([other])], RAM()
        for make_step, options, complaint in (
            (lambda: steps, {"exact": False}, "one RAM for all"),
            (lambda: step, {"exact": False}, "a Deterministic would still call Box"),
            (lambda: step, {"max_calls": 99}, "cannot count the calls that PyMC makes of Box"),
        ):
            with pytest.raises(ValueError, match=complaint):
                sample_until(make_step, **options)
