"""`sample_until`."""

import ast
import os
import re
import signal
import types
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, assert_reference, reference_model, sample
from models import Box, hierarchy, hierarchy_posterior, pair
from processes import unforked
from pymc.step_methods.compound import BlockedStep
from scipy import stats
from scipy.signal import lfilter

from pymc_ram import RAM, TemperedRAM, black_box, resume, sample_until
from pymc_ram._diagnostics import convergence, screen
from pymc_ram._diagnostics.convergence import judge
from pymc_ram._run import pool, runner, stopping
from pymc_ram._run import until as sampling


def until(model, make_step=RAM, **options):
    defaults = {"random_seed": SEED, "progressbar": False} | ({} if "executor" in options else {"cores": 1})
    return sample_until(make_step, model=model, **defaults | options)


@pytest.mark.contract
def test_it_ends_soon_after_the_goal_with_an_ordinary_result(tmp_path, capsys):
    model, built = reference_model(), []

    def slow_step():
        built.append(RAM(steps_per_draw=10, jumps=False))
        return built[-1]

    idata = until(model, slow_step, ess=2000, progressbar=True)
    assert_reference(idata)
    sizes = [
        az.ess(v.values, method=m, prob=p)
        for v in idata.posterior.values()
        for m, p in (("bulk", None), ("tail", 0.05))
    ]
    assert 2000 <= min(sizes) < 4000
    assert len(built) == 1
    assert "R-hat 1.00" in capsys.readouterr().out
    idata.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    saved = az.from_netcdf(tmp_path / "run.nc")
    assert saved.attrs["stop_reason"] == saved.posterior.attrs["stop_reason"] == "converged"
    longer = resume(saved, built, 10, model=model, cores=1, progressbar=False)
    assert longer.posterior.sizes["draw"] == idata.posterior.sizes["draw"] + 10
    assert "stop_reason" not in {*longer.attrs, *longer.posterior.attrs}


@cache
def solver_model():
    """`hook` runs in every call."""
    hook = types.SimpleNamespace(run=lambda: None)

    @black_box(2)
    def solve(x):
        hook.run()
        return [x[0], x[1] - x[0] ** 2]

    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("out", solve(pm.Flat("x", shape=2))), 1, observed=np.zeros(2))
    return model, hook


SHORT = {"ess": 300, "rhat": 1.05, "tune": 100, "chains": 2}


@cache
def plain_run():
    return until(solver_model()[0], **SHORT)


def assert_same(idata, whole):
    draws = idata.posterior.sizes["draw"]
    np.testing.assert_array_equal(idata.posterior["x"], whole.posterior["x"][:, :draws])


@pytest.fixture
def hooked():
    whole, (model, hook) = plain_run(), solver_model()
    yield model, hook, whole
    hook.run = lambda: None


@pytest.mark.slow
def test_the_draws_are_the_same_wherever_they_are_made(hooked):
    model, _, whole = hooked
    with (
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(1, unforked()) as pool,
    ):
        for options in ({"cores": 2}, {"executor": threads}, {"executor": pool}):
            idata = until(model, **SHORT, **options)
            assert idata.posterior.equals(whole.posterior)
            assert idata.sample_stats["n_evals"].equals(whole.sample_stats["n_evals"])


def test_with_no_emulator_the_draws_are_those_of_pm_sample():
    idata = until(pair(), **SHORT)
    assert_same(idata, sample(pair(), RAM(model=pair()), idata.posterior.sizes["draw"], 100))


def test_a_dead_worker_changes_nothing(hooked, tmp_path):
    model, hook, whole = hooked
    calls, parent = iter(range(10**6)), os.getpid()

    def die_once():
        if next(calls) == 100 and os.getpid() != parent and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    hook.run = die_once
    assert until(model, **SHORT, cores=2).posterior.equals(whole.posterior)
    assert (tmp_path / "died").exists()


