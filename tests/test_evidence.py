"""`evidence` against closed forms, and what it refuses."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from counted import Solver
from harness import SEED, Z_LIMIT, assert_mean, sample
from scipy import integrate, special, stats

from pymc_ram import RAM, _compat, black_box, evidence, sample_until
from pymc_ram._evidence.bridge import BridgeEstimator, Mean

QUIET = {"random_seed": SEED, "progressbar": False}


def assert_right(found, truth, error=0.03):
    assert found.error < error
    assert abs(found.log - truth) < Z_LIMIT * found.error, f"{found}, against {truth:.4f}"


def run_of(**draws):
    """As any sampler might return it. The draws' first axis is split into two chains."""
    values = {name: np.reshape(each, (2, -1, *np.shape(each)[1:])) for name, each in draws.items()}
    variables = {
        k: (("chain", "draw", *(f"{k}_{i}" for i in range(v.ndim - 2))), v) for k, v in values.items()
    }
    return _compat.from_groups({"posterior": xr.Dataset(variables)}, {})


def bounded():
    pm.Binomial("k", 20, pm.Beta("p", 2, 3), observed=17)
    pm.Poisson("n", pm.Gamma("rate", 3, 2), observed=4)
    pm.Normal("y", pm.Uniform("level", -1, 3), 1, observed=2.5)
    inside = np.log(np.diff(stats.norm(2.5).cdf([-1, 3]))[0] / 4)
    return stats.betabinom.logpmf(17, 20, 2, 3) + stats.nbinom.logpmf(4, 3, 2 / 3) + inside


def simplex():
    pm.Multinomial("counts", 12, pm.Dirichlet("shares", [1, 2, 0.7, 3]), observed=[5, 0, 6, 1])
    return stats.dirichlet_multinomial.logpmf([5, 0, 6, 1], [1, 2, 0.7, 3], 12)


def matrix():
    """One reading of the first variable tells only of its scale."""
    factor, _, _ = pm.LKJCholeskyCov("factor", n=3, eta=1, sd_dist=pm.LogNormal.dist(0, 0.5))
    pm.Normal("y", 0, factor[0, 0], observed=1.7)
    pm.Normal("z", pm.ZeroSumNormal("effects", shape=3)[0], 1, observed=1.0)
    scale = integrate.quad(lambda s: stats.lognorm.pdf(s, 0.5) * stats.norm.pdf(1.7, 0, s), 0, 50)[0]
    return np.log(scale) + stats.norm.logpdf(1.0, 0, (5 / 3) ** 0.5)


def correlations():
    pm.LKJCorr("matrix", n=2, eta=2.0)
    return 0.0


def circular():
    pm.VonMises("y", pm.VonMises("angle", 3.0, 1.0), 2.0, observed=-3.0)
    joint = abs(np.exp(3j) + 2 * np.exp(-3j))
    return np.log(special.i0(joint) / special.i0(1) / special.i0(2) / (2 * np.pi))


def two_modes():
    pm.Normal("y", abs(pm.Normal("x", 1, 3)), 0.2, observed=4.0)
    return np.log(stats.norm.pdf([4, -4], 1, 9.04**0.5).sum())


@pytest.mark.parametrize(
    "case",
    [
        bounded,
        *(
            pytest.param(case, marks=pytest.mark.slow)
            for case in (simplex, circular, two_modes, correlations)
        ),
        pytest.param(matrix, marks=[pytest.mark.slow, pytest.mark.contract]),
    ],
)
def test_closed_forms(case):
    """From our own statistics, and then from the draws alone."""
    with pm.Model() as model:
        truth = case()
        idata = sample(model, RAM(), tune=500)
        assert_right(found := evidence(idata, **QUIET), truth)
        assert_right(
            evidence(_compat.from_groups({"posterior": _compat.groups_of(idata)["posterior"]}, {}), **QUIET),
            truth,
        )
    assert found.calls == 0


@cache
def line():
    """Return a model of a solver, the solver, its run, and the true evidence."""
    solver = Solver().reset(lambda x: np.array([x[0], 4 * (x[1] - np.sin(x[0]))]))
    with pm.Model() as model:
        mean = black_box(2)(lambda x: solver(x))(pm.Normal("x", 0, pm.Data("width", 2.0), shape=2))
        pm.Normal("y", mean, 1, observed=pm.Data("data", np.zeros(2)))

    def given_first(u):
        return stats.norm.pdf(u, 0, 2) * stats.norm.pdf(u) * stats.norm.pdf(4 * np.sin(u), 0, 65**0.5)

    return (
        model,
        solver,
        sample(model, RAM(model=model), 500, 100),
        np.log(integrate.quad(given_first, -9, 9)[0]),
    )


