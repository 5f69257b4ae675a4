"""Likelihoods that are random estimates: `black_box(random=True)`, and the same undeclared."""

import logging
import re
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import SEED, TAILS, Z_LIMIT, assert_follows, sample
from scipy import stats

from pymc_ram import RAM, black_box, evidence, resume, sample_until
from pymc_ram._adaptation import noise

QUIET = {"random_seed": SEED, "progressbar": False}
POSTERIOR = stats.norm(0.8, 0.2**0.5)  # of each element


def estimate(x, sd, rng):
    """Of a reading of 1 with an error of 0.5. The noise varies, so the mean of the logarithm misleads."""
    sd *= 1 + 0.3 * np.tanh(x[0] - 0.8)
    return -len(x) * np.log(np.pi / 2) / 2 - 2 * ((x - 1) ** 2).sum() + sd * rng.normal() - sd**2 / 2


def declared(sd, d=2, **options):
    with pm.Model() as model:
        pm.Potential("fit", black_box(random=True, **options)(estimate)(pm.Normal("x", shape=d), sd))
    return model


def undeclared(sd, d=2):
    def own_numbers(x):
        return estimate(x, sd, np.random.default_rng([SEED, next(calls), *x.view(np.uint64)]))

    calls = iter(range(10**9))
    with pm.Model() as model:
        pm.Potential("fit", black_box()(own_numbers)(pm.Normal("x", shape=d)))
    return model


def assert_right(idata, min_ess=300):
    for i in (0, -1):
        assert_follows(idata.posterior["x"][..., i], POSTERIOR, min_ess, f"x[{i}]", TAILS)


def told_sd(text):
    return float(re.search(r"noise has an sd of about ([\d.]+\d|\d)", text)[1])


@pytest.mark.long
def test_large_noise_in_four_dimensions_is_sampled_and_measured(caplog):
    with caplog.at_level(logging.INFO):
        idata = sample_until(model=declared(1.8, 4), ess=400, cores=1, **QUIET)
    assert idata.attrs["stop_reason"] == "converged"
    assert idata.attrs["calls"] < 60_000  # a pseudo-marginal random walk takes over 300,000
    assert_right(idata)
    assert abs(told_sd(caplog.text) / 1.8 - 1) < 0.45
    assert "More particles would be cheaper" in caplog.text
    assert not [record for record in caplog.records if record.levelno > logging.INFO]


@pytest.mark.long
@pytest.mark.parametrize("build", [declared, undeclared])
def test_with_no_emulator_the_steps_do_not_collapse(build, caplog):
    with caplog.at_level(logging.INFO):
        idata = sample_until(lambda: RAM(emulate=False), model=build(1.8), ess=400, cores=1, **QUIET)
    assert idata.attrs["stop_reason"] == "converged"
    assert idata.sample_stats["proposal_scale"].min() > 0.1
    assert_right(idata)
    assert abs(told_sd(caplog.text) / 1.8 - 1) < 0.45


@pytest.mark.contract
@pytest.mark.parametrize("cores", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_undeclared_noise_gets_one_accurate_warning_for_the_run(cores, caplog):
    with undeclared(0.4) as model:
        idata = sample(model, RAM(), 600, 200, cores=cores)
    (told,) = (record.getMessage() for record in caplog.records if record.levelno > logging.INFO)
    assert re.search("two results.*the draws are exact.*random=True.*Fewer particles would be cheaper", told)
    assert not re.search("wrong|seed", told)
    assert abs(told_sd(told) / 0.4 - 1) < 0.45
    assert idata.sample_stats["emulator_share"].mean() > 0.5
    assert_right(idata)


@pytest.mark.contract
def test_a_short_saved_run_of_format_9_holds_its_emulator_and_its_noise(caplog):
    model, idata = declared(1.0), az.from_netcdf(Path(__file__).parent / "data" / "format-9-noisy.nc")
    with caplog.at_level(logging.INFO):
        longer = resume(idata, RAM(model=model), 800, model=model, cores=1, **QUIET)
    assert abs(told_sd(caplog.text) - 1) < 0.3
    assert longer.sample_stats["emulator_share"].mean() > 0.5
    assert_right(longer)


@pytest.mark.slow
@pytest.mark.parametrize("build", [declared, undeclared])
def test_an_estimate_gives_the_evidence(build):
    idata = sample_until(model=(model := build(1.0)), ess=600, chains=2, cores=1, **QUIET)
    assert_right(idata)
    found = evidence(idata, model=model, **QUIET)
    assert abs(found.log - 2 * stats.norm.logpdf(1, 0, 1.25**0.5)) < Z_LIMIT * found.error < 0.6


@pytest.mark.slow
def test_the_draws_are_the_same_on_threads_on_processes_and_from_a_cache(tmp_path):
    def run(executor=None, **options):
        model = declared(1.0, **options)
        return sample_until(model=model, ess=50, rhat=1.2, chains=2, batch=4, executor=executor, **QUIET)

    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, get_context("fork")) as processes:
        processes.submit(int).result()  # before there are threads
        runs = [run(threads), run(processes), *(run(threads, cache=tmp_path / "calls.db") for _ in range(2))]
    for other in runs[1:]:
        np.testing.assert_array_equal(other.posterior["x"], runs[0].posterior["x"])
    assert runs[-1].attrs["calls"] < 20