@pytest.mark.parametrize("share", [0.02, 0.9], ids=["in tuning", "after it"])
def test_max_time_stops_at_the_next_call_and_changes_no_draw(hooked, monkeypatch, share):
    """The clock here counts calls."""
    model, hook, whole = hooked
    calls, limit = [], round(share * int(whole.sample_stats["total_evals"][:, -1].sum()))
    hook.run = lambda: calls.append(None)
    for module in (pool, runner, stopping, sampling, convergence):
        monkeypatch.setattr(module, "time", types.SimpleNamespace(time=lambda: float(len(calls))))
    with pytest.warns(UserWarning, match="`max_time`"):
        idata = until(model, **SHORT, max_time=limit)
    assert (len(calls), idata.attrs["stop_reason"]) == (limit + 1, "max_time")
    assert (idata.posterior.sizes["draw"] > 0) == (share > 0.5)
    if share > 0.5:
        assert_same(idata, whole)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_ctrl_c_or_an_exception_keeps_what_there_is(hooked, error):
    model, hook, whole = hooked
    calls = iter(range(int(whole.sample_stats["total_evals"][:, -1].sum()) - 40))

    def fail_late():
        if next(calls, None) is None:
            raise error

    hook.run = fail_late
    with (
        pytest.warns(UserWarning, match="interrupted")
        if error is KeyboardInterrupt
        else pytest.raises(error) as told
    ):
        idata = until(model, **SHORT)
    idata = idata if error is KeyboardInterrupt else told.value.idata
    assert idata.posterior.sizes["draw"] > 20
    assert_same(idata, whole)


def test_a_stop_in_tuning_tells_the_calls_the_best_point_and_how_to_go_on(hooked):
    """The chain has not moved by then: its climbs have."""
    model, hook, _ = hooked
    calls = iter(range(59))

    def interrupt():
        if next(calls, None) is None:
            raise KeyboardInterrupt

    hook.run = interrupt  # PyMC makes one call, for its trace
    with pytest.warns(
        UserWarning, match="60 calls so far.*log density of -.*far from the posterior.*`resume` goes on"
    ) as told:
        until(model, **SHORT, initvals={"x": [4.0, 3.0]})
    best = ast.literal_eval(re.search("{.*}", str(told[-1].message))[0])
    assert np.abs(best["x"]).max() < 1


def test_it_advises_resume_only_where_that_works():
    def ending(make_step):
        with pytest.warns(UserWarning, match="`max_draws`") as told:
            until(pair(), make_step, max_draws=20, tune=50, chains=1)
        return str(told[-1].message)

    assert "`resume` can extend it" in ending(RAM)
    assert "resume" not in ending(
        lambda: [RAM([pair()["x"]]), pm.Metropolis([pair()["y"]], mode="FAST_COMPILE")]
    )


@pytest.mark.parametrize("emulate", ["auto", False])
@pytest.mark.slow
def test_a_run_that_converges_at_once_still_tells_of_a_second_mode(emulate, caplog):
    box = Box(lambda x: np.array([10 * (x[0] ** 2 - 4)]), output=pt.dvector)
    with pm.Model() as model:
        x = pm.Normal("x", 0, 2, shape=1)
        pm.Normal("y", box(x) if emulate else 10 * (x**2 - 4), 1, observed=np.zeros(1))
        step = RAM(emulate=emulate, jumps=False)
    idata = until(model, lambda: step, ess=20, rhat=1.2, tune=100, chains=1, initvals={"x": [-1.5]})
    assert (idata.attrs["stop_reason"], idata.posterior.sizes["draw"]) == ("converged", 100)
    assert "what may be another mode" in caplog.text


@pytest.mark.slow
def test_it_draws_on_while_it_suspects_a_neck(caplog):
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    idata = until(model, lambda: RAM(jumps=False), ess=1, rhat=9, tune=300, chains=4)
    assert idata.posterior.sizes["draw"] >= 200
    assert "narrows to a neck" in caplog.text


