"""Subjects whose readings fit in several places, behind an emulated solver."""

import logging
from dataclasses import replace
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_mean, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.step_methods import CompoundStep
from scipy import stats

from pymc_ram import auto_blocks, black_box, resume, sample_until
from pymc_ram._kernels import population as kernels
from pymc_ram._kernels.population import Rates
from pymc_ram._model.population import placing
from pymc_ram._steps.population import life
from pymc_ram._steps.population.oracle import PopulationOracle
from pymc_ram._surrogate.member_fits import Inputs

QUIET = {"cores": 1, "progressbar": False, "random_seed": SEED}
SQUARES, NOISE = np.array([4.0, 1.0, 2.0, 3.0, 1.5]), 0.1
CENTRE, SPREAD = stats.norm(0.4, 0.8), 1.5


def squared(theta):
    if abs(theta) > 6:
        raise OverflowError
    return theta**2


@cache
def built(is_centred):
    with pm.Model() as model:
        mu = pm.Normal("mu", CENTRE.mean(), CENTRE.std())
        if is_centred:
            theta = pm.Normal("theta", mu, SPREAD, initval=SQUARES**0.5, shape=5)
        else:
            theta = pm.Deterministic("theta", mu + SPREAD * pm.Normal("offset", shape=5))
        solve = black_box(catch=OverflowError)(squared)
        pm.Normal("y", pt.stack([solve(theta[g]) for g in range(5)]), NOISE, observed=SQUARES)
        return model, auto_blocks()


def assert_signs(theta, min_ess=100):
    """By quadrature."""
    grid, mu = np.linspace(-3, 3, 3000), np.linspace(-4, 5, 400)
    prior, likelihood = (
        stats.norm.pdf(grid, mu[:, None], SPREAD),
        stats.norm.pdf(SQUARES, grid[:, None] ** 2, NOISE),
    )
    whole, positive = prior @ likelihood, prior * (grid > 0) @ likelihood
    for g, share in enumerate(np.average(positive / whole, 0, CENTRE.pdf(mu) * whole.prod(axis=1))):
        assert_mean(
            np.asarray(theta)[..., g] > 0, share, min_ess, f"subject {g}", sd=(share - share**2) ** 0.5
        )


@pytest.mark.parametrize("is_centred", [True, pytest.param(False, marks=pytest.mark.long)])
def test_each_subjects_modes_get_their_weights_and_a_saved_run_keeps_them(is_centred, tmp_path):
    """In the non-centred form, the peaks move with the population's mean by many times their widths."""
    model, steps = built(is_centred)
    idata = sample_until(lambda: steps, model=model, ess=400, chains=2, tune=300, **QUIET)
    assert idata.attrs["stop_reason"] == "converged"
    assert idata.attrs["calls"] / 5 < 4000
    assert_signs(idata.posterior["theta"])
    idata.to_netcdf(tmp_path / "run.nc")
    longer = resume(az.from_netcdf(tmp_path / "run.nc"), steps, 200, model=model, **QUIET)
    assert_signs(longer.posterior["theta"][:, -200:])


def draws_with_a_mode_missing(monkeypatch, draws=1200):
    """The first subject's emulator is told of positive effects alone."""

    def one_sided(self, fits, wanted, x, y):
        if len(wanted) != len(x) or (wanted != x).any():  # and so not in the search
            wanted, x = (
                np.where(self.population.inputs.owner == 0, np.abs(each), each) for each in (wanted, x)
            )
        return fit(self, fits, wanted, x, y)

    fit = PopulationOracle.fit
    monkeypatch.setattr(PopulationOracle, "fit", one_sided)
    model, steps = built(True)
    step, point, found = CompoundStep(steps), model.initial_point(), []
    for i, each in enumerate(steps):
        each.set_rng(np.random.default_rng([SEED, i]))
    step.reset_tuning()
    for draw in range(-201, draws):
        if draw == -1:
            step.stop_tuning()
        if draw == 0:
            state = steps[0]._sampler.population
            state.kernel = replace(state.kernel, rates=Rates(apart=1, true=8))
        point, _ = step.step(point)
        found.append(point["theta"])
    return [found[-draws:]]


@pytest.mark.long
def test_the_draws_are_exact_if_an_emulator_lacks_a_mode(monkeypatch):
    assert_signs(draws_with_a_mode_missing(monkeypatch))


