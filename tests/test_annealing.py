"""Annealed training searches the whole prior, learns many inputs, and mends the tails that it lacks."""

import logging
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from counted import counted, ridge, until
from harness import SEED, TAILS, assert_follows, assert_mean, sample, stored, walk
from models import Box
from scipy import stats

from pymc_ram import RAM, black_box, evidence, resume, sample_until
from pymc_ram._adaptation.annealing import course
from pymc_ram._adaptation.emulating import EmulatingTuner
from pymc_ram._adaptation.modes import search
from pymc_ram._adaptation.modes.climb import Climb
from pymc_ram._adaptation.modes.peaks import PeakSearch
from pymc_ram._adaptation.modes.prior import Prior
from pymc_ram._graphs import is_mixture
from pymc_ram._model.oracle import Best, BlockOracle, CompiledOracle
from pymc_ram._process import slow_calls
from pymc_ram._results.stored_emulator import KINDS
from pymc_ram._surrogate.network.regressor import NetworkRegressor
from pymc_ram._surrogate.network.surrogate import NetworkSurrogate

QUIET = {"cores": 1, "progressbar": False, "random_seed": SEED}
DAYS = np.arange(101.0)


def kind_of(idata):
    return KINDS[stored(idata).annexes["emulator"].content["parts"][0]["kind"]]


# The prior, and its search


def test_draws_follow_the_prior_whatever_the_start_and_the_units():
    with pm.Model() as model:
        pm.Normal("tiny", 3e-7, 1e-8, initval=0.0)
        pm.Gamma("skewed", 0.7, 5)
        pm.Uniform("bounded", -2, 9, default_transform=None)
        pm.Normal("child", pm.Normal("parent", 0, 0.8), 0.6)
        block = RAM()._block
    chain = block.chain_aside(model.initial_point())
    oracle = CompiledOracle(chain, Best())
    x = Prior(oracle, oracle.begin(chain.state.x[0])).draws(np.random.default_rng(SEED), 3000)[None, 750:]
    assert_follows(x[..., 0], stats.norm(3e-7, 1e-8), label="tiny")
    assert_follows(np.exp(x[..., 1]), stats.gamma(0.7, scale=0.2), label="skewed")
    assert_follows(x[..., 2], stats.uniform(-2, 11), label="bounded")
    assert_follows(x[..., 4], stats.norm(), label="child")


def pulse(time, height):
    return height * np.exp(-(((DAYS - time) / 3) ** 2) / 2)


def late_pulse():
    mean = black_box(101)(pulse)(pm.Normal("x", 0, 100), pm.HalfNormal("height", 5))
    pm.Normal("y", mean, 0.2, observed=pulse(5, 1) + pulse(80, 2))
    return 80


def cycle(period, height):
    return height * np.sin(2 * np.pi * DAYS / period)


def short_period():
    mean = black_box(101)(cycle)(pm.LogNormal("x", 3.5, 1), pm.HalfNormal("height", 2))
    pm.Normal("y", mean, 0.4, observed=cycle(45, 0.7) + cycle(5.5, 1))
    return 5.5


def line(place, height):
    return height * np.exp(-(((DAYS - place) / 0.7) ** 2) / 2)


def narrow_line():
    """Its outputs fall to exactly zero."""
    mean = black_box(101)(line)(pm.Uniform("x", 0, 100), pm.LogNormal("height"))
    pm.Normal("y", mean, 0.05, observed=line(83.3, 1))
    return 83.3


@pytest.mark.parametrize(
    "case",
    [
        late_pulse,
        *(pytest.param(f, marks=pytest.mark.slow) for f in (short_period, narrow_line)),
    ],
)
def test_every_chain_finds_a_mode_that_no_climb_from_the_start_would(case, caplog):
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc"):
        truth = case()
        idata = sample(model, RAM(), 200, 100, chains=3)
    np.testing.assert_allclose(idata.posterior["x"].mean("draw"), truth, rtol=0.01)
    assert (idata.sample_stats["total_calls"][:, -1] < 3000).all()
    assert (idata.sample_stats["emulator_share"].mean("draw") > 0.5).all()
    assert "calls across the prior" in caplog.text
    assert "more than the search could try" not in caplog.text