class LikeDasks(ThreadPoolExecutor):
    """Its futures never say that they are running, so they can always be cancelled."""

    def submit(self, *job):
        outer = Future()
        super().submit(*job).add_done_callback(
            lambda inner: outer.cancelled() or outer.set_result(inner.result())
        )
        return outer


def test_work_that_is_under_way_at_max_time_is_kept(hooked, monkeypatch):
    model, hook, _ = hooked
    calls = []
    hook.run = lambda: calls.append(None)
    for module in (pool, runner, stopping, sampling):
        monkeypatch.setattr(module, "time", types.SimpleNamespace(time=lambda: float(len(calls))))
    with LikeDasks(2) as executor, pytest.warns(UserWarning, match="`max_time`") as told:
        until(model, **SHORT, max_time=60, executor=executor)
    assert f"made {len(calls)} calls" in str(told[-1].message)


@pytest.mark.parametrize(("chains", "draws"), [(1, 21), (1, 300), (2, 57), (4, 20), (4, 150)])
@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.6, 0.99])
@pytest.mark.parametrize("is_discrete", [False, True])
def test_the_screen_has_arvizs_figures(chains, draws, correlation, is_discrete):
    """On fixed series: about one in a thousand has a sum of exactly 0, where rounding ends Geyer's series."""
    noise = np.random.default_rng(4).standard_t(3, (3, chains, draws))
    values = lfilter([1], [1, -correlation], noise)
    values = values.round() if is_discrete else values
    with np.errstate(all="ignore"):
        sizes, ratios = screen.figures(values)
    np.testing.assert_allclose(sizes, list(map(convergence._ess, values)), rtol=0.02)
    np.testing.assert_allclose(ratios, list(map(convergence._rhat, values)), rtol=1e-6)


def test_one_slow_element_in_thousands_is_found_by_few_calls_of_arviz_or_else_the_time_is_kept(monkeypatch):
    draws = {"x": np.random.default_rng(SEED).normal(size=(4, 100, 2000, 2))}
    draws["x"][..., 1900, 1] = draws["x"][..., 1900, 1].cumsum(axis=1)
    monkeypatch.setattr(az, "rhat", counted := mock.Mock(wraps=az.rhat))
    found = judge(draws, draws)
    assert found.ess.label == found.rhat.label == "x[1900, 1]"
    assert (found.is_whole, counted.call_count) == (True, 3)
    assert not judge(draws, draws, deadline=0).is_whole


def test_at_max_draws_it_names_the_variable():
    with pytest.warns(UserWarning, match=r"`max_draws`.*[xy]\[\d\] has an ESS of"):
        idata = until(pair(), ess=5000, max_draws=300, chains=1)
    assert (idata.posterior.sizes["draw"], idata.attrs["stop_reason"]) == (300, "max_draws")


def test_chains_in_different_modes_stop_early_and_tempering_joins_them():
    with pm.Model() as model:
        pm.Normal("y", abs(pm.Normal("x", 0, 3)), 0.1, observed=2.0)
    options = {"chains": 2, "initvals": [{"x": -2.0}, {"x": 2.0}]}
    with pytest.warns(UserWarning, match="different modes of x.*TemperedRAM"):
        idata = until(model, lambda: RAM(steps_per_draw=5, jumps=False), **options)
    assert (idata.attrs["stop_reason"], idata.posterior.sizes["draw"] < 1000) == ("modes", True)
    tempered = until(model, TemperedRAM, **options)
    assert abs((tempered.posterior["x"] > 0).mean() - 0.5) < 5 * 0.5 / 1000**0.5


@pytest.mark.slow
@pytest.mark.contract
def test_nuts_and_a_discrete_step_go_on_beside_ours():
    model = hierarchy(discrete=True)
    idata = until(
        model,
        lambda: [RAM([model["theta"]], groups="subject")],
        ess=200,
        rhat=1.03,
        tune=150,
        chains=2,
        cores=1,
    )
    means, deviations, _ = hierarchy_posterior(discrete=True)
    assert abs(idata.posterior["mu"].mean() - means[0]) < 5 * deviations[0] / 200**0.5
    assert (idata.sample_stats["step_size"].std("draw") < 1e-12).all()