def test_a_solver_is_called_little_and_counted(tmp_path):
    model, solver, idata, truth = line()
    idata.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    before = solver.calls
    assert_right(found := evidence(az.from_netcdf(tmp_path / "run.nc"), model=model, **QUIET), truth)
    assert 30 < found.calls == solver.calls - before < 250


def test_batches_give_the_same_answer():
    model, _, idata, _ = line()
    with ThreadPoolExecutor(4) as threads:
        assert evidence(idata, model=model, batch=4, executor=threads, **QUIET) == evidence(
            idata, model=model, **QUIET
        )


def test_true_calls_correct_a_bad_emulator(monkeypatch):
    model, _, idata, truth = line()

    def spoiled(self, vector):
        return lambda points: np.nan_to_num(-0.3 * ((points - 0.4) ** 2).sum(axis=1) - 5, nan=-np.inf)

    monkeypatch.setattr("pymc_ram._evidence.integrand.Integrand.emulated", spoiled)
    assert_right(found := evidence(idata, model=model, **QUIET), truth, error=0.2)
    assert found.calls <= 500


def with_a_shelf(is_there):
    """A normal density, and a shelf in its tail that is 2.6 nats higher and holds 6% of the mass."""
    solver = Solver().reset(lambda x: -x @ x / 2 + 2.6 * (is_there() and x[0] > 2.6))
    with pm.Model() as model:
        pm.Potential("fit", black_box()(lambda x: solver(x))(pm.Uniform("x", -8, 8, shape=2)))
    return model, np.log(2 * np.pi * (1 + np.expm1(2.6) * stats.norm.sf(2.6)) / 256)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run has warned")
def test_the_error_is_honest_where_the_emulator_is_too_low(monkeypatch):
    """The shelf appears only once tuning has ended."""
    monkeypatch.setattr("pymc_ram._steps.calls.CallAccount._repeat", lambda *_: None)
    step = None
    model, truth = with_a_shelf(lambda: not (step and step.tune))
    step = RAM(model=model)
    idata = sample(model, step, 3000, 100)
    scores = []
    for seed in range(8):
        found = evidence(idata, model=model, random_seed=SEED + seed, progressbar=False)
        scores.append((found.log - truth) / found.error)
        assert found.error < 0.05
    assert np.sqrt(np.mean(np.square(scores))) < 2


def test_max_calls_is_a_limit_and_its_default_grows_with_the_model():
    model, solver, idata, truth = line()
    draws, before = run_of(x=np.concatenate(idata.posterior["x"].values)), solver.calls
    assert_right(found := evidence(draws, model=model, max_calls=150, **QUIET), truth, error=0.1)
    assert 130 < found.calls == solver.calls - before <= 150
    with pytest.raises(ValueError, match="`max_calls` leaves"):
        evidence(draws, model=model, max_calls=20, **QUIET)
    with pm.Model():
        x, half = pm.Normal("x"), black_box()(lambda x, part: -(x**2) / 40)
        pm.Potential("fit", sum(half(x, part) for part in range(20)))
        found = evidence(run_of(x=np.random.default_rng(SEED).normal(0, 0.5**0.5, 2000)), **QUIET)
    assert_right(found, -np.log(2) / 2)


@pytest.mark.slow
def test_it_repeats_a_doubt_of_its_run(caplog, tmp_path):
    with pm.Model() as model:
        two_modes()
        idata = sample(model, RAM(jumps=False), initvals={"x": 4.0})
        assert "another mode" in caplog.text
        idata.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
        with pytest.warns(UserWarning, match="has warned that it may lack a mode.*far too low"):
            evidence(az.from_netcdf(tmp_path / "run.nc"), **QUIET)


@pytest.mark.parametrize("shift", [0.0, 0.1, 3.0, 30.0])
def test_an_intercept_that_bambi_has_shifted_gives_the_value_or_names_the_cause(shift):
    idata = run_of(x=np.random.default_rng(SEED).normal(size=(4000, 2)) + [shift, 0])
    idata.posterior.attrs["modeling_interface"] = "bambi"
    with pytest.raises(ValueError, match="center_predictors=False") if shift > 1 else nullcontext():
        assert_right(evidence(idata, model=standard(), **QUIET), 0.0)


def test_with_only_the_draws_it_keeps_to_500_calls():
    model, solver, idata, truth = line()
    before = solver.calls
    found = evidence(run_of(x=np.concatenate(idata.posterior["x"].values)), model=model, **QUIET)
    assert_right(found, truth, error=0.05)
    assert found.calls == solver.calls - before <= 500


@pytest.mark.slow
def test_an_approximate_run_is_corrected_if_it_is_vouched_for():
    model, _, _, truth = line()
    options = {"model": model, "exact": False, "tune": 100, "chains": 2, "cores": 1, **QUIET}
    assert_right(evidence(sample_until(max_calls=400, **options), model=model, **QUIET), truth)
    with pytest.warns(UserWarning, match="not vouched for"):
        idata = sample_until(max_calls=70, max_draws=300, **options)
    with pytest.raises(ValueError, match="approximate|no posterior"):
        evidence(idata, model=model)