def test_a_climb_begins_at_a_pulse_that_has_the_right_time_and_is_far_too_high():
    """That call is the worst of all, since no pulse fits better than such a one."""
    with pm.Model() as model:
        late_pulse()
        block = RAM()._block
    chain = block.chain_aside(model.initial_point())
    survey = search.Survey.at(oracle := BlockOracle(chain, Best()), np.array([4.0, 0.0]))
    points = [[time, 0.0] for time in (-90, -40, 3, 7, 30, 55, 140, 200)]
    peaks = PeakSearch(oracle, survey, survey.start, oracle.evaluate(np.array([*points, [79, np.log(12)]])))
    peaks.finish()
    assert peaks.best.call.x[0] == pytest.approx(80, abs=0.2)


@pytest.mark.slow
def test_the_prior_is_searched_without_an_emulator_too():
    with pm.Model() as model:
        truth = late_pulse()
        idata = sample(model, RAM(emulate=False), 200, 600, chains=2)
    np.testing.assert_allclose(idata.posterior["x"].mean("draw"), truth, rtol=0.01)


@pytest.mark.slow
def test_a_compiled_model_finds_a_mode_that_needs_several_things_right_at_once():
    """Three lines of different widths. A draw of the prior almost never has all three near their places."""

    def spectrum(places, heights, lib):
        return sum(heights[i] * lib.exp(-(((DAYS - places[i]) / 2**i) ** 2) / 2) for i in range(3))

    with pm.Model() as model:
        mean = spectrum(pm.Uniform("x", 0, 100, shape=3), pm.Uniform("heights", 0, 10, shape=3), pt)
        observed = np.random.default_rng(0).normal(spectrum([88, 12, 35], [3, 2, 1.5], np), 0.2)
        pm.Normal("y", mean, pm.HalfNormal("noise", 2), observed=observed)
        idata = sample(model, RAM(), 100, 600, chains=4)
    np.testing.assert_allclose(idata.posterior["x"].mean("draw"), [[88, 12, 35]] * 4, atol=1)


@pytest.mark.slow
@pytest.mark.parametrize("emulate", [True, False])
def test_a_search_that_is_too_coarse_for_the_outputs_warns(emulate, caplog):
    with pm.Model() as model:
        mean = black_box(101)(lambda x: sum(cycle(period, 1) for period in x))(
            pm.Uniform("x", 3, 30, shape=3)
        )
        pm.Normal("y", mean, 0.3, observed=cycle(4, 1) + cycle(9, 1) + cycle(20, 1))
        sample(model, RAM(emulate=emulate), 5, 100 if emulate else 500, chains=1)
    assert "more than the search could try" in caplog.text


@pytest.mark.parametrize("how", ["fails", "raises"])
def test_a_solver_that_fails_in_most_of_the_prior(how):
    def solve(x):
        if np.abs(x - 1).max() < 4:
            return np.sinh(x - 1)
        if how == "raises":
            raise OverflowError
        return np.full(2, np.nan)

    with pm.Model() as model:
        x = pm.Uniform("x", -15, 15, shape=2)
        pm.Normal("y", black_box(2)(solve)(x), 0.01, observed=np.zeros(2))
        idata = sample(model, RAM(), 1000, 100, chains=1)
    assert idata.sample_stats["emulator_share"].mean() > 0.5
    assert_follows(idata.posterior["x"][..., 0], stats.norm(1, 0.01), 400, levels=TAILS)


@pytest.mark.parametrize("batch", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_call_that_is_far_slower_than_all_before_is_shown(batch, caplog, monkeypatch):
    """It hangs until the message has come."""
    hung = []

    def solve(x):
        if x[0] > 2 and not hung and counted()[1].calls > 10:
            hung.append(x)
            deadline = time.monotonic() + 120
            while "Its inputs are" not in caplog.text and time.monotonic() < deadline:
                time.sleep(0.01)
        return ridge(x)

    monkeypatch.setattr(slow_calls, "LEAST_SECONDS", 0.1)
    monkeypatch.setattr(slow_calls, "_LONGEST", {})
    with ThreadPoolExecutor(batch) as threads:
        until(
            solve, ess=50, rhat=1.2, chains=1, **({"batch": batch, "executor": threads} if batch > 1 else {})
        )
    assert f"Its inputs are: {hung[0]}" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("d", "narrower"), [(8, 3), (4, 10)])