@pytest.mark.long
def test_steps_of_any_kind_can_share_an_estimate():
    """Each would draw it again, and so sample another law, if the point did not fix its random numbers."""
    with pm.Model() as model:
        first, second = pm.Normal("first"), pm.Normal("second")
        pm.Potential("fit", black_box(random=True)(estimate)([first, second], 1.5))
        idata = sample(
            model, [RAM([first], emulate=False), pm.Metropolis([second], tune_interval=10**9)], 5000
        )
    for name in ("first", "second"):
        assert_follows(idata.posterior[name], POSTERIOR, label=name)


def test_each_call_in_a_model_has_its_own_stream():
    """Two equal observations would otherwise get the square of one estimate, which is biased."""

    def closure():
        return black_box(random=True)(lambda x, which=0, *, rng: rng.random())

    with pm.Model() as model:
        x, one, other = pm.Normal("x"), closure(), closure()
        outputs = model.replace_rvs_by_values([one(x), one(x), one(x, which=1), other(x)])
    numbers = model.compile_fn(outputs, mode="FAST_COMPILE")
    first, rounded, moved = (np.array(numbers({"x": value})) for value in (0.3, 0.1 + 0.2, 0.3 + 1e-9))
    assert len({*first, *moved}) == 8
    np.testing.assert_array_equal(first, rounded)
    assert 0 <= one(0.3) < 1


@pytest.mark.contract
@pytest.mark.parametrize(
    "argument",
    [
        lambda: 1.0 * pm.Poisson("k", 3),
        lambda: pt.floor(pm.Normal("x")),
        lambda: pt.maximum(pm.Normal("x"), 0),
        lambda: pm.Data("fixed", 1.0),
        lambda: pm.Normal("x") * pm.Bernoulli("k", 0.5),
        lambda: 2 + pm.Normal("x") * (pm.Normal("z") > 0),
        lambda: pt.stack([0.0, pm.Normal("x")])[pm.Bernoulli("k", 0.5)],
        lambda: pm.Normal("x", shape=2) @ pm.Bernoulli("k", 0.5, shape=2),
    ],
)
def test_inputs_that_repeat_are_refused(argument):
    with pm.Model(), pytest.raises(ValueError, match="vary continuously"):
        black_box(random=True)(lambda x, rng: 0.0)(argument())


@pytest.mark.contract
@pytest.mark.parametrize(
    "argument",
    [
        lambda: pm.Normal("x") + pm.Poisson("k", 3),
        lambda: [pm.Normal("x"), pm.Poisson("k", 3)],
        lambda: pt.exp(pm.Normal("x", shape=3)[[0, 2]]).mean(),
        lambda: pm.ZeroSumNormal("x", shape=4).reshape((2, -1))[-1],
        lambda: pm.Normal("x", pm.Poisson("k", 3)),
    ],
)
def test_inputs_that_always_vary_are_taken(argument):
    with pm.Model():
        assert black_box(random=True)(lambda x, rng: 0.0)(argument()).ndim == 0


