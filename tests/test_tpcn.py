"""Jumps are exact, save evaluations where they fit, and back off where they do not."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from harness import SEED, assert_follows, ess, sample, stored, walk
from models import affine, pair, rotated
from scipy import stats

from pymc_ram import ASM, ASWAM, RAM, resume
from pymc_ram._adaptation.transport import adaptation


def run_chains(step, start, chains, draws=1000):
    """Return the kept points by name, the evaluations with tuning, and the kept share of jumps."""
    runs = [list(walk(step, start, draws, 1000, chain)) for chain in range(chains)]
    kept = {name: np.array([[point[name] for point, _ in run[1000:]] for run in runs]) for name in start}
    share = np.mean([draw.get("jump_share", 0) for run in runs for _, draw in run[1000:]])
    return kept, sum(draw["n_evals"] for run in runs for _, draw in run), share


@pytest.mark.parametrize("fast_start", [True, False])
@pytest.mark.slow
def test_tpcn_moves_triple_the_ess_per_evaluation_on_a_gaussian(fast_start):
    model = affine("normal", rotated(np.geomspace(0.3, 3, 8)), 10.0)
    efficiency = {}
    for jumps in (True, False):
        step = RAM(model=model, jumps=jumps, fast_start=fast_start)
        kept, evaluations, _ = run_chains(step, {"x": np.zeros(8)}, 4, draws=4000)
        efficiency[jumps] = min(ess(kept["x"][..., i]) for i in range(8)) / evaluations
    assert efficiency[True] > 3 * efficiency[False]


def test_everything_is_frozen_after_tuning_and_resumed():
    step = RAM(model=pair(), jumps=True)

    def learned():
        kernel = step._sampler.metropolis
        return np.concatenate([kernel.walk.S, *kernel.tpcn, step._sampler.share.iterations], axis=None)

    seen = [learned() for _ in walk(step, pair().initial_point(), 100, 500)]
    assert not np.ptp(seen[500:], axis=0).any()
    idata = sample(pair(), step, 30, 500, chains=1)
    longer = resume(idata, step, 100, model=pair(), random_seed=SEED, progressbar=False)
    np.testing.assert_equal(stored(longer.isel(draw=slice(30, None))).arrays, stored(idata).arrays)
    assert longer.sample_stats["jump_acceptance_rate"][0, 30:].mean() > 0.3
    assert longer.sample_stats["jump_share"][0, 30:].mean() > 0.5
    assert (longer.sample_stats["n_evals"][0, 31:] < 10).all()


@pytest.mark.slow
def test_a_cauchy_keeps_its_tails():
    kept, _, _ = run_chains(RAM(model=affine("cauchy", np.eye(2))), {"x": np.zeros(2)}, 10, 3000)
    assert np.median(((kept["x"] ** 2).sum(axis=-1) > 99).mean(axis=1)) == pytest.approx(0.1, abs=0.025)


@pytest.mark.slow
def test_tpcn_moves_back_off_on_a_ridge_in_too_many_dimensions_for_a_map(monkeypatch):
    monkeypatch.setattr(adaptation, "LARGEST", 2)
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("v") ** 2, 0.3, shape=2)
        step = RAM()
    kept, _, share = run_chains(step, model.initial_point(), 8, 4000)
    assert share < 0.45
    assert_follows(kept["v"], stats.norm(), min_ess=100)


def test_a_short_tuning_leaves_a_plain_walk():
    run = list(walk(RAM(model=affine("normal", np.eye(10))), {"x": np.zeros(10)}, 10, 15))
    assert {draw["jump_share"] for _, draw in run[15:]} == {0.0}
    assert run[-1][1]["n_evals"] >= 30


@pytest.mark.parametrize(
    "make",
    [
        RAM.paper,
        ASM,
        ASWAM,
        partial(RAM, adapt="always"),
        partial(RAM, adapt="never"),
        partial(RAM, jumps=False),
    ],
)
def test_where_there_are_no_jumps(make):
    assert "jump_share" not in make(model=pair()).stats_dtypes_shapes


@pytest.mark.parametrize("jumps", ["auto", False])
@pytest.mark.parametrize("profile", ["normal", "laplace"])
def test_draws_are_nearly_independent_and_no_dearer_than_that_needs(profile, jumps):
    step = RAM(model=affine(profile, rotated(np.geomspace(0.3, 3, 6))), jumps=jumps)
    kept, _, _ = run_chains(step, {"x": np.zeros(6)}, 4)
    assert min(ess(kept["x"][..., i]) for i in range(6)) > 1500
    iterations = step._sampler.share.iterations
    assert iterations <= {"normal": 8, "laplace": 27}[profile] if jumps else 22 <= iterations <= 63


def test_a_slow_walk_gets_more_iterations_up_to_a_limit():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("v") ** 2, 0.01)
        step = RAM(jumps=False)
    assert list(walk(step, model.initial_point(), 2, 1000))[-1][1]["n_evals"] == 16 * 2


@pytest.mark.slow
def test_groups_make_tpcn_moves_and_stay_exact_while_another_block_moves():
    seen = np.random.default_rng(0).normal(1, 2, (6, 4))
    with pm.Model(coords={"subject": range(6), "trait": range(4)}) as model:
        mu = pm.Normal("mu")
        theta = pm.Normal("theta", mu, 2, dims=("subject", "trait"))
        pm.Normal("y", theta, 1, observed=seen)
        steps = [RAM([theta], groups="subject", jumps=True), RAM([mu], jumps=True)]
    idata = sample(model, steps, 2000)
    variance = 1 / (1 + seen.size / 5)
    mean = variance * seen.sum() / 5
    assert_follows(idata.posterior["mu"], stats.norm(mean, variance**0.5))
    for g, value in enumerate(seen[:, 0]):
        truth = stats.norm(0.8 * value + 0.2 * mean, (0.8 + 0.04 * variance) ** 0.5)
        assert_follows(idata.posterior["theta"][:, :, g, 0], truth)
    assert idata.sample_stats["jump_share"][..., 0].mean() > 0.5
    assert idata.sample_stats["jump_acceptance_rate"][..., 0].mean() > 0.3
    assert idata.sample_stats["n_evals"][..., 0].mean() < 10


def test_a_block_backs_off_where_its_conditional_moves_too_much():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("centre"), 0.02, shape=3)
        step = RAM([x], jumps=True)
    rng, point = np.random.default_rng(SEED), model.initial_point()
    for i in range(1010):
        if i == 1000:
            step.stop_tuning()
        shift = rng.normal(size=()) - point["centre"]
        point, (draw,) = step.step({name: value + shift for name, value in point.items()})
    assert draw["jump_share"] == 0
    assert draw["n_evals"] == 12 + 1


@pytest.mark.parametrize("adapt", ["always", "never"])
def test_jumps_need_a_tuning_that_ends(adapt):
    with pytest.raises(ValueError, match='`jumps` needs adapt="tune"'):
        RAM(model=pair(), jumps=True, adapt=adapt)