def test_a_compiled_mixture_has_its_narrow_mode(d, narrower):
    with pm.Model() as model:
        x, widths = pm.Uniform("x", -12, 12, shape=d), np.array([[1.0], [1 / narrower]])
        centres = np.array([np.full(d, 2.0), np.resize([-5.0, 6.0], d)])
        pm.Potential("p", pt.logsumexp(pm.logp(pm.Normal.dist(centres, widths), x).sum(1)))
        idata = sample(model, RAM(), 600, 500)
    assert_mean(idata.posterior["x"].values[..., 0] < -2, 0.5, sd=0.5)


@pytest.mark.slow
def test_a_chain_on_a_plateau_moves_to_a_spike_that_has_all_the_mass():
    """Outside the cluster's tiny basin, the posterior is the prior. No valley parts the two."""
    y = np.random.default_rng(0).normal(3, 0.06, (20, 3))
    with pm.Model() as model:
        laws = pm.Normal.dist(pm.Normal("x", 0, 5, shape=3), 0.06), pm.Normal.dist(0, 10)
        pm.Potential("y", pt.logaddexp(*(pm.logp(law, y).sum(1) for law in laws)).sum())
        x = sample(model, RAM(), 100, 500, chains=6).posterior["x"].values
    assert (np.abs(x - 3) < 0.2).all(axis=(1, 2)).sum() >= 5


@pytest.mark.slow
@pytest.mark.parametrize("place", [0.0, 0.4])
def test_a_spike_on_a_wide_mode_gets_its_weight(place):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 1, shape=2, initval=np.array([1.0, -1.0]))
        spike = pm.logp(pm.Normal.dist(place, 0.004), x).sum() - pm.logp(pm.Normal.dist(), x).sum()
        pm.Potential("spike", pt.logaddexp(spike, 0.0))
        found = sample(model, RAM(), 1000, chains=8)
    has_both = (found.sample_stats["mode"].values > 0).any(axis=1)  # a search can miss so small a basin
    assert has_both.sum() >= 3
    assert_mean((np.abs(found.posterior["x"].values[has_both] - place) < 0.02).all(axis=2), 0.5, sd=0.5)


@pytest.mark.long
def test_a_climb_gives_up_on_a_funnel_and_calls_it_no_top():
    """The density rises without end as the scale shrinks, and the mass does not."""
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("mu"), pm.HalfNormal("tau"), shape=30)
        pm.Normal("y", x, observed=np.random.default_rng(0).normal(size=30))
    climbs, begin = [], Climb.__init__
    with mock.patch.object(
        Climb, "__init__", lambda climb, *given: climbs.append(climb) or begin(climb, *given)
    ):
        sample(model, RAM(model=model), 1, 410)
    deep = [climb for climb in climbs if climb.way[-1].call.lp > climb.best.call.lp + 100]
    assert deep
    # Rounding alone would stop a climb near 900.
    assert all(climb.way[-1].call.lp < climb.best.call.lp + 700 for climb in deep)
    assert not any(climb.end.is_top for climb in deep)


@pytest.mark.long
def test_the_neck_of_a_funnel_is_no_spike():
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=9)
        modes = sample(model, RAM(), 50, 450, chains=6).sample_stats["mode"].values
    assert (modes > 0).any(axis=1).sum() <= 1


@pytest.mark.contract
def test_a_simplex_and_a_softmax_are_no_mixtures():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Multinomial("counts", 9, pm.Dirichlet("shares", np.ones(3)), observed=[2, 3, 4])
        pm.Categorical("choice", logit_p=x, observed=1)
        assert not RAM()._block.density.is_mixture
        pm.NormalMixture("y", w=[0.5, 0.5], mu=x[:2], sigma=1.0, observed=0.0)
        assert RAM()._block.density.is_mixture


