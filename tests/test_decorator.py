"""`black_box`, without its cache."""

import logging
import os
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, messages, sample, walk
from processes import unforked
from scipy import stats

from pymc_ram import RAM, TemperedRAM, black_box, sample_on, sample_until

pytestmark = pytest.mark.filterwarnings("error:Numba will use object mode")


class NoSolution(Exception):
    pass


def test_with_plain_numbers_it_is_the_plain_function():
    @black_box(shape=3, catch=NoSolution)
    def solve(rate, scale=2):
        """Its own words."""
        if rate < 0:
            raise NoSolution
        return [rate, scale]

    assert (solve(1, scale="any"), solve.__name__, solve.__doc__) == ([1, "any"], "solve", "Its own words.")
    with pytest.raises(NoSolution):
        solve(-1)


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_it_gets_copies_of_any_arguments_and_may_return_several_outputs(mode):
    seen, grid, settings = [], np.arange(3.0), {"steps": [4]}

    @black_box([(), 3, (None, 2)])
    def solve(rate, pair, grid, *, count, settings, method="euler"):
        seen.append((type(rate), type(count), pair.tolist(), grid.tolist(), settings["steps"].pop(), method))
        pair += 1
        grid *= rate
        return 1, list(grid), np.tile(pair, (count, 1))

    rate, count, vector = pt.dscalar(), pt.lscalar(), pt.dvector()
    outputs = solve(rate, [vector[0], 5.0], grid, settings=settings, count=count, method="rk4")
    grid[:], function = -1, pytensor.function([rate, count, vector], outputs, mode=mode)
    for _ in range(2):
        assert [v.tolist() for v in function(2.0, 1, np.ones(1))] == [1.0, [0, 2, 4], [[2, 6]]]
    assert seen == [(float, int, [1, 5], [0, 1, 2], 4, "rk4")] * 2


@pytest.mark.parametrize(
    ("shape", "result", "complaint"),
    [
        (3, [1.0, 2.0], r"\[1.0, 2.0\], of shape \(2,\), but its `shape` is \(3,\)"),
        ((), np.ones(1), r"of shape \(1,\)"),
        ((), None, "None, which is not"),
        ((), "1.5", "'1.5', which is not"),
        ((), 1j, "1j, which is not"),
        (2, [1.0, [2.0]], "which is not"),
        ([(), ()], 1.0, "declares 2 outputs"),
    ],
)
def test_a_wrong_result_names_the_function_and_its_arguments(shape, result, complaint):
    @black_box(shape, catch=Exception)
    def solve(rate, start):
        return result

    x = pt.dscalar()
    with pytest.raises(TypeError, match=rf"solve\(0.25, start=7\) returned .*{complaint}"):
        pytensor.function([x], solve(x, start=7), mode="FAST_COMPILE")(0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"shape": -1}, {"shape": 2.5}, {"shape": []}, {"shape": None}, {"shape": "3"},
        {"catch": KeyboardInterrupt}, {"catch": ValueError()}, {"shape": (None,), "catch": ValueError},
        {"cache": True}, {"cache": "no/such/folder/calls.db"}, {"cache": "."},
        {"timeout": 0}, {"timeout": np.nan}, {"timeout": "1s"}, {"timeout": True}, {"isolate": "yes"},
    ],
)  # fmt: skip
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(ValueError, match=f"`{list(options)[-1]}`"):
        black_box(**options)


def test_bad_calls_are_refused_at_once():
    solve, x = black_box(lambda rate: rate), pt.dscalar()
    with pytest.raises(TypeError, match="cannot take these arguments"):
        solve(x, x)
    with pytest.raises(TypeError, match="arguments of their own"):
        solve([{"rate": x}])
    with pytest.raises(TypeError, match=r"step=RAM\(\)"):
        pt.grad(solve(x), x)


def truncated(swallow=False, **options):
    """A standard normal, with no solution above 1."""

    @black_box(**options)
    def my_solver(x):
        if x > 1:
            raise NoSolution(f"too stiff at {x:.0f}")
        return x

    with pm.Model() as model:
        out = my_solver(pm.Normal("x", 0, 2**0.5))
        pm.Normal("y", pt.switch(pt.isnan(out), 0, out) if swallow else out, 2**0.5, observed=0.0)
    return model


@pytest.mark.parametrize("options", [{}, {"emulate": False}, {"compile_kwargs": {"mode": "FAST_COMPILE"}}])
@pytest.mark.filterwarnings("ignore:.*through Python")
@pytest.mark.slow
def test_a_caught_failure_is_rejected_counted_and_told_once(options):
    step = RAM(model=truncated(swallow=True, catch=(KeyError, NoSolution)), **options)
    run = list(walk(step, {"x": np.zeros(())}, 1500, 300))
    assert_follows([[point["x"] for point, _ in run[300:]]], stats.truncnorm(-np.inf, 1))
    assert sum(statistics["n_invalid"] for _, statistics in run[300:]) > 0
    (message,) = messages(run)
    assert "%). At the first, my_solver raised NoSolution: too stiff" in message


