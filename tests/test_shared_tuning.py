"""In `sample_until`, one chain tunes the emulator for all, and the user can see where the calls go."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from counted import assert_ridge, counted, ridge, until
from harness import SEED, TAILS, assert_follows, messages, sample, stored, walk
from models import Box, pair
from scipy import stats

from pymc_ram import RAM, plot_emulator, resume, sample_until

PURPOSES = "search_calls", "training_calls", "check_calls", "tuning_calls", "draw_calls"


@pytest.mark.contract
def test_four_chains_pay_for_one_tuning_and_still_differ():
    idata, calls = until(ess=1200)  # that is for x, and other functions of it are judged
    assert_ridge(idata, 1000)
    last = idata.sample_stats.isel(draw=-1)
    assert calls == idata.attrs["calls"] == last["total_calls"].sum() + 1 < 2200  # PyMC makes one
    np.testing.assert_array_equal(sum(last[name] for name in PURPOSES), last["total_calls"])
    for name in PURPOSES[:2]:
        assert last[name][0] > 10
        assert not last[name][1:].any()
    x = idata.posterior["x"].values[..., 0]
    assert np.abs(np.corrcoef(x)[np.triu_indices(4, 1)]).max() < 5 / (x.shape[1] / 2) ** 0.5
    emulators = [stored(idata, chain).annexes["emulator"].content for chain in (0, 3)]
    np.testing.assert_equal(*emulators)

    model, solver, step = counted()
    solver.reset()
    assert_ridge(resume(idata, step, 100, model=model, cores=1, progressbar=False))
    assert solver.calls < 1.3 * 400


def test_the_chains_start_apart(monkeypatch):
    monkeypatch.setattr("pymc_ram._kernels.delayed.DelayedAcceptance.advance", lambda *_: None)
    with pytest.warns(UserWarning, match="R-hat"):
        starts = until(max_draws=5)[0].posterior["x"].values[:, 0]
    assert len(np.unique(starts, axis=0)) == 4
    squares = ((ridge(starts.T) - ridge(starts.T).mean(axis=1, keepdims=True)) ** 2).sum() / 3
    assert squares > stats.chi2(6).ppf(0.25) / 3  # which one in four sets of posterior draws falls short of


def test_starts_in_modes_that_the_kernel_lacks_are_still_told_apart():
    def two_modes(x):
        return np.array([5 * (x[0] ** 2 - 9), x[1]])

    initvals = [{"x": [sign * 2.0, 0.0]} for sign in (1, -1, 1.2, -1.2)]
    with pytest.warns(UserWarning, match="different modes of x"):
        idata, _ = until(two_modes, initvals=initvals, make_step=lambda: RAM(jumps=False))
    assert np.sign(idata.posterior["x"][:, -1, 0]).values.tolist() == [1, -1, 1, -1]
    assert (idata.sample_stats["training_calls"][:, -1] > 0).values.tolist() == [True, True, False, False]


def test_different_starts_in_one_mode_share_a_tuning():
    idata, _ = until(
        ess=100, rhat=1.1, chains=3, initvals=[{"x": [value, 1.0]} for value in (-3.0, 0.5, 4.0)]
    )
    assert not idata.sample_stats["search_calls"][1:].any()


@pytest.mark.slow
def test_beside_nuts_each_follower_has_random_numbers_of_its_own():
    with pm.Model():
        centre = pm.Normal("centre")
        x = pm.Normal("x", centre, shape=2)
        pm.Normal("apart")
        pm.Normal("y", Box(lambda x: x, output=pt.dvector)(x), 1, observed=[1.0, 3.0])
        idata = sample_until(
            lambda: RAM([x]), ess=500, tune=200, chains=2, cores=1, random_seed=SEED, progressbar=False
        )
    assert not idata.sample_stats["training_calls"][1].any()
    assert_follows(idata.posterior["centre"], stats.norm(1, 0.5**0.5), 400)
    apart = idata.posterior["apart"].values
    assert abs(np.corrcoef(apart)[0, 1]) < 5 / (apart.shape[1] / 3) ** 0.5


def scatter(x):
    return 6 * np.sin(1e4 * np.array([x[0] + x[1], x[0] - 2 * x[1]]))


@pytest.mark.slow
def test_a_hopeless_emulator_is_tried_once_and_told_at_once_with_the_cost(caplog):
    with pytest.warns(UserWarning, match="max_draws"):
        idata, _ = until(lambda x: ridge(x) + scatter(x), chains=2, max_draws=10)
    assert (idata.sample_stats["search_calls"][:, -1] > 0).values.tolist() == [True, False]
    assert caplog.text.count("was given up") == 1
    model, _, step = counted()
    (told,) = (text for text in messages(walk(step, model.initial_point(), 0, 100)) if "given up" in text)
    assert "Expect 3 to 8 calls a draw" in told


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_every_chain_has_the_right_width_on_a_rippled_solver(seed):
    """The ripple moves the log density by about a nat. It is so fine that it leaves x[0] standard normal."""
    model, solver, step = counted()
    solver.reset(lambda x: np.array([x[0], 4 * x[1] + np.sin(300 * x[0] + 900 * x[1])]))
    idata = sample(model, step, 1500, 100, chains=1, seed=seed)
    assert idata.sample_stats["emulator_share"].mean() > 0.5
    assert_follows(idata.posterior["x"][..., 0], stats.norm(), 100)


def test_an_input_that_matters_on_one_side_only_is_learned_with_few_calls():
    """Below 0 the posterior is that of a Gumbel law's long side, and above 2 there is a wall."""
    idata, calls = until(lambda x: np.r_[(2 * (np.exp(x[0]) - x[0])) ** 0.5, x[1] - np.exp(x[0])], ess=1300)
    assert_follows(idata.posterior["x"][..., 0], stats.gumbel_l(), 1000, levels=TAILS)
    assert calls < 2600