PLATEAUS = {
    "logaddexp": lambda peak: pt.logaddexp(peak, 0.0),
    "by hand": lambda peak: pt.log(0.3 * pt.exp(peak) + 0.7),
    "log1p": lambda peak: pt.log1p(pt.exp(peak)),
    "softplus": pt.softplus,
    "floor": lambda peak: pt.maximum(peak, -50.0),
    "least cost": lambda peak: -pt.minimum(-peak, 50.0),
    "clip": lambda peak: pt.clip(peak, -50.0, np.inf),
    "where": lambda peak: pt.where(peak > -50.0, peak, -50.0),
}


@pytest.mark.contract
@pytest.mark.parametrize("name", PLATEAUS)
def test_a_peak_on_a_flat_component_is_a_mixture(name):
    x = pt.vector("x")
    assert is_mixture(PLATEAUS[name](-(x**2).sum()), x)
    assert not is_mixture(PLATEAUS[name](-x.sum()), x)


def test_a_joint_prior_does_not_multiply_the_evaluations_of_a_screening():
    def evaluations(correlation):
        with pm.Model() as model:
            pm.MvNormal("x", np.zeros(10), cov=correlation + (1 - correlation) * np.eye(10))
            step = RAM()
        return sum(statistics["n_evals"] for _, statistics in walk(step, model.initial_point(), 0, 300))

    assert evaluations(0.3) < 2 * evaluations(0.0)


# Tails


@pytest.mark.slow
def test_a_kept_move_crosses_a_plateau_behind_the_core():
    """A twentieth of the mass lies where the rate no longer matters. Few draws in a row should stay there."""

    def uptake(x):
        return -x[1] * np.expm1(-np.exp(min(x[0], 50)) * np.arange(1.0, 9))

    with pm.Model():
        mean = black_box(8)(uptake)(pm.Normal("x", [0, 1], 3))
        pm.Normal("y", mean, 0.07, observed=uptake([0.4, 1]))
        runs = [sample_until(**QUIET | {"random_seed": SEED + i}) for i in range(3)]
    is_far = np.concatenate([run.posterior["x"].values[..., 0].ravel() > 2 for run in runs])
    assert is_far.sum() > 50
    assert is_far[1:][is_far[:-1]].mean() < 0.5


def test_kept_draws_that_linger_lead_to_more_training(monkeypatch):
    """Tuning sees a wall where the true posterior has a sixth of its mass."""

    def walled(x):
        return ridge(x) + [np.maximum(x[0] - 1, 0) * 3, 0]

    def unveiled(tuner, freeze=EmulatingTuner.freeze):
        tuned, solver.function = freeze(tuner), ridge
        return tuned

    def unlearned(self, *given, train_again=course.Course.train_again):
        """The calls behind the wall stand for those that training has failed to make."""
        seated = self.refined[0][1].training.seated
        seated.calls = [call for call in seated.calls if call.x[0] < 1]
        lessons.append(train_again(self, *given))

    solver, lessons = counted()[1], []
    monkeypatch.setattr(EmulatingTuner, "freeze", unveiled)
    monkeypatch.setattr(course.Course, "train_again", unlearned)
    monkeypatch.setattr("pymc_ram._steps.calls.CallAccount._repeat", lambda *_: None)
    with warnings.catch_warnings(action="error"):
        idata, calls = until(walled)
    assert lessons
    assert_follows(idata.posterior["x"][..., 0], stats.norm(), 700, levels=TAILS)
    assert idata.sample_stats["emulator_acceptance_rate"].mean() > 0.9
    assert calls == idata.attrs["calls"] == idata.sample_stats["total_calls"][:, -1].sum() + 1

    monkeypatch.setattr("pymc_ram._run.sharing._MOST_LESSONS", 0)
    with pytest.warns(UserWarning, match="lingers"):
        until(walled, max_draws=1000)


# Networks

WIDE = 34
MIXING = np.linalg.qr(np.random.default_rng(0).standard_normal((WIDE, WIDE)))[0]
WIDTHS = np.geomspace(0.05, 1, WIDE)


def bent(x):
    """It keeps volumes, so with a flat prior and at the observed zeros its outputs are standard normal."""
    z = x @ MIXING / WIDTHS
    z[..., :5] += np.sin(z[..., -5:])
    return z


