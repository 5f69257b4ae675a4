"""`RAM()` samples the modes that it finds, in their weights, and says what it has left out."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, assert_mean, messages, sample, walk
from scipy import stats

from pymc_ram import RAM, black_box, evidence, plot_proposal, resume, sample_until, targets
from pymc_ram._adaptation.annealing.rounds import Rounds
from pymc_ram._adaptation.modes.screen import Screen
from pymc_ram._diagnostics import modes as diagnostics
from pymc_ram._kernels.target import SurrogateFailure

QUIET = {"random_seed": SEED, "progressbar": False}
LEFT = 1 / (1 + np.exp(2 * 4 * 1.0 / 9.04))  # the weight of the mode at -4


@cache
def lost_sign(is_solver):
    def curve(x, lib):
        return lib.stack([abs(x[0]), x[1] - x[0]])

    with pm.Model() as model:
        x = pm.Normal("x", [1, 0], [3, 100])
        mean = black_box(2)(lambda x: curve(x, np))(x) if is_solver else curve(x, pt)
        pm.Normal("y", mean, [0.2, 1], observed=[4.0, 0.0])
    return model, RAM(model=model)


@cache
def run_of(is_solver):
    return sample(*lost_sign(is_solver), 700, 300)


def assert_lost_sign(idata, first=0):
    x, labels = idata.posterior["x"].values[:, first:], idata.sample_stats["mode"].values[:, first:]
    assert_mean(x[..., 0] < 0, LEFT, min_ess=400, sd=(LEFT * (1 - LEFT)) ** 0.5)
    assert_follows(x[..., 1] - x[..., 0], stats.norm(), min_ess=400)
    np.testing.assert_array_equal(labels, x[..., 0] > 0)


@pytest.mark.parametrize("is_solver", [False, True])
def test_both_modes_have_their_weights(is_solver):
    assert_lost_sign(idata := run_of(is_solver))
    assert not is_solver or idata.sample_stats["total_calls"].max() < 2000


@pytest.mark.parametrize("is_solver", [False, True])
def test_a_saved_run_goes_on_between_them(is_solver, tmp_path):
    model, step = lost_sign(is_solver)
    run_of(is_solver).to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    longer = resume(az.from_netcdf(tmp_path / "run.nc"), step, 700, model=model, cores=1, **QUIET)
    assert_lost_sign(longer, first=700)
    assert not is_solver or longer.sample_stats["n_evals"][:, 700:].mean() < 2.5


@pytest.mark.long
@pytest.mark.parametrize("company", ["a discrete variable", "another block", "45 more values"])
def test_the_modes_keep_their_weights_in_a_larger_model(company):
    with pm.Model() as model:
        x = pm.Normal("x", [1, 0], [3, 100])
        if company == "a discrete variable":
            other = pm.Bernoulli("other", 0.5)
        else:
            other = pm.Normal("other", shape=1 if company == "another block" else 45).mean()
        pm.Normal("y", pt.stack([abs(x[0]), x[1] - x[0] + other]), [0.2, 1], observed=[4.0, 0.0])

        def steps():
            return [RAM([x]), RAM([model["other"]])] if company == "another block" else RAM()

        found = sample(model, steps(), 500, 500)
        if company != "a discrete variable":
            found = resume(found, steps(), 500, cores=1, **QUIET)
    is_left = found.posterior["x"].values[..., 0] < 0
    for part in np.split(is_left, is_left.shape[1] // 500, axis=1):
        assert_mean(part, LEFT, sd=(LEFT * (1 - LEFT)) ** 0.5)


@pytest.mark.parametrize(
    "case",
    [
        "emulated",
        *(pytest.param(case, marks=pytest.mark.slow) for case in ("not emulated", "fed", "cut short")),
    ],
)
def test_a_solvers_modes_keep_their_weights_beside_another_block(case):
    curve = black_box(2)(lambda x, shift: np.array([abs(x[0]), x[1] - x[0] + shift]))
    with pm.Model() as model:
        x, other = pm.Normal("x", [1, 0], [3, 100]), pm.Normal("other")
        mean = curve(x, other) if case == "fed" else curve(x, 0.0) + pt.stack([0, other])
        pm.Normal("y", mean, [0.2, 1], observed=[4.0, 0.0])
        steps = [RAM([x], emulate=False if case == "not emulated" else "auto"), RAM([other])]
        found = sample(model, steps, 1100, 140 if case == "cut short" else 300, chains=1)
        found = resume(found, steps, 1100, cores=1, **QUIET)
    for x in np.split(found.posterior["x"].values, 2, axis=1):
        assert_mean(x[..., 0] < 0, LEFT, sd=(LEFT * (1 - LEFT)) ** 0.5)
        assert_follows(x[..., 1] - x[..., 0], stats.norm(0, 2**0.5))
    is_emulated = found.sample_stats["emulator_share"][..., 0].any() if case != "not emulated" else False
    assert is_emulated == (case in ("emulated", "cut short"))


def three_modes(tune, **options):
    """They have equal weights, and the other block moves by three standard deviations between them."""
    with pm.Model() as model:
        x, other = pm.Uniform("x", -1.5 * np.pi, 1.5 * np.pi), pm.Normal("other", 0, 100)
        mean = black_box(2)(lambda x: np.array([np.sin(x), 3 * x / np.pi]))(x) + pt.stack([0, other])
        pm.Normal("y", mean, [0.03, 1], observed=[0.0, 0.0])
        return sample(model, [RAM([x], **options), RAM([other])], 3 * tune, tune, chains=1)


@pytest.mark.slow
def test_a_later_mode_is_trained_where_the_other_block_has_gone():
    x = three_modes(1000).posterior["x"].values
    for centre in (-np.pi, 0, np.pi):
        assert_mean(abs(x - centre) < 1, 1 / 3, min_ess=30, sd=2**0.5 / 3)


@pytest.mark.slow
@pytest.mark.parametrize(("tune", "message"), [(19, "before its search"), (170, "1 more mode")])
def test_a_tuning_that_is_too_short_for_the_turns_warns(tune, message, caplog):
    three_modes(tune, cov=np.eye(1) / 1000)
    assert any(message in each and "RAM([x])" in each for each in caplog.messages)


@pytest.mark.slow
def test_a_peak_is_kept_although_another_step_moves_it():
    """The count is still far from 800 when the search is made. The modes have almost equal weights."""
    with pm.Model() as model:
        x, n = pm.Normal("x", -0.5, 10), pm.DiscreteUniform("n", 0, 1000)
        pm.Poisson("z", n, observed=[800] * 10)
        pm.Normal("y", black_box()(lambda x, n: (x - n / 200) * (x + 5))(x, n), 0.5, observed=0.0)
        found = sample(model, RAM([x]), 2000, 1000, chains=1)
    assert_mean(found.posterior["x"].values < 0, 0.5, min_ess=30, sd=0.5)


@pytest.mark.parametrize("how", ["its emulator fails", "tuning ends"])
def test_a_chain_leaves_a_mode_that_gets_no_emulator(how, monkeypatch):
    """The mode at -4 has a weight of 0.6%."""
    advance, begun = Rounds.advance, []

    def only_in_the_first_mode(rounds):
        begun.extend([rounds] if rounds.chain else [])
        if not rounds.chain or rounds is begun[0]:
            advance(rounds)
        elif how == "its emulator fails":
            raise SurrogateFailure("it is a test")

    monkeypatch.setattr(Rounds, "advance", only_in_the_first_mode)
    with pm.Model() as model:
        pm.Normal("y", black_box(1)(abs)(pm.Normal("x", 2.6, 2, shape=1)), 0.2, observed=[4.0])
        found = sample(model, RAM(), 300, 60, chains=1)
    assert begun[-1] is not begun[0]
    assert (found.posterior["x"] > 0).mean() > 0.9


@pytest.mark.slow
def test_a_mode_is_kept_although_the_other_block_suits_the_first():
    """At the usual values of `other`, each mode makes the other look about five nats too light."""
    with pm.Model() as model:
        x = pm.Normal("x", 1, 3)
        other = pm.Normal("other", 0.23 * x, shape=3)
        pm.Normal("y", abs(x), 0.2, observed=4.0)
        found = sample(model, [RAM([x]), RAM([other])], 3000, 500, chains=6)
    is_left = found.posterior["x"].values < 0
    assert is_left.any(axis=1).all()
    assert_mean(is_left, LEFT, sd=(LEFT * (1 - LEFT)) ** 0.5)


def test_resume_never_drops_the_modes():
    model, step = lost_sign(False)
    with pytest.raises(ValueError, match="several modes"):
        resume(run_of(False), RAM(model=model, jumps=False), model=model)
    with pytest.raises(ValueError, match="too short or too thinned to hold its 2 modes"):
        resume(run_of(False).isel(draw=slice(-5, None)), step, model=model)


@pytest.mark.contract
def test_the_log_gives_the_weights_and_does_not_warn(caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        sample(*lost_sign(False), 300, 300, chains=1)
    (record,) = (each for each in caplog.records if "RAM(" in each.getMessage())
    assert record.levelno == logging.INFO
    left, right = (int(word.strip("%,.")) for word in record.getMessage().split() if "%" in word)
    assert "found 2 modes" in record.getMessage()
    assert abs(left - 100 * LEFT) < 8
    assert left + right == 100


def test_the_plot_has_an_ellipse_in_each():
    lines = [line for line in plot_proposal(run_of(False))[0, 0].lines if line.get_linestyle() == "-"]
    assert sorted(round(line.get_xdata().mean()) for line in lines) == [-4, -4, 4, 4]
    plt.close("all")


@pytest.mark.parametrize("batch", [1, pytest.param(16, marks=pytest.mark.slow)])
def test_one_tuning_serves_all_chains(batch):
    model, step = lost_sign(True)
    with ThreadPoolExecutor(batch) as threads:
        where = {"batch": batch, "executor": threads} if batch > 1 else {"cores": 1}
        idata = sample_until(lambda: step, tune=150, model=model, **where, **QUIET)
    assert idata.attrs["stop_reason"] == "converged"
    assert idata.attrs["calls"] < 4000
    assert_lost_sign(idata)


@pytest.mark.slow
def test_a_refit_finds_both_again():
    model, _ = lost_sign(True)
    assert_lost_sign(sample(model, RAM(model=model, emulate=run_of(True)), 700, 300, seed=1))


@pytest.mark.slow
def test_so_does_a_chain_whose_emulator_fails(monkeypatch, caplog):
    monkeypatch.setattr("pymc_ram._surrogate.training._LEAST_ACCEPTANCE", 2.0)
    assert_lost_sign(sample(*lost_sign(True), 700, 400))
    assert "given up" in caplog.text


@pytest.mark.parametrize("d", [4, pytest.param(32, marks=pytest.mark.slow)])
def test_each_chain_has_both_of_the_papers_modes(d):
    model = targets.mixture(d)
    for chain in sample(model, RAM(model=model), 600, 600).posterior["x"].values[:, None]:
        assert_mean(chain[..., 0] > 0, 0.5, sd=0.5)
        assert_follows(np.abs(chain[..., 0]), stats.norm(4))


@pytest.mark.slow
def test_the_papers_algorithm_stays_in_one():
    model = lost_sign(False)[0]
    idata = sample(model, RAM.paper(model=model, proposal="normal"), 2000, initvals={"x": [4.0, 4.0]})
    assert (idata.posterior["x"][..., 0] > 0).all()
    assert "mode" not in idata.sample_stats


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["uniform", "circular"])
@pytest.mark.parametrize("is_solver", [False, True])
def test_a_phase_across_the_ends_of_its_interval(prior, is_solver):
    """Its posterior is a von Mises law about the 3rd of January."""
    year, concentration = 365 if prior == "uniform" else 2 * np.pi, 50.0
    ends, peak = (0, year) if prior == "uniform" else (-np.pi, np.pi), 0.05 + np.pi * (prior == "circular")

    def place(day, lib):
        return lib.stack([lib.cos(2 * np.pi * day / year), lib.sin(2 * np.pi * day / year)])

    with pm.Model() as model:
        day = pm.Uniform("day", *ends) if prior == "uniform" else pm.VonMises("day", 0, 1e-6)
        mean = black_box(2)(lambda day: place(day, np))(day) if is_solver else place(day, pt)
        pm.Normal("y", mean, concentration**-0.5, observed=[np.cos(peak), np.sin(peak)])
        idata = sample(model, RAM(emulate=is_solver), 700, 300)
    angles = np.angle(np.exp(1j * (2 * np.pi * idata.posterior["day"].values / year - peak)))
    assert_follows(angles, stats.vonmises(concentration), min_ess=400)
    assert not is_solver or idata.sample_stats["total_calls"].max() < 2000


def wall():
    x = pm.Normal("x", 0, 3, shape=2)
    pm.Normal("y", x[0] ** 2 + x[1] / 30, 0.2, observed=4.0)
    pm.Potential("wall", pt.switch(x[0] > 2, -np.inf, 0.0))
    return 2 / 3


def kinks():
    x, t = pm.Normal("x", 0, 3, shape=3), np.linspace(-1, 1, 12)
    pm.Laplace("y", x[0] ** 2 + x[1] * t + x[2] * t**2, 0.3, observed=4 + np.sin(40 * t))
    return 0.5


def vague():
    pm.Normal("y", pm.Normal("x", 0, 1000, shape=1) ** 2, 0.03, observed=[4.0])
    return 0.5


@pytest.mark.slow
@pytest.mark.parametrize("case", [wall, kinks, vague])
def test_every_chain_finds_both_where_curvature_or_the_prior_misleads(case):
    with pm.Model() as model:
        weight = case()
    idata = sample(
        model, RAM(model=model), 400, 400, chains=4, initvals={"x": model.initial_point()["x"] + 1}
    )
    is_left = idata.posterior["x"].values[..., 0] < 0
    assert is_left.any(axis=1).all()
    assert_mean(is_left, weight, sd=0.5)


@pytest.mark.slow
def test_sample_until_tells_of_chains_that_found_different_modes(monkeypatch):
    model, step = lost_sign(False)
    looks = iter([Screen.starts] * 6)
    monkeypatch.setattr(Screen, "starts", lambda *given: next(looks, lambda *_: [])(*given))
    with pytest.warns(UserWarning, match="found different modes"):
        sample_until(lambda: step, tune=300, chains=2, max_draws=300, model=model, cores=1, **QUIET)


def told(caplog):
    return [each.getMessage() for each in caplog.records if "mode" in each.getMessage()]


@pytest.mark.slow
@pytest.mark.parametrize("density", ["ripples", "ring", "negligible"])
def test_what_is_no_second_mode(density, caplog):
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc"):
        x = pm.Normal("x", 0, 1 if density == "ripples" else 5, shape=2)
        terms = {
            "ripples": pt.sin(30 * x).sum(),
            "ring": -((pt.sqrt(x @ x + 1e-12) - 4) ** 2) / 0.1,
            "negligible": pt.logaddexp(-((x - 3) ** 2).sum() / 0.1, -10 - ((x + 3) ** 2).sum() / 0.1),
        }
        pm.Potential("p", terms[density])
        idata = sample(model, RAM(), 300, 500)
    assert not idata.sample_stats["mode"].any()
    assert not told(caplog)


@pytest.mark.slow
def test_it_warns_of_more_modes_than_it_samples(caplog):
    """The modes are so narrow that the chain does not stray into one of the others, and stick there."""
    with pm.Model() as model:
        pm.Potential("p", 200 * pt.cos(2 * np.pi * pm.Uniform("x", -0.5, 59.5)))
        idata = sample(model, RAM(), 600, 200, chains=1)
        with pytest.warns(UserWarning, match="may lack a mode"):
            evidence(idata)
    assert "that the chain does not sample" in caplog.text


@pytest.mark.slow
def test_and_of_those_that_a_short_tuning_has_not_reached(caplog, monkeypatch):
    monkeypatch.setattr("pymc_ram._adaptation.annealing.course._MOST_MODES", 1)
    sample(*lost_sign(True), 100, 200, chains=1)
    assert "1 more mode that the chain does not sample" in caplog.text


def test_and_of_a_tuning_that_ended_before_the_search():
    model, step = lost_sign(False)
    (text,) = messages(walk(step, model.initial_point(), 3, 25))
    assert "With tune=25, tuning ended before its search for other modes" in text


@pytest.mark.parametrize(("stay", "warns"), [(3, False), (400, True)])
def test_it_warns_of_a_chain_that_seldom_changes_its_mode(stay, warns):
    labels = np.arange(1000) // stay % 2
    assert any(each.message for each in diagnostics.exchange(np.array([0.5, 0.5]), labels, 1000)) == warns