def test_any_other_exception_comes_through():
    model = truncated(catch=KeyError)
    with pytest.raises(NoSolution, match="add it to `catch`") as caught:
        sample(model, RAM(model=model))
    assert "my_solver" in "".join(traceback.format_tb(caught.tb))


@pytest.mark.slow
@pytest.mark.contract
def test_pymcs_own_steps_and_predictive_sampling(caplog):
    with truncated(catch=NoSolution) as model, caplog.at_level(logging.WARNING):
        idata = sample(model, pm.DEMetropolisZ(), 4000)
        assert_follows(idata.posterior["x"], stats.truncnorm(-np.inf, 1))
        prior = pm.sample_prior_predictive(200, random_seed=SEED)
        predicted = pm.sample_posterior_predictive(idata, random_seed=SEED, progressbar=False)
    assert caplog.text.count("pm.Slice") == caplog.text.count("leaves those draws out") == 1
    np.testing.assert_array_equal(np.isnan(prior.prior_predictive["y"]), prior.prior["x"] > 1)
    assert_follows(predicted.posterior_predictive["y"] - idata.posterior["x"], stats.norm(0, 2**0.5))


def recorded(log):
    """Calls are counted in a file, which every process can reach."""

    @black_box(2)
    def solve(rate, start):
        with open(log, "ab") as file:
            file.write(b".")
        return [start * rate, start + rate]

    with pm.Model() as model:
        rate, start = pm.LogNormal("rate"), pm.Uniform("start", 0, 3)
        pm.Normal("y", pm.Deterministic("path", solve(rate / 3, start=start)), 0.3, observed=[1.0, 2.0])
    return model


@pytest.mark.parametrize(
    ("make_step", "options"),
    [
        (RAM, {}),
        (lambda: RAM(emulate=False), {"cores": 2, "mp_ctx": "forkserver"}),
        (lambda: RAM(blocked=False), {"cores": 2}),
        (lambda: TemperedRAM(levels=2, steps_per_draw=2), {}),
    ],
)
@pytest.mark.slow
@pytest.mark.contract
def test_a_deterministic_costs_no_second_call(make_step, options, tmp_path):
    if "mp_ctx" in options:
        unforked()
    with recorded(log := tmp_path / "calls") as model:
        idata = sample(model, make_step(), 100, 100, discard_tuned_samples=False, **options)
    own = sum(int(idata[group]["n_evals"].sum()) for group in ("sample_stats", "warmup_sample_stats"))
    assert own <= os.path.getsize(log) <= own + 10  # PyMC tries the starting points
    rate, start = idata.posterior["rate"] / 3, idata.posterior["start"]
    np.testing.assert_allclose(
        idata.posterior["path"], np.stack([start * rate, start + rate], -1), rtol=1e-12
    )


def test_it_reaches_an_executor(tmp_path):
    with ThreadPoolExecutor(2) as executor:
        options = {"draws": 100, "tune": 100, "chains": 2, "random_seed": SEED, "progressbar": False}
        idata = sample_on(executor, model=recorded(log := tmp_path / "calls"), **options)
    assert os.path.getsize(log) <= idata.sample_stats["total_evals"][:, -1].sum() + 10
    np.testing.assert_allclose(
        idata.posterior["path"][..., 1], idata.posterior["start"] + idata.posterior["rate"] / 3
    )


@pytest.mark.parametrize("isolate", [False, True])
def test_a_fixed_array_keeps_its_order_in_memory(isolate):
    solve = black_box(4, isolate=isolate)(lambda x, matrix: x * matrix.ravel(order="K"))
    output = solve(x := pt.dscalar(), np.asfortranarray([[1.0, 2.0], [3.0, 4.0]]))
    np.testing.assert_array_equal(output.eval({x: 1.0}, mode="FAST_COMPILE"), [1, 3, 2, 4])


def test_a_forecast_never_gets_an_output_of_the_fit():
    """The run records no Deterministic, so nobody takes the outputs that the step hands over."""
    rain = [1.0]
    solve = black_box()(lambda x: rain[0] * x)
    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("flow", solve(pm.Normal("x"))), observed=1.0)
        *_, (last, _) = walk(RAM(emulate=False), model.initial_point(), 5)
    rain[0] = 100.0
    assert solve(x := pt.dscalar()).eval({x: last["x"]}, mode="FAST_COMPILE") == 100 * last["x"]


