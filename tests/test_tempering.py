"""The ladder finds separated modes with their weights, and never spoils the cold chain."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, assert_mean, factor, messages, positions, sample, stored, walk
from models import affine, black_box, hierarchy
from scipy import stats

from pymc_ram import RAM, TemperedRAM, plot_adaptation, plot_proposal, proposal_cov, resume, targets

START = {"x": np.full(2, 8.0)}


@cache
def two_modes(prior):
    """A wide mode at +8 with weight 0.3, and a narrow one at -8 with weight 0.7. The priors are even."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 100, shape=2) if prior == "proper" else pm.Flat("x", shape=2)
        wide, narrow = (pm.logp(pm.Normal.dist(*mode), x).sum() for mode in ((8, 1), (-8, 0.4)))
        pm.Potential("modes", pt.logaddexp(np.log(0.3) + wide, np.log(0.7) + narrow))
    return model


@pytest.mark.parametrize("prior", ["proper", "flat"])
def test_modes_of_unequal_weight_and_width(prior):
    x = positions(TemperedRAM(model=two_modes(prior)), START, 1000, 1000, chains=4)[..., 0]
    assert_mean(x < 0, 0.7)
    assert (x < 0).mean() == pytest.approx(0.7, abs=0.05)
    assert_follows(np.where(x < 0, (x + 8) / 0.4, x - 8), stats.norm())


_MIXTURE = pm.NormalMixture.dist([0.25, 0.75], [-15, 15], 1)


def _mixture(name="x"):
    return pm.NormalMixture(name, [0.25, 0.75], [-15, 15], 1, initval=-15)


def _leaping(sign):
    """The modes come from a parameter that leaps as its parent moves."""
    return pm.Normal("x", 15 * sign(pm.Normal("u", initval=-1) - stats.norm.ppf(0.25)), initval=-15)


@pytest.mark.parametrize(
    "prior",
    [
        _mixture,
        lambda: pm.Normal("x", _mixture("parent"), 0.1, initval=-15),
        lambda: pm.CustomDist("x", logp=lambda x: pm.logp(_MIXTURE, x), initval=-15),
        lambda: _leaping(lambda u: pt.switch(u < 0, -1, 1)),
        lambda: _leaping(lambda u: pt.tanh(1000 * u)),
    ],
    ids=["mixture", "its child", "custom", "leaping", "smoothly leaping"],
)
@pytest.mark.long
def test_modes_that_are_the_priors(prior):
    with pm.Model() as model:
        pm.Normal("y", prior(), 30, observed=0.0)
        step = TemperedRAM()
    assert_mean(sample(model, step, 1500).posterior["x"] > 0, 0.75)


def test_an_ordinary_prior_is_not_tempered():
    with pm.Model():
        scale = pm.HalfNormal("scale", shape=2)
        x = pm.Normal("x", 0, scale[[0, 0, 1]] * scale.shape[0])
        pm.Normal("y", x + pm.VonMises("angle", 0, 1) + pm.Flat("level"), observed=np.zeros(3))
        assert TemperedRAM()._block.density.is_free.tolist() == [False] * 6 + [True]


def test_a_plain_walk_stays_in_one_of_those_modes():
    x = positions(RAM(model=two_modes("proper"), jumps=False), START, 2000, 1000)[..., 0]
    assert np.ptp(np.sign(x)) == 0


def test_a_target_with_no_data():
    model = targets.mixture(4)
    x = positions(TemperedRAM(model=model), model.initial_point(), 1000, 500, chains=2)
    assert_mean(x[..., 0] > 0, 0.5)
    assert_follows(x[..., 1], stats.norm(0, 10))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.slow
def test_heavy_tails_leave_every_level_proper():
    step = TemperedRAM(model=affine("cauchy", np.eye(2)))
    x = positions(step, START, 2000, 1000, chains=4)
    assert_follows(x[..., 0], stats.cauchy())
    assert np.abs(step._sampler.chain.state.x[1:]).max() < 1e7


