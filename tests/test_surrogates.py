"""One suite for the `Surrogate` protocol, which each regressor must pass."""

import pickle
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import SEED
from hypothesis import given, settings
from hypothesis import strategies as st
from models import Box

from pymc_ram import RAM
from pymc_ram._adaptation.annealing.emulated_population import EmulatedPopulation
from pymc_ram._adaptation.modes.population import next_power
from pymc_ram._adaptation.modes.search import Survey
from pymc_ram._algebra import algebra
from pymc_ram._model.oracle import Best, BlockOracle
from pymc_ram._results import codec, stored_emulator
from pymc_ram._surrogate.accuracy import Exploration, HeldOut
from pymc_ram._surrogate.emulator import Emulator
from pymc_ram._surrogate.network.regressor import NetworkRegressor
from pymc_ram._surrogate.protocol import Focus
from pymc_ram._surrogate.radial.regressor import RadialRegressor

REGRESSORS = pytest.mark.parametrize("kind", [RadialRegressor, NetworkRegressor])
TIMES = np.linspace(0.1, 2, 9)


def decays(x):
    return np.exp(x[0] / 4 - np.exp(x[1] / 3) * TIMES) + np.exp(-x[2] / 5) * TIMES**2


def predictions():
    x, noise = pm.Normal("x", shape=3), pm.LogNormal("noise", -1, 0.1)
    pm.StudentT("y", 9, mu=Box(decays, output=pt.dvector)(x), sigma=noise, observed=decays(np.zeros(3)))


def bounded():
    x, noise = pm.Uniform("x", -2, 2, shape=3), pm.LogNormal("noise", -1, 0.1)
    pm.Normal("y", Box(decays, output=pt.dvector)(x), noise, observed=decays(np.zeros(3)))


def failing():
    box = Box(lambda x: decays(x) if x[0] < 0.7 else np.full(9, np.nan), output=pt.dvector)
    pm.Normal("y", box(pm.Normal("x", shape=3)), 0.4, observed=decays(np.zeros(3)))


def one_box_twice():
    x, box = pm.Normal("x", shape=3), Box(decays, output=pt.dvector)
    pm.Normal("y", box(x) - 2 * box(x[::-1] / 2), 0.5, observed=-decays(np.zeros(3)))


def likelihood():
    def loglike(v):
        return -0.5 * np.sum(((decays(v) - decays(0 * v)) / v[3]) ** 2) - 9 * np.log(v[3])

    pm.Potential("y", Box(loglike)(pt.concatenate([pm.Normal("x", shape=3), pm.LogNormal("noise", shape=1)])))


def in_a_loop():
    box, x = Box(np.sum), pm.Normal("x", shape=3)
    total = pytensor.scan(
        lambda v, z: box(pt.stack([v, z])), x, pt.zeros((), "float64"), return_updates=False
    )
    pm.Normal("y", total[-1], observed=0.0)


class Fitted:
    def __init__(self, kind, define, seed):
        with pm.Model() as model:
            define()
            block = RAM()._block
        self.chain = block.chain_aside(model.initial_point())
        self.chain.connect(block.density, rng := np.random.default_rng([SEED, seed]))
        self.oracle = oracle = BlockOracle(self.chain, Best())
        survey, d = Survey.at(oracle, self.chain.state.x[0]), block.layout.d
        widths = np.r_[np.ones(3), np.full(d - 3, 0.1)]
        calls = oracle.evaluate(survey.start.x + widths * rng.standard_normal((500, d)))
        self.test, self.focus = calls[400:], Focus(1.0, np.median([call.lp for call in calls]), 30.0)
        self.regressor, self.first = kind(oracle, survey.dependencies), block.plan.first_kernel(self.chain)
        with algebra():
            self.regressor.fit(calls[:400], self.focus)
        self.surrogate, self.x = self.regressor.surrogate, np.array([call.x for call in self.test])

    def population(self, surrogate=None):
        population = EmulatedPopulation(self.oracle, self.first, self.x, 1.0)
        population.use(Emulator((surrogate or self.surrogate,), self.oracle.script, self.oracle.noise_scale))
        return population


fitted = cache(Fitted)


@REGRESSORS
def test_it_predicts_calls_that_it_has_not_seen(kind):
    fit = fitted(kind, predictions, 0)
    true = np.array([call.outputs for call in fit.test])
    errors = fit.surrogate.predict(fit.x, np.zeros((100, 0))) - true
    assert fit.surrogate.size == 9
    assert np.median(np.abs(errors) / true.std(axis=0)) < 0.02


@pytest.mark.slow
def test_a_network_knows_that_a_bounded_input_stops_mattering_at_its_bound():
    """The calls reach to log odds of about 3, and these points lie at 4 and 5."""
    fit = fitted(NetworkRegressor, bounded, 0)
    x = np.c_[np.r_[4 * np.eye(3), -5 * np.eye(3)], np.full(6, -1.0)]
    true, usual = (np.array([call.outputs for call in calls]) for calls in (fit.oracle.evaluate(x), fit.test))
    assert np.abs((fit.surrogate.predict(x, np.zeros((6, 0))) - true) / usual.std(axis=0)).mean() < 0.05