@pytest.mark.parametrize(
    ("name", "value", "reason"), [("data", np.ones(2), "data of"), ("width", 3.0, "width")]
)
def test_other_data_are_refused(name, value, reason):
    model, _, idata, _ = line()
    before = model[name].get_value()
    model.set_data(name, value)
    try:
        with pytest.raises(ValueError, match=f"not the run's.*{reason}"):
            evidence(idata, model=model)
        groups = {name: _compat.groups_of(idata)[name] for name in ("posterior", "sample_stats")}
        with pytest.raises(ValueError, match="not the run's.*log density"):
            evidence(_compat.from_groups(groups, {}), model=model)
    finally:
        model.set_data(name, before)


@cache
def standard():
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    return model


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda x: {"x": x + [0, 0.5]}, r"draws of x\[1\] do not follow"),
        (lambda x: {"x": x * [0.6, 1]}, r"draws of x\[0\] do not follow"),
        (lambda x: {"x": np.sort(x, axis=0)}, r"not converged.*x\["),
        (lambda x: {"x": x[:, 0]}, "x has the shape"),
        (lambda x: {"z": x}, "no draws of x"),
    ],
)
def test_draws_that_are_not_the_posteriors_are_refused(change, reason):
    with pytest.raises(ValueError, match=reason):
        evidence(run_of(**change(np.random.default_rng(SEED).normal(size=(4000, 2)))), model=standard())


@pytest.mark.contract
@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: pm.Flat("a"), "improper"),
        (lambda: pm.HalfFlat("a"), "improper"),
        (lambda: pm.GaussianRandomWalk("a", init_dist=pm.Flat.dist(), steps=3), "improper"),
        (lambda: pm.CAR("a", np.zeros(2), 1 - np.eye(2), 0.5, 1.0), "constant"),
        (lambda: pm.Censored("a", pm.Normal.dist(), 0, None), "point mass"),
        (lambda: pm.Poisson("a", 3), "Marginalise"),
        (
            lambda: pm.Simulator("a", lambda rng, m, size: rng.normal(m, 1, size), 0.0, observed=[1.0]),
            "Simulator",
        ),
    ],
)
def test_a_model_without_an_evidence_is_refused_by_name(build, reason):
    with pm.Model():
        pm.Normal("x")
        build()
        with pytest.raises(ValueError, match=rf"\ba\b.*{reason}"):
            evidence(run_of(x=np.zeros(4)))


@pytest.mark.contract
def test_it_says_what_a_potential_and_an_ordering_do(caplog):
    with pm.Model(), caplog.at_level(logging.WARNING):
        pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
        pm.Potential("bonus", pt.constant(2.0))
        found = evidence(run_of(x=np.sort(np.random.default_rng(SEED).normal(size=(4000, 3)))), **QUIET)
    assert_right(found, 2 - np.log(6))
    assert "Potential (bonus)" in caplog.text
    assert "transform of x" in caplog.text


@pytest.mark.contract
def test_heavy_weights_are_told():
    weights = np.random.default_rng(SEED).pareto([[0.8], [8.0]], (2, 2000)) + 1
    assert [Mean.of(each).pareto_k > 0.7 for each in weights] == [True, False]


@pytest.mark.slow
def test_it_warns_where_no_proposal_is_close():
    rng = np.random.default_rng(SEED)
    with pm.Model():
        pm.Normal("y", black_box()(np.sum)(pm.Cauchy("x", 0, 1, shape=60)), 1e12, observed=0.0)
        with pytest.warns(UserWarning, match="cannot be trusted"):
            evidence(run_of(x=rng.standard_cauchy((4000, 60))), **QUIET)


def test_the_error_is_honest():
    """A poor proposal and a sticky chain, many times over. Both have their part in the error."""
    rng, law, scores = np.random.default_rng(SEED), stats.t(5, 1.0, 0.7), []
    for _ in range(300):
        draws, proposed = rng.standard_normal((2, 150)).repeat(4, axis=1), law.rvs(400, rng)
        bridge = BridgeEstimator(*(stats.norm.logpdf(x) - law.logpdf(x) for x in (proposed, draws)))
        found = bridge.estimate(Mean.of(bridge.f(stats.norm.logpdf(proposed) - law.logpdf(proposed))))
        scores.append(found.log / found.error)
    assert_mean(np.array([scores]), 0.0, min_ess=100)
    assert_mean(np.abs([scores]) < 1, 0.683, min_ess=100)


@pytest.mark.slow
def test_a_run_of_nuts_gives_the_evidence():
    with pm.Model() as model:
        truth = bounded()
        idata = sample(model, pm.NUTS(), 500, 300)
        assert_right(evidence(idata, **QUIET), truth)
