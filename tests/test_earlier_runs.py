"""`RAM(emulate=earlier_run)`: the same solver under another model."""

from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from counted import Spectrum
from harness import TAILS, assert_follows, assert_mean, sample
from scipy import stats

from pymc_ram import RAM, black_box
from pymc_ram._surrogate.memory import _marks

TIMES = np.linspace(0.2, 4, 8)
GRID = np.stack(np.meshgrid(np.linspace(1, 5, 700), np.linspace(0.2, 1.6, 700), indexing="ij"), axis=-1)
DRIFT = [0.0]


def curve(height, rate):
    return np.asarray(height)[..., None] * np.exp(-np.asarray(rate)[..., None] * TIMES) + DRIFT[0]


@black_box(len(TIMES))
def decay(height, rate):
    return curve(height, rate)


Y = np.random.default_rng(0).normal(curve(3.0, 0.7), 0.2)


def tuning_calls(idata):
    return int((idata.sample_stats["total_calls"] - idata.sample_stats["draw_calls"])[0, 0])


@cache
def first_run():
    with pm.Model() as model:
        height, rate = pm.LogNormal("height", 1, 1), pm.LogNormal("rate", 0, 1)
        pm.Normal("y", decay(height, rate), pm.LogNormal("noise", np.log(0.2), 0.2), observed=Y)
    return sample(model, RAM(model=model), 200, 100, chains=1)


@cache
def other_model():
    """Other names in another order, on other scales, with another noise model. Its data can be set."""
    with pm.Model() as model:
        log_rate, height = pm.Normal("log_rate", -0.3, 0.3), pm.Uniform("start", 1, 5)
        pm.Laplace("y", decay(height, pm.math.exp(log_rate)), 0.17, observed=pm.Data("data", Y))
    return model


def assert_right(idata, y=Y):
    height, rate = GRID[..., 0], GRID[..., 1]
    lp = stats.lognorm.logpdf(rate, 0.3, scale=np.exp(-0.3)) - np.abs(curve(height, rate) - y).sum(-1) / 0.17
    density = np.exp(lp - lp.max()).sum(axis=1)
    law = stats.rv_histogram((density[1:] + density[:-1], height[:, 0]))
    assert_follows(idata.posterior["start"], law, 400, levels=TAILS)


def refit(earlier, y=Y):
    (model := other_model()).set_data("data", y)
    return sample(model, RAM(model=model, emulate=earlier), 1500, 100, chains=1)


def test_a_refit_from_a_file_is_right_and_spends_a_fraction_of_the_calls(tmp_path):
    first_run().to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    idata = refit(tmp_path / "run.nc")
    assert_right(idata)
    assert idata.sample_stats["emulator_acceptance_rate"].mean() > 0.9
    assert tuning_calls(idata) < 0.6 * tuning_calls(first_run())
    np.testing.assert_array_equal(
        refit(az.from_netcdf(tmp_path / "run.nc")).posterior["start"], idata.posterior["start"]
    )
    assert_right(refit(idata))


def test_data_that_move_the_posterior_far_away_cost_only_calls():
    y = curve(1.8, 1.1)
    assert_right(refit(first_run(), y), y)


def test_a_changed_solver_is_noticed_and_costs_only_calls(caplog):
    earlier = first_run()
    DRIFT[0] = 0.05
    try:
        assert_right(refit(earlier))
    finally:
        DRIFT[0] = 0.0
    assert "so it has changed. Tuning starts from nothing" in caplog.text


def test_a_change_that_the_marks_cannot_see_leaves_no_old_outputs_in_the_fit():
    earlier, weights = first_run(), _marks(np.eye(len(TIMES)))
    DRIFT[0] = 0.1 * (1 - weights * weights.sum() / (weights @ weights))
    try:
        assert_right(idata := refit(earlier))
    finally:
        DRIFT[0] = 0.0
    assert tuning_calls(idata) < 2 * tuning_calls(earlier)
    assert idata.sample_stats["emulator_acceptance_rate"].mean() > 0.9


def test_another_function_or_shape_is_refused():
    def model_with(name, length):
        def function(height, rate):
            return curve(height, rate)[:length]

        function.__name__ = function.__qualname__ = name
        with pm.Model() as model:
            pm.Normal(
                "y", black_box(length)(function)(pm.Normal("a"), 0.5 + pm.Normal("b")), observed=Y[:length]
            )
        return model

    with pytest.raises(ValueError, match=r"called decay\[.*this model calls growth"):
        RAM(model=model_with("growth", 8), emulate=first_run())
    with model_with("decay", 5) as model, pytest.raises(ValueError, match=r"-> \(8,\).*-> \(5,\)"):
        sample(model, RAM(emulate=first_run()), 10, 10)


def test_a_run_that_holds_no_calls_is_refused(tmp_path):
    data = Path(__file__).parent / "data"
    (tmp_path / "cut.nc").write_bytes((data / "format-6-solver.nc").read_bytes()[:30_000])
    for earlier, complaint in (
        *((path, "no run that `to_netcdf` has saved") for path in (tmp_path / "cut.nc", "lost.nc", __file__)),
        (data / "format-5-solver.nc", "an earlier release made it"),
        (data / "format-5-curve.nc", "has no emulator"),
        (first_run().isel(draw=slice(3)), "too short or too thinned"),
    ):
        with pytest.raises(ValueError, match=complaint):
            RAM(model=other_model(), emulate=earlier)


@pytest.mark.parametrize("how", ["a wider prior", "a start in it", "the earlier run"])
@pytest.mark.slow
def test_another_mode_is_sampled(how, monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x", centre := pm.Data("centre", 2.0), width := pm.Data("width", 0.4))
        pm.Normal("y", black_box()(np.square)(x), 0.3, observed=4.0)
    run = sample(model, RAM(model=model), 100, 100, chains=1)
    assert (run.posterior["x"] > 0).all()
    centre.set_value(0.0)
    width.set_value(2.0)
    if how == "the earlier run":
        run = sample(model, RAM(model=model), 200, 100, chains=1, initvals={"x": 1.0})
    if how != "a wider prior":
        monkeypatch.setattr("pymc_ram._surrogate.memory.unsearched", lambda *_: np.zeros((0, 1)))
    start = {"x": -1.0 if how == "a start in it" else 1.0}
    refit = sample(model, RAM(model=model, emulate=run), 400, 100, chains=1, initvals=start)
    assert_mean(refit.posterior["x"].values < 0, 0.5, min_ess=100, sd=0.5)


@pytest.mark.parametrize("change", ["data", "prior", "constraint", "solver"])
@pytest.mark.long
def test_a_better_mode_is_found_after_a_change_far_from_the_old_one(change):
    """A strong line at 11 is at first not in the data, or else out of the model's reach."""
    spectrum = Spectrum(
        strong=0.0 if change == "data" else 1.5, end=12 if change in ("data", "constraint") else 9.9
    )
    with spectrum.model as model:
        pm.Potential("wall", pm.math.log(model["place"] < pm.Data("limit", 8 + 9 * (change != "constraint"))))
    earlier = sample(model, RAM(model=model), 100, 100, chains=1)
    assert abs(earlier.posterior["place"].mean() - 4) < 0.2
    if change == "data":
        spectrum.set_lines(1.5)
    elif change == "prior":
        model.set_data("end", 11.2)
    elif change == "constraint":
        model.set_data("limit", 17)
    else:
        spectrum.stretch = 1.0
    idata = sample(model, RAM(model=model, emulate=earlier), 100, 100, chains=1)
    assert abs(idata.posterior["place"].mean() - (9 if change == "solver" else 11)) < 0.2