@pytest.mark.long
def test_they_are_wrong_without_that_subjects_correction(monkeypatch):
    offer = kernels.offer
    monkeypatch.setattr(
        kernels, "offer", lambda chain, y, correction: offer(chain, y, np.r_[1e9, correction[1:]])
    )
    with pytest.raises(AssertionError, match="subject 0.*z = "):
        assert_signs(draws_with_a_mode_missing(monkeypatch), min_ess=0)


@pytest.mark.long
def test_a_subject_between_two_classes_has_its_share_in_each(monkeypatch):
    """Only the prior has two modes. The solver raises at some of the search's places, with no `catch`."""

    def search(*arguments, **options):
        raised.append(0)
        real(*arguments, **options)
        assert raised.pop() > 10

    def level(rate):
        if raised and rate < -0.6:
            raised[0] += 1
            raise OverflowError
        return np.exp(rate / 2)

    raised, real = [], life.search
    monkeypatch.setattr(life, "search", search)
    readings, noise = np.exp([0.55, 0, 1, 1, 0, 1]), np.array([0.8] + [0.05] * 5)
    with pm.Model():
        rate = pm.NormalMixture("rate", [0.4, 0.6], [0, 2], 0.25, shape=6)
        pm.Normal("y", pt.stack([black_box()(level)(rate[g]) for g in range(6)]), noise, observed=readings)
        idata = sample_until(auto_blocks, ess=400, chains=2, tune=300, **QUIET)
    grid = np.linspace(-2, 4, 6000)
    masses = (
        stats.norm.pdf(grid[:, None], [0, 2], 0.25)
        @ [0.4, 0.6]
        * stats.norm.pdf(readings[0], np.exp(grid / 2), 0.8)
    )
    assert_mean(idata.posterior["rate"].values[..., 0] > 1, np.average(grid > 1, weights=masses), 200)


@pytest.mark.parametrize(
    "form",
    [
        pytest.param("centred", marks=pytest.mark.contract),
        pytest.param("not centred", marks=pytest.mark.long),
        pytest.param("read by the solver", marks=pytest.mark.long),
    ],
)
def test_a_subjects_class_label_has_its_probabilities(form, caplog):
    """The first subject's reading lies between two classes. Neither its label nor its rate can go alone."""

    def level(rate, is_second=0, is_third=0):
        return np.sinh(np.clip(rate + 2 * is_second + 4 * is_third, -50, 50) / 2)

    centres, shares, width = np.array([0.0, 2, 4]), np.array([0.5, 0.2, 0.3]), 0.1
    readings, noise = np.array([1.0, 0, 2, 4, 2]), np.array([0.3] + [0.05] * 4)
    with pm.Model():
        label = pm.Categorical("label", [shares] * 4 + [np.eye(3)[1]])  # the last is known
        if form == "centred":
            rate = pm.Normal("rate", pt.as_tensor(centres)[label], width, shape=5)
        else:
            rate = width * pm.Normal("offset", shape=5)
            rate += pt.as_tensor(centres)[label] if form == "not centred" else 0.0
        flags = [pt.switch(pt.eq(label, k), 1.0, 0.0) for k in (1, 2) if form == "read by the solver"]
        levels = pt.stack([black_box()(level)(rate[g], *(each[g] for each in flags)) for g in range(5)])
        pm.Normal("y", 2 * pt.arcsinh(levels), noise, observed=readings)
        idata = sample_until(auto_blocks, ess=400, chains=2, tune=300, max_draws=1000, **QUIET)
    assert not [record for record in caplog.records if record.levelno > logging.INFO]
    assert idata.attrs["calls"] / 5 < 5000
    labels = idata.posterior["label"].values
    assert (labels[..., 1:] == [0, 1, 2, 1]).all()
    assert_mean(labels[..., 0] == 1, shares[1] / shares[:2].sum(), 200)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_labels_that_only_some_subjects_have_get_a_warning(caplog):
    with pm.Model():
        label = pm.Bernoulli("label", 0.5, observed=np.ma.masked_less([0, 1, -1, -1, -1], 0))
        pm.Normal("y", black_box(5)(np.sinh)(pm.Normal("rate", label, 0.1)), observed=np.zeros(5))
        auto_blocks()
    assert "leaves label_unobserved to PyMC" in caplog.text