def test_the_progress_bar_shows_the_phase_and_the_calls_from_the_first_on(monkeypatch):
    shown = []
    monkeypatch.setattr("pymc_ram._run.bar._PAUSE", -1.0)
    monkeypatch.setattr("rich.progress.Progress.update", lambda _, task, **fields: shown.append(fields))
    _, calls = until(ess=50, rhat=1.2, chains=2, progressbar=True)
    lines = [(each["done"], *each["calls"].split()[:3:2]) for each in shown if each.get("calls")]
    assert list(dict.fromkeys(line[0] for line in lines))[:2] == ["Searching", "Training"]
    counts = [int(line[1].replace(",", "")) for line in lines]
    assert counts == sorted(counts)
    assert set(range(1, calls + 1)) <= set(counts)
    assert {line[2] for line in lines} == {"0", "1"}


def test_the_mean_acceptance_rate_is_the_walks_even_with_a_perfect_emulator():
    statistics = until(ess=100, rhat=1.1, chains=2)[0].sample_stats
    assert statistics["emulator_acceptance_rate"].mean() > 0.95
    assert (abs(statistics["mean_acceptance_rate"][:, -1] - 0.3) < 0.2).all()


def test_the_plot_shows_each_held_out_call():
    idata, _ = until(lambda x: ridge(x) + [0, 0.3 * (x[0] > 0)], ess=100, rhat=1.1, chains=2)
    ((ax,),) = plot_emulator(idata)
    statistics = idata.sample_stats
    errors = (statistics["proposal_lp"] - statistics["proposal_emulated_lp"]).values.ravel()
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], errors)
    assert 0 < np.abs(errors).mean() < 0.5
    plt.close("all")
    with pytest.raises(ValueError, match="no calls that checked an emulator"):
        plot_emulator(sample(pair(), RAM(model=pair()), 20, 20))