@pytest.mark.contract
def test_calls_that_could_share_their_numbers_are_refused():
    box, counts = black_box(random=True)(lambda x, y, rng: 0.0), pt.constant([3.0, 3.0])
    with pm.Model():
        x = pm.Normal("x")
        for use in (
            lambda: pytensor.map(lambda y: box(x, y), counts),
            lambda: pt.vectorize(box, "(),()->()")(x, counts),
            lambda: pm.logp(pm.CustomDist.dist(pt.dscalar(), logp=lambda y, x: box(x, y)), counts[0]),
        ):
            with pytest.raises(ValueError, match="random numbers of its own"):
                use()


@pytest.mark.slow
def test_a_small_budget_finishes_a_tuning_that_was_stopped_late():
    def stopping(x, rng):
        if next(calls) == 300:
            raise KeyboardInterrupt
        return estimate(x, 1.0, rng)

    calls = iter(range(10**9))
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        pm.Potential("fit", black_box(random=True)(stopping)(pm.Normal("x", shape=2)))
        assert not (idata := sample_until(cores=1, **QUIET)).posterior.sizes["draw"]
        idata = resume(resume(idata, RAM(), max_calls=250, cores=1, **QUIET), RAM(), cores=1, **QUIET)
    assert idata.sample_stats["emulator_share"].mean() > 0.5
    assert_right(idata)


def two_modes(x, collapses, rng):
    """The upper one has three tenths of the mass."""
    heights = np.log([0.3, 0.7]) - ((x - [[3], [-3]]) ** 2).sum(axis=1) / 0.18
    return -np.inf if rng.random() < collapses else np.logaddexp(*heights) + rng.normal(0, 0.7)


@pytest.mark.long
@pytest.mark.parametrize(("emulate", "collapses"), [("auto", 0.0), (False, 0.0), ("auto", 0.7)])
def test_noise_hides_no_mode(emulate, collapses):
    with pm.Model():
        pm.Potential("fit", black_box(random=True)(two_modes)(pm.Normal("x", 0, 4, shape=2), collapses))
        idata = sample_until(lambda: RAM(emulate=emulate), ess=400, cores=1, **QUIET)
    shrunk, x = 16 / 16.09, idata.posterior["x"].values[..., 0]
    levels = stats.norm.cdf(x[..., None], shrunk * np.array([3, -3]), 0.3 * shrunk**0.5) @ [0.3, 0.7]
    assert_follows(levels, stats.uniform(), 200)


def test_a_filter_that_collapses_at_the_start_is_tried_beside_it():
    box = black_box(random=True)(lambda x, rng: 0.0 if x and rng.random() < 0.3 else -np.inf)
    with pm.Model() as model:
        pm.Potential("fit", box(pm.Normal("x")))
    with model, pytest.warns(UserWarning, match="max_draws"):
        idata = sample_until(tune=0, max_draws=5, chains=1, cores=1, **QUIET)
    assert np.isfinite(idata.sample_stats["lp"]).all()


@pytest.mark.parametrize(("sd", "zeros"), [(1.0, 0.0), (0.0, 0.6), (0.8, 0.3)])
def test_estimates_of_zero_count_as_noise(sd, zeros):
    rng = np.random.default_rng(SEED)
    pairs = np.where(rng.random((2, 20_000)) < zeros, -np.inf, rng.normal(0, sd, (2, 20_000)))
    weights = np.exp(pairs)
    assert noise.between(*pairs) ** 2 == pytest.approx(
        np.log(np.mean(weights**2) / weights.mean() ** 2), rel=0.15
    )


def test_bad_uses_are_refused():
    with pm.Model():
        x = pm.Normal("x", shape=2)
        with pytest.raises(TypeError, match="also passed `rng`"):
            black_box(random=True)(lambda x: 0.0)(x)
        with pytest.raises(TypeError, match="Leave it out"):
            black_box(random=True)(estimate)(x, 1.0, rng=np.random.default_rng())
    with pytest.raises((TypeError, ValueError), match="`random`"):
        black_box(random="yes")
    with pytest.raises(ValueError, match="exact=False.*random"):
        sample_until(model=declared(1.0), exact=False)
