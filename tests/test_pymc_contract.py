"""The step inside `pm.sample`: workers, other steps, data, statistics and backends."""

import logging
import subprocess
import sys
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from harness import assert_follows, assert_mean, factor, positions, sample, walk
from models import pair
from processes import unforked
from pymc.step_methods.arraystep import ArrayStepShared
from scipy import stats

from pymc_ram import RAM


@pytest.fixture(scope="module")
def whole():
    return RAM(model=pair())


@pytest.fixture(scope="module")
def blocks():
    return [RAM([pair()[name]], model=pair()) for name in "xy"]


def assert_same_run(first, second):
    for group in ("posterior", "sample_stats"):
        for name, values in first[group].data_vars.items():
            np.testing.assert_array_equal(values, second[group][name])


@pytest.mark.parametrize(
    ("steps", "context"),
    [("whole", "fork"), ("blocks", "fork"), ("whole", "spawn"), ("blocks", "forkserver")],
)
@pytest.mark.slow
@pytest.mark.contract
def test_workers_give_the_same_draws(steps, context, request):
    step = request.getfixturevalue(steps)
    context = unforked() if context == "forkserver" else context
    sequential = sample(pair(), step, 30, 100)
    assert_same_run(sequential, sample(pair(), step, 30, 100, cores=2, mp_ctx=context))
    assert not np.isin(*sequential.posterior["x"].values).any()


def test_a_used_step_equals_a_fresh_one(whole):
    sample(pair(), whole, 20, 60, seed=5)
    assert isinstance(whole, ArrayStepShared)
    assert_same_run(sample(pair(), whole, 20, 60), sample(pair(), RAM(model=pair()), 20, 60))


@pytest.mark.parametrize("at", [3, 14, 40, 120])
def test_a_restored_sampling_state_continues_the_chain(whole, at):
    run = walk(whole, pair().initial_point(), 100, 100)
    point = [next(run) for _ in range(at)][-1][0]
    state, ends = whole.sampling_state, []
    for _ in range(2):
        whole.sampling_state, end = state, point
        for _ in range(30):
            end, _ = whole.step(end)
        ends.append(end["x"])
    np.testing.assert_array_equal(*ends)


@pytest.mark.parametrize("groups", [None, 0])
def test_a_sampling_state_is_evaluated_afresh_by_the_step_that_gets_it(groups):
    """Each step has read its data once, so their counts of changes are equal."""

    def build(y):
        with pm.Model() as model:
            mean = pm.Normal("x", shape=2)[pm.Data("index", np.arange(len(y)) % 2)]
            pm.Normal("y", mean, 1, observed=pm.Data("data", y))
            return model, RAM(groups=groups)

    (model, first), (other, second) = build(np.zeros(200)), build(np.tile([1.0, 1.0, 5.0, 5.0], 10))
    *_, (point, _) = walk(first, model.initial_point(), 1, 100)
    second.sampling_state, logp = first.sampling_state, other.compile_logp()
    for _ in range(100):
        point, (draw,) = second.step(point)
        assert draw["lp"] == pytest.approx(logp(point))
    assert point["x"].min() > 1.5


def test_statistics_mean_what_they_say(whole):
    logp = pair().compile_logp()
    for point, draw in walk(whole, pair().initial_point(), 10, 60):
        assert draw["lp"] == pytest.approx(logp(point))
        assert draw["proposal_scale"] == pytest.approx(np.linalg.det(factor(whole)[0]) ** (1 / 5))


def test_a_point_moved_by_someone_else_is_evaluated_again(whole):
    (point, _), *_ = walk(whole, pair().initial_point(), 1)
    moved, (draw,) = whole.step({**point, "x": np.array([50.0, 50.0])})
    assert moved["x"][1] > 20
    assert draw["lp"] == pytest.approx(pair().compile_logp()(moved))


def test_the_vector_follows_the_models_order():
    model = pair()
    step = RAM([model["y"], model["x"]], model=model, cov=[1, 1, 1e-20, 1e-20, 1e-20], adapt="never")
    start = dict(reversed(model.initial_point().items()))
    *_, (end, _) = walk(step, start, 20)
    assert [value.name for value in step.vars] == ["x", "y_log__"]
    assert np.abs(end["y_log__"] - start["y_log__"]).max() < 1e-7 < np.abs(end["x"] - start["x"]).min()


@pytest.fixture(scope="module")
def mixed():
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Normal("b", a, 1.0)
    return model, RAM([a], model=model)


@pytest.mark.parametrize("other", [pm.NUTS, pm.Metropolis, pm.DEMetropolisZ, pm.Slice])
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.slow
@pytest.mark.contract
def test_beside_another_step(mixed, other, first):
    model, ram = mixed
    options = (
        {"S": np.ones(1), "lamb": 1.7} if other is pm.DEMetropolisZ else {}
    )  # it sizes these from the model
    steps = [ram, other([model["b"]], model=model, **options)]
    idata = sample(model, steps if first else steps[::-1], 2500, 300, chains=1, progressbar=True)
    assert_follows(idata.posterior["a"], stats.norm(), min_ess=30)
    rate = idata.sample_stats["acceptance_rate"].values.reshape(2500, -1).mean(axis=0)
    assert len(rate) == 1 + (other is pm.NUTS)
    assert rate[0 if first else -1] == pytest.approx(0.29, abs=0.1)