@pytest.mark.parametrize("edge", [0.1, 1.0])
def test_tempering_says_that_timeouts_fell_inside_the_posterior_only_of_the_cold_level(edge):
    @black_box(catch=TimeoutError)
    def solve(x):
        if x > edge:
            raise TimeoutError
        return x

    with pm.Model() as model:
        pm.Normal("y", solve(pm.Normal("x")), 0.05, observed=0.0)
        told = " ".join(messages(walk(TemperedRAM(), model.initial_point(), 100, 200)))
    assert "raised TimeoutError" in told
    assert ("timeouts fell inside the posterior" in told) == (edge < 1)


class Rates(NamedTuple):
    birth: float
    death: float


@dataclass(frozen=True)
class Setting:
    rates: Rates
    label: str
    levels: dict


@pytest.mark.parametrize("isolate", [False, True])
def test_it_gets_its_containers_with_numbers_in_them_and_may_return_a_dictionary(isolate, tmp_path):
    @black_box({"net": (), "levels": 2}, isolate=isolate, cache=tmp_path / "calls.db")
    def solve(setting, *, more):
        assert (type(setting), type(setting.rates), setting.label) == (Setting, Rates, "site")
        assert (type(setting.rates.birth), type(more[3])) == (float, float)
        levels = setting.levels["listed"] * setting.levels["scale"]
        return {
            "levels": levels,
            "unused": "text",
            "net": setting.rates.birth - setting.rates.death + more[3],
        }

    a, b = pt.dscalars("a", "b")
    setting = Setting(Rates(a, 0.5), "site", {"scale": 10, "listed": [a, b]})
    found = solve(setting, more={3: b})
    assert (list(found), setting.rates.birth) == (["net", "levels"], a)
    np.testing.assert_equal(
        pytensor.function([a, b], list(found.values()), mode="FAST_COMPILE")(2.0, 4.0), [5.5, [20, 40]]
    )


def test_a_cache_tells_containers_and_keys_apart(tmp_path):
    def solve(rates):
        return {"birth": rates.birth, "death": rates.death}

    a = pt.dscalar()
    for keys in (("birth", "death"), ("death", "birth")):
        box = black_box(dict.fromkeys(keys, ()), cache=tmp_path / "calls.db")(solve)
        for rates, birth in ((Rates(a, 2.0), 1), (Rates(2.0, a), 2), (Rates(3.0, a), 3)):
            assert box(rates)["birth"].eval({a: 1.0}, mode="FAST_COMPILE") == birth


@pytest.mark.parametrize(
    ("shape", "complaint"), [((), "its `shape` must be one"), ({"b": ()}, r"with the keys \['b'\]")]
)
def test_a_dictionary_that_was_not_declared_so_is_named(shape, complaint):
    found = black_box(shape)(lambda x: {"a": x})(x := pt.dscalar())
    with pytest.raises(TypeError, match=complaint):
        (found["b"] if shape else found).eval({x: 1.0}, mode="FAST_COMPILE")


@pytest.mark.slow
@pytest.mark.contract
def test_a_box_in_a_custom_logp_is_batched_counted_and_emulated():
    calls = []

    @black_box(catch=NoSolution)
    def log_likelihood(value, x):
        calls.append(x)
        return -0.5 * (value - x) ** 2

    with pm.Model(), ThreadPoolExecutor(4) as threads:
        x = pm.Normal("x")
        pm.CustomDist("y", x, logp=log_likelihood, observed=2.0)
        idata = sample_until(batch=4, executor=threads, tune=100, random_seed=SEED, progressbar=False)
        assert idata.attrs["calls"] == len(calls) < 2500
        with pytest.raises(TypeError, match="Slice would move x"):
            sample_until(pm.Slice)
    assert_follows(idata.posterior["x"], stats.norm(1, 0.5**0.5), 700)


@dataclass(eq=False)
class Reach:
    length: float
    links: dict
    rate: object = None

    @black_box
    def flow(self, rate):
        return self.length * rate


def test_objects_that_are_linked_or_keep_their_models_variables_are_no_inputs():
    reaches = [Reach(2.0, {}) for _ in range(30)]
    for reach in reaches:
        reach.links = dict(enumerate(reaches))
    a, b = pt.dscalars("a", "b")
    assert (
        black_box(lambda reach, rate: reach.length * rate)(reaches[0], a).eval({a: 3.0}, mode="FAST_COMPILE")
        == 6
    )
    study = Reach(2.0, {}, rate=b)
    assert (study.flow(3.0), study.flow(a).owner.inputs) == (6, [a])
    reaches[1].rate = b
    with pytest.raises(TypeError, match="must not refer to itself"):
        black_box(lambda reach: 0.0)(reaches[0])