@REGRESSORS
@pytest.mark.parametrize("define", [predictions, pytest.param(likelihood, marks=pytest.mark.slow)])
def test_its_compiled_form_agrees_among_the_calls_and_falls_away_beyond(kind, define):
    fit = fitted(kind, define, 0)
    x = np.vstack([fit.x / 2, fit.x[0] + [40, 0, 0, 0]])
    compiled = fit.population().log_densities(x, 1.0)
    gaps = compiled - fit.oracle.replay(x, fit.surrogate.predict(x, np.zeros((len(x), 0))))
    assert np.median(np.abs(gaps)) < 1e-3
    assert gaps[-1] < -10


@REGRESSORS
def test_it_comes_back_from_a_saved_run_and_from_a_pickle(kind):
    fit = fitted(kind, predictions, 0)
    report = type("Report", (), {"validation": None, "memory": None})
    vector = codec.encode(stored_emulator.annex_of(Emulator((fit.surrogate,), ()), 1, fit.first, report))
    assert not np.isnan(vector).any()  # which joining two runs would take for padding
    (saved,) = stored_emulator.emulator_of(codec.decode(vector), fit.oracle, fit.x[0]).parts
    before = fit.population().log_densities(fit.x, 1.0)
    for copy in (saved, pickle.loads(pickle.dumps(fit.surrogate))):
        np.testing.assert_array_equal(fit.population(copy).log_densities(fit.x, 1.0), before)


@REGRESSORS
@pytest.mark.slow
def test_a_seed_fixes_the_fit(kind):
    arrays = (
        each.surrogate.to_arrays() for each in (fitted(kind, predictions, 0), Fitted(kind, predictions, 0))
    )
    np.testing.assert_equal(*arrays)


@REGRESSORS
@pytest.mark.slow
def test_it_is_low_where_the_solver_fails(kind):
    fit = fitted(kind, failing, 0)
    works, fails = fit.population().log_densities(np.array([[-1.6, 0, 0], [1.6, 0, 0]]), 1.0)
    assert fails < works - 2


@REGRESSORS
def test_it_judges_itself_and_asks_for_about_as_many_calls_as_it_may(kind):
    fit = fitted(kind, predictions, 0)
    lp = fit.population().log_densities(fit.x, 1.0)
    errors, explored = np.array([call.lp for call in fit.test]) - lp, Exploration(fit.x, lp, lp)
    with algebra():
        assessment = fit.regressor.assess(explored, fit.focus, HeldOut(errors, explored.masses))
        design = fit.regressor.design(explored, fit.focus, 40, is_last=False)
    assert assessment.error < 0.3
    assert assessment.acceptance > 0.85
    assert 35 <= len(set(design.picks)) + len(design.beyond) <= 45


@pytest.mark.parametrize(
    "define",
    [
        predictions,
        *(pytest.param(f, marks=pytest.mark.slow) for f in (bounded, failing, one_box_twice, likelihood)),
    ],
)
@pytest.mark.contract
def test_the_force_on_a_network_is_the_gradient_of_its_tempered_density(define):
    fit = fitted(NetworkRegressor, define, 0)
    population, x = fit.population(), 2.5 * fit.x[:20]
    x[:, 3:] /= 2.5
    tempering = 0.6, 0.8, np.median(population.log_densities(x, 1.0) - population.log_densities(x, 0.0))
    assert population.has_force
    steps = 0.003 * np.eye(x.shape[1])
    up, down = (
        np.array([population.log_densities(x + s, *tempering) for s in side]).T for side in (steps, -steps)
    )
    force = population._rows(population._connected(*tempering).density.force(), x)
    np.testing.assert_allclose(force, (up - down) / 0.006, rtol=0.02, atol=0.02)


def test_a_population_moves_where_its_log_densities_are_too_large_to_differ():
    population = fitted(RadialRegressor, predictions, 0).population()
    population.points[:] = population.points[0] + [1e12, 0, 0, 0]
    population.move()
    assert np.isfinite(population.points).all()


@pytest.mark.slow
def test_there_is_no_force_without_a_gradient():
    assert not fitted(RadialRegressor, predictions, 0).population().has_force
    assert not fitted(NetworkRegressor, in_a_loop, 0).population().has_force


@given(st.integers(0, 2**32), st.floats(-3, 200), st.floats(0, 0.99))
@settings(max_examples=40, deadline=None, derandomize=True)
def test_the_power_rises_until_half_of_the_points_count(seed, decades, power):
    likelihoods = np.r_[-np.inf, -(10.0**decades) * np.random.default_rng(seed).chisquare(3, 200)]
    new, weights = next_power(likelihoods, power)
    assert power <= new <= 1
    assert weights[0] == 0
    assert 1 / (weights @ weights) >= 100
    assert new == 1 or 1 / (weights @ weights) < 101