@pytest.mark.slow
def test_a_simulator_gives_the_same_exact_draws_on_any_cores():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Simulator(
            "y", lambda rng, x, size: rng.normal(x, 1.0, size), x, epsilon=0.5, observed=np.array([2.0])
        )
    one, two = (until(model, ess=250, rhat=1.05, tune=100, chains=2, cores=cores) for cores in (1, 2))
    assert one.posterior.equals(two.posterior)
    assert_follows(one.posterior["x"], stats.norm(2 / 2.25, (1.25 / 2.25) ** 0.5), 100)


class Homemade(BlockedStep):
    def __init__(self, vars):
        self.vars = vars

    def step(self, point):
        return point, [{}]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        *(({name: value}, f"`{name}`") for name, value in [
            ("ess", 0), ("ess", np.nan), ("rhat", 1), ("max_draws", 0), ("max_time", 0), ("max_time", "1h"),
            ("tune", -1), ("chains", 0), ("cores", 0), ("executor", 4), ("initvals", [{}]),
            ("initvals", {"z": 1}), ("make_step", None), ("make_step", lambda: None),
        ]),
        ({"make_step": lambda: Homemade(pm.modelcontext(None).value_vars)}, "cannot continue Homemade"),
        ({"make_step": pm.DEMetropolis}, "cannot continue DEMetropolis"),
    ],
)  # fmt: skip
def test_bad_arguments_are_refused_before_any_call(hooked, options, complaint):
    model, hook, _ = hooked
    hook.run = lambda: pytest.fail("the solver was called")
    with pytest.raises((ValueError, TypeError), match=complaint):
        until(model, **options)


def test_a_constant_element_is_no_obstacle_but_a_stuck_variable_is():
    draws = np.random.default_rng(SEED).normal(size=(2, 500, 2)) * [1, 0]
    assert judge({"matrix": draws, "flag": np.ones((2, 500), int)}, {"packed": draws[..., 0]}).ess.value > 500
    assert judge({"x": draws}, {"x": draws}).ess == (0, "x[1]")


@pytest.mark.contract
def test_a_flag_that_never_changes_is_told():
    with pm.Model() as model:
        pm.Normal("y", 20 * pm.Bernoulli("flag", 0.5) + pm.Normal("x"), observed=20.0)
    with pytest.warns(UserWarning, match="could not judge flag"):
        until(model, ess=100, rhat=1.1, tune=100, chains=2)


@pytest.mark.contract
def test_slice_is_refused_where_it_would_accept_failures():
    with pm.Model() as model:
        solve = black_box(catch=ValueError)(lambda a: a)
        pm.Normal("y", solve(pm.Normal("a")) + pm.Normal("b"), observed=0.0)
    with pytest.raises(TypeError, match="Slice would move a"):
        until(model, lambda: RAM([model["b"]]))


@pytest.mark.parametrize("target", ["a worker", "the caller"])
@pytest.mark.slow
def test_a_real_ctrl_c_ends_a_pool_and_keeps_the_draws(hooked, tmp_path, target):
    model, hook, whole = hooked
    parent, limit = os.getpid(), int(whole.sample_stats["total_evals"][:, -1].sum()) - 60

    def interrupt_once():
        with open(tmp_path / "calls", "ab", buffering=0) as log:
            log.write(b".")
            if log.tell() == limit and os.getpid() != parent:
                os.kill(parent if target == "the caller" else os.getpid(), signal.SIGINT)

    hook.run = interrupt_once
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(UserWarning, match="interrupted"):
        idata = until(model, **SHORT | {"ess": 10**6}, cores=2)
    assert idata.posterior.sizes["draw"] > 20