def test_statistics_and_results():
    model, box = black_box()
    step = TemperedRAM(model=model, levels=5)
    idata = sample(model, step, 200, 400, chains=1, discard_tuned_samples=False)
    statistics = idata.sample_stats
    assert box.calls == idata.warmup_sample_stats["n_evals"].sum() + statistics["n_evals"].sum()
    repeats = statistics["n_evals"].values - 5 * 12  # swaps cost nothing
    assert repeats.min() == 0
    assert repeats.sum() <= 1
    assert (statistics["n_levels"] == 5).all()
    assert np.ptp(statistics["beta_min"].values) == 0
    assert 0.15 < statistics["swap_rate_min"][0, -1] <= statistics["swap_rate"].mean() < 0.5
    assert statistics["round_trips"].sum() > 5
    np.testing.assert_allclose(statistics["lp"], -0.5 * (idata.posterior["x"] ** 2).sum("x_dim_0"), atol=1e-8)

    cold = factor(step)[0]
    np.testing.assert_allclose(proposal_cov(idata)[0], cold @ cold.T)
    assert plot_adaptation(idata).shape == (1, 2)
    assert plot_proposal(idata).shape == (1, 1)


def test_resuming_again_and_again_keeps_the_weights_of_the_modes():
    model = two_modes("proper")
    step = TemperedRAM(model=model)
    idata = sample(model, step, 30, chains=1)
    ladder, walkers = step._sampler.metropolis.ladder, step._sampler.chain.state
    d, saved = walkers.x.shape[1], stored(idata)
    np.testing.assert_array_equal(saved.replicas.reshape(-1, d + 3)[: len(walkers.x), :d], walkers.x)
    for _ in range(3):
        idata = resume(idata, step, 1000, model=model, random_seed=SEED, progressbar=False)
    statistics = idata.sample_stats
    assert (statistics["beta_min"] == ladder.betas[-1]).all()
    assert statistics["swap_rate"][:, 30:].mean() > 0.2
    assert_mean(idata.posterior["x"][..., 0] < 0, 0.7)
    with pytest.raises(TypeError, match="too short or too thinned for its ladder"):
        resume(idata.isel(draw=slice(5)), step, model=model)


def test_the_ladder_is_frozen_and_the_same_in_workers():
    step = TemperedRAM(model=two_modes("proper"))
    seen = [
        np.r_[step._sampler.metropolis.ladder.betas, factor(step).ravel()] for _ in walk(step, START, 50, 300)
    ]
    assert not np.ptp(seen[300:], axis=0).any()
    runs = [sample(two_modes("proper"), step, 20, 200, cores=cores).posterior["x"] for cores in (1, 2)]
    np.testing.assert_array_equal(*runs)


def test_a_ladder_that_does_not_connect_warns():
    model = two_modes("proper")
    assert (
        "does not connect to the prior"
        in messages(walk(TemperedRAM(model=model, levels=2), START, 5, 1000))[0]
    )
    assert "before the ladder was built" in messages(walk(TemperedRAM(model=model), START, 5, 0))[0]
    assert "does not connect to the prior" in messages(walk(TemperedRAM(model=model), START, 5, 4))[0]

    step = TemperedRAM(model=model)
    run = walk(step, START, 200, 500)
    assert not messages([next(run) for _ in range(501)])
    step._sampler.metropolis.ladder.betas[1:] *= 1e-4
    step._sampler.chain.refresh()
    assert "levels 0 and 1 swap" in messages(run)[0]


def test_variables_outside_the_step_are_refused():
    with hierarchy() as model, pytest.raises(ValueError, match="mu would be left.*hot replicas"):
        TemperedRAM([model["theta"]])
    with hierarchy(discrete=True), pytest.raises(ValueError, match="flag would be left"):
        TemperedRAM()
    with hierarchy(), pytest.raises(ValueError, match="`levels`"):
        TemperedRAM(levels=1)