@cache
def wide_model(sd=1.0):
    with pm.Model() as model:
        x = pm.Uniform("x", -8, 8, shape=WIDE, default_transform=None)
        pm.Normal("y", black_box(WIDE)(bent)(x), sd, observed=np.zeros(WIDE))
    return model, RAM(model=model)


@cache
def wide_run():
    model, step = wide_model()
    return sample_until(lambda: step, model=model, ess=300, tune=100, **QUIET)


def assert_bent(idata, min_ess, first=0, sd=1.0):
    z = bent(idata.posterior["x"].values[:, first:]) / sd
    for i in (0, 4, 17, WIDE - 1):
        assert_follows(z[..., i], stats.norm(), min_ess, f"z{i}", TAILS)
    assert_follows(np.square(z).sum(axis=-1), stats.chi2(WIDE), min_ess / 2, "radius")


@pytest.mark.long
def test_many_inputs_are_learned_by_a_network_which_a_saved_run_holds(tmp_path):
    idata, (model, step) = wide_run(), wide_model()
    assert (idata.attrs["stop_reason"], kind_of(idata)) == ("converged", NetworkSurrogate)
    assert idata.attrs["calls"] < 20_000
    assert_bent(idata, 250)

    idata.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    longer, first = (
        resume(az.from_netcdf(tmp_path / "run.nc"), step, 300, model=model, **QUIET),
        idata.posterior.sizes["draw"],
    )
    assert_bent(longer, 300, first)
    assert longer.sample_stats["emulator_acceptance_rate"][:, first:].mean() > 0.6
    found = evidence(idata, model=model, random_seed=SEED, progressbar=False)
    assert abs(found.log - np.log(WIDTHS / 16).sum()) < 5 * found.error


@pytest.mark.long
def test_a_run_with_a_network_serves_a_refit():
    def tuning_calls(idata):
        return int((idata.sample_stats["total_calls"] - idata.sample_stats["draw_calls"])[0, 0])

    model, _ = wide_model(0.8)
    idata = sample(model, RAM(model=model, emulate=wide_run()), 1000, 100, chains=1)
    assert_bent(idata, 200, sd=0.8)
    assert tuning_calls(idata) < tuning_calls(wide_run())


@pytest.fixture
def only_networks(monkeypatch):
    monkeypatch.setattr("pymc_ram._surrogate.training.REGRESSORS", [NetworkRegressor])


def test_a_bad_network_gives_exact_draws(only_networks, monkeypatch):
    """Once it is trained, each of its weights is disturbed."""

    def spoiled(tuner, freeze=EmulatingTuner.freeze):
        rng = np.random.default_rng(0)
        for layer in tuner._course.emulator.parts[0].layers:
            layer *= 1 + 0.1 * rng.standard_normal(layer.shape, np.float32)
        layer[-1, :-1] += 0.4
        return freeze(tuner)

    monkeypatch.setattr(EmulatingTuner, "freeze", spoiled)
    model, solver, _ = counted()
    solver.reset()
    idata = sample(model, RAM(model=model, steps_per_draw=3), 4000, 100, chains=1)
    assert kind_of(idata) is NetworkSurrogate
    assert 0.1 < idata.sample_stats["emulator_acceptance_rate"].mean() < 0.8
    x = idata.posterior["x"].values
    assert_follows(x[..., 0], stats.norm(), 150)
    assert_follows(x[..., 1] - np.sin(x[..., 0]), stats.norm(0, 0.25), 150)


@pytest.mark.long
def test_a_radial_fit_that_ends_poor_gives_way_to_a_network(monkeypatch):
    """No trial compares the two before that."""
    monkeypatch.setattr("pymc_ram._surrogate.training._FIRST_TRIAL", np.inf)
    monkeypatch.setattr("pymc_ram._surrogate.radial.regressor.MOST_NODES", 150)

    def waves(x):
        return np.r_[x[:6], x[6:] + 2 * np.sin(1.5 * x[:6])]

    with pm.Model() as model:
        x = pm.Uniform("x", -9, 9, shape=12, default_transform=None)
        pm.Normal("y", black_box(12)(waves)(x), 1, observed=np.zeros(12))
        idata = sample(model, RAM(), 600, 150, chains=1)
    assert kind_of(idata) is NetworkSurrogate
    assert_follows(waves(idata.posterior["x"].values.T)[8].T, stats.norm(), 150)