@pytest.mark.parametrize("order", ["assigned", "first"])
def test_discrete_variables_are_left_to_pymc(order):
    with pm.Model() as model:
        flag = pm.Bernoulli("flag", 0.3)
        pm.Normal("x", flag, 1.0)
        steps = [RAM()] if order == "assigned" else [pm.BinaryGibbsMetropolis([flag]), RAM()]
    posterior = sample(model, steps, 2000, 200, progressbar=True).posterior
    assert_mean(posterior["flag"], 0.3)
    assert_follows(posterior["x"] - posterior["flag"], stats.norm())


def test_new_data_is_never_stale():
    with pm.Model() as model:
        data = pm.Data("data", np.zeros(1))
        pm.Normal("y", pm.Flat("x"), 1.0, observed=data, shape=data.shape)
        step = RAM()
    for new in (np.full(1, 5.0), np.full(16, -3.0)):
        pm.set_data({"data": new}, model=model)
        assert_follows(positions(step, {"x": np.array(0.0)}, 1500, 200), stats.norm(new[0], len(new) ** -0.5))

    data.get_value(borrow=True)[:] = 1.0  # in place, in the middle of a chain
    point, (draw,) = step.step({"x": step._sampler.chain.state.x[0, 0]})
    assert draw["lp"] == pytest.approx(stats.norm(point["x"]).logpdf(1.0) * 16)


def test_a_resized_block_is_a_clear_error():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("means", np.zeros(2)))
        step = RAM()
        pm.set_data({"means": np.zeros(3)})
    with pytest.raises(ValueError, match=r"x had shape \(2,\).*Build a new step"):
        step.step(model.initial_point())


def test_float32_models_adapt_in_float64():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("x", 100.0, 0.1, shape=2)
        step = RAM()
        idata = sample(model, step)
    assert idata.posterior["x"].dtype == np.float32
    assert factor(step).dtype == np.float64
    assert (idata.sample_stats["n_evals"][-1] == step._sampler.share.iterations).all()  # rounding costs none
    assert_follows(idata.posterior["x"][..., 0], stats.norm(100, 0.1))


def test_tune_zero_runs_and_warns_from_workers_too(whole, caplog):
    with caplog.at_level(logging.WARNING):
        idata = sample(pair(), whole, 20, 0, cores=2)
    assert caplog.text.count("nothing was learned") == 2
    assert (idata.sample_stats["proposal_scale"] == 1).all()


def test_the_progress_bar_shows_acceptance_and_evaluations(whole):
    columns, _ = whole._progressbar_config(1)
    (update,) = whole._make_progressbar_update_functions()
    draws = [draw for _, draw in walk(whole, pair().initial_point(), 20)]
    draw, mean = draws[-1], np.mean([each["acceptance_rate"] for each in draws])
    shown = {
        c.get_table_column().header: str(c.render(SimpleNamespace(fields=update(draw)))) for c in columns
    }
    assert shown == {"Accept": f"{mean:.2f}", "Evals": str(draw["n_evals"])}


def test_two_blocks_survive_netcdf_and_zarr(blocks, tmp_path, zarr_trace):
    idata = sample(pair(), blocks, 10, 20)
    idata.to_netcdf(tmp_path / "run.nc")
    assert_same_run(idata, az.from_netcdf(tmp_path / "run.nc"))

    stored = sample(pair(), blocks, 10, 20, trace=zarr_trace)
    np.testing.assert_array_equal(stored.posterior["y"], idata.posterior["y"])
    scales = xr.concat([stored.sample_stats[f"sampler_{i}__proposal_scale"] for i in range(2)], "block")
    np.testing.assert_array_equal(scales.transpose(..., "block"), idata.sample_stats["proposal_scale"])


def test_importing_changes_nothing_in_pymc():
    check = """
import warnings, pymc as pm, pytensor
look = lambda: (list(pm.STEP_METHODS), sorted(vars(pm)), pm.sample, str(pytensor.config.mode))
before = look()
import pymc_ram
assert look() == before
"""
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.parametrize(
    ("owner", "names"),
    [
        (pm.step_methods.compound.BlockedStep, ["set_rng", "setup_chain"]),
        (pm.step_methods.compound.BlockedStep, ["stop_tuning"]),
        (pm.logprob.transforms, ["CircularTransform"]),
        (pm.sampling.parallel, ["_run_process"]),
        (pm.step_methods.compound.StepMethodState.__dataclass_fields__, ["rng"]),
    ],
)
def test_a_pymc_that_has_renamed_what_would_fail_in_silence_is_refused(owner, names, monkeypatch):
    with pm.Model():
        pm.Normal("x")
        for name in names:
            (monkeypatch.delitem if isinstance(owner, dict) else monkeypatch.delattr)(
                owner, name, raising=False
            )
        with pytest.raises(RuntimeError, match=f"lacks .*{names[0]}"):
            RAM()