@pytest.mark.parametrize("has_solver", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_group_that_begins_in_a_mode_of_no_weight_leaves_it(has_solver):
    with pm.Model() as model:
        theta = pm.Normal("theta", 3, 0.5, shape=5, initval=np.r_[-3.0, 3, 3, 3, 3])
        pm.Normal(
            "y", black_box(5)(np.square)(theta) if has_solver else theta**2, 0.1, observed=np.full(5, 9)
        )
        draws = sample(model, auto_blocks(), 50, 300, chains=1).posterior["theta"]
    assert draws.min() > 0


def flip_flop(is_hierarchical):
    """Each subject's two rates can change places."""
    hours = np.array([0.5, 1, 2, 4, 8])

    def levels(theta):
        first, second = np.exp(theta.T)[..., None]
        rise_and_fall = (np.exp(-second * hours) - np.exp(-first * hours)) / (first - second)
        return 10 * np.sqrt(first * second) * rise_and_fall

    start, mean = np.tile([0.4, -1.4], (6, 1)), pm.Normal("mu", -0.5, 1, shape=2) if is_hierarchical else -0.5
    theta = pm.Normal("theta", mean, 0.3 if is_hierarchical else 1, shape=(6, 2), initval=start)
    pm.Normal("y", black_box((6, 5))(levels)(theta), 0.15, observed=levels(start))


@pytest.mark.long
@pytest.mark.parametrize("emulate", ["auto", False])
def test_rates_that_can_change_places_do_so(emulate):
    with pm.Model() as model:
        flip_flop(False)
        theta = sample(model, auto_blocks(emulate=emulate), 700, 300, chains=1).posterior["theta"].values
    for g in range(6):
        assert_mean(theta[..., g, 0] > theta[..., g, 1], 0.5, min_ess=100)


@pytest.mark.long
def test_a_mode_of_the_whole_population_that_no_chain_reaches_gets_a_warning(caplog):
    with pm.Model() as model:
        flip_flop(True)
        sample(model, auto_blocks(), 5, 200, chains=1)
    assert "most groups and their" in caplog.text


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_effects_are_found_from_the_inputs_that_they_give(seed):
    """Two of three effects feed the solver, and a last input is shared."""
    rng = np.random.default_rng(seed)
    matrix, (x, start) = np.array([[1.0, 0, 0], [rng.normal(), 0.01, 0]]), rng.normal(size=(2, 4, 3))

    def inputs_at(x, shared=1.0):
        first, second = matrix @ x.T
        return np.r_[1e3 * first, np.exp(second), shared]

    owner = np.r_[0:4, 0:4, -1]
    inputs = Inputs(owner, 0 * owner, owner > -9, np.arange(9) >= 4)
    found = placing.effects_for(inputs_at(x, 2.0), inputs, inputs_at, start)
    np.testing.assert_allclose(found, np.c_[x[:, :2], start[:, 2]], atol=1e-3)


@pytest.mark.long
def test_modes_that_are_far_sharper_than_a_rough_emulator_are_kept():
    """Each subject's two modes are mirror images about 0.6. The emulators err by thousands of nats."""

    def ringing(a, b, c, t=np.linspace(0.3, 6, 12)):  # noqa: B008
        return np.exp(b[:, None] - 0.2 * np.exp(c[:, None]) * t) * np.cos((0.3 + (a[:, None] - 0.6) ** 2) * t)

    truth = 0.6 + np.array([0.5, -0.6, 0.7, -0.8, 0.9, -0.55])
    with pm.Model() as model:
        a, c = pm.Normal("a", 0.6, 1, shape=6, initval=truth), pm.Normal("c", 0, 0.4, shape=6)
        b = pm.Normal("b", pm.Normal("mu", 0, 0.3), 0.3, shape=6)
        pm.Normal("y", black_box((6, 12))(ringing)(a, b, c), 2e-4, observed=ringing(truth, *np.zeros((2, 6))))
        is_above = sample(model, auto_blocks(), 300, 600, chains=1).posterior["a"].values > 0.6
    for g in range(6):
        assert_mean(is_above[..., g], 0.5, 50, f"subject {g}", sd=0.5)