@pytest.mark.long
def test_a_chain_on_a_network_crosses_between_modes_of_other_shapes(only_networks):
    """Each mode is the narrower one in half of the inputs, and one is three times narrower in the last.
    An angle parts them, and its cut lies between the two.
    """

    def outputs(angle, x):
        rates = np.r_[np.resize([0.7, -0.7], 10), 0, np.log(3) / 2]
        return np.r_[6 * np.cos(angle - 3.3), x * np.exp(rates * np.tanh(9 * np.sin(angle - 3.3)))]

    with pm.Model() as model:
        inputs = (
            pm.VonMises("angle", 3.3 - np.pi, 1e-3),
            pm.Uniform("x", -4, 4, shape=12, default_transform=None),
        )
        pm.Normal("y", black_box(13)(outputs)(*inputs), 0.3, observed=np.r_[3.7, np.zeros(12)])
        idata = resume(sample(model, step := RAM(), 500, 150, chains=1), step, 500, **QUIET)
    side = np.sin(idata.posterior["angle"].values - 3.3) > 0
    assert np.count_nonzero(np.diff(side.reshape(2, -1)), axis=1).min() > 30
    assert_mean(side, 0.25, sd=0.43)


@pytest.mark.long
def test_a_network_warns_if_it_has_more_modes_than_the_climbs_could_count(only_networks, caplog):
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        x = pm.Uniform("x", -2, 2, shape=8, default_transform=None, initval=np.full(8, 0.5))
        pm.Normal("y", black_box(8)(np.square)(x), 0.1, observed=np.ones(8))
        sample_until(max_calls=8000, max_draws=100, chains=1, **QUIET)
    assert "while new ones still appeared" in caplog.text


@pytest.mark.long
def test_a_network_stops_training_where_only_the_solvers_noise_is_left(only_networks):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=2)
        rough = black_box(2)(lambda x: x + 1.2 * np.sin(1e7 * x[::-1]))
        pm.Normal("y", rough(x), 1, observed=np.zeros(2))
        idata = sample(model, RAM(), 5, 150, chains=1)
    assert idata.sample_stats["training_calls"].max() < 5000


@pytest.mark.slow
def test_a_budget_for_one_round_keeps_an_accurate_network(only_networks):
    with warnings.catch_warnings(action="ignore"):
        idata, calls = until(lambda x: x, max_calls=700, chains=1)
    assert idata.sample_stats["emulator_acceptance_rate"].mean() > 0.8
    assert idata.posterior.sizes["draw"] > 200


@pytest.mark.slow
def test_a_network_serves_a_model_that_has_no_gradient(only_networks, caplog):
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc"):
        x = pm.Normal("x", 0, 100, shape=2)
        outputs = pytensor.scan(Box(lambda v: 2 * v, pt.dscalar), x, return_updates=False)
        pm.Normal("y", outputs, observed=np.zeros(2))
        idata = sample(model, RAM(), 1000, 100, chains=1)
    assert "without a gradient" in caplog.text
    assert kind_of(idata) is NetworkSurrogate
    assert_follows(idata.posterior["x"][..., 0], stats.norm(0, 0.5), 400, levels=TAILS)


@pytest.mark.long
def test_a_network_beside_another_block(only_networks):
    with pm.Model() as model:
        centre = pm.Normal("centre")
        x = pm.Normal("x", centre, shape=2)
        pm.Normal("y", Box(lambda x: x, output=pt.dvector)(x), 1, observed=[1.0, 3.0])
        idata = sample(model, [RAM([x]), RAM([centre])], 1500, 100, chains=1)
    assert idata.sample_stats["emulator_acceptance_rate"].mean() > 0.8
    assert_follows(idata.posterior["centre"], stats.norm(1, 0.5**0.5), 300)


@pytest.mark.slow
def test_a_networks_draws_do_not_depend_on_the_cores(only_networks):
    runs = [until(ess=100, rhat=1.1, chains=2, cores=cores)[0] for cores in (1, 2)]
    assert kind_of(runs[0]) is NetworkSurrogate
    np.testing.assert_array_equal(*(run.posterior["x"] for run in runs))
