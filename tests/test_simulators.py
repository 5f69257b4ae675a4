"""Random log densities."""

import numpy as np
import pymc as pm
import pytest
from harness import SEED, assert_follows, messages, sample, walk
from scipy import stats

from pymc_ram import RAM, TemperedRAM


def simulate(rng, mean, size):
    return rng.normal(mean, 1.0, size)


@pytest.fixture(scope="module")
def simulated():
    """Averaged over the simulator's noise, the likelihood is Normal(2 | x, 1 + 1/4)."""
    with pm.Model() as model:
        centre = pm.Normal("centre", 0, 1)
        x = pm.Normal("x", centre, 1)
        pm.Simulator("y", simulate, x, epsilon=0.5, observed=np.array([2.0]))
    return model, stats.norm(2 * 2 / 3.25, (2 * 1.25 / 3.25) ** 0.5)


@pytest.mark.parametrize(
    "blocks",
    [
        pytest.param([["centre", "x"]], marks=pytest.mark.contract),
        pytest.param([["centre"], ["x"]], marks=pytest.mark.slow),
    ],
)
def test_a_simulator_is_sampled_exactly(simulated, blocks):
    model, truth = simulated
    steps = [RAM([model[name] for name in block], model=model) for block in blocks]
    assert_follows(sample(model, steps, 500 * len(blocks), 200).posterior["x"], truth, min_ess=80)


def test_a_simulators_estimate_is_kept_and_its_noise_follows_the_chains_seed(simulated):
    model, _ = simulated
    step = RAM(model=model, steps_per_draw=1, adapt="never", cov=1e-40)
    start = {"centre": np.array(1.0), "x": np.array(1.0)}  # too close for any step to change the point
    runs = [np.array([draw["lp"] for _, draw in walk(step, start, 200, seed=seed)]) for seed in (0, 1, 0)]
    assert 0.2 < (np.diff(runs[0]) == 0).mean() < 1
    assert not np.isin(runs[0], runs[1]).any()
    np.testing.assert_array_equal(runs[0], runs[2])


@pytest.mark.slow
def test_a_very_noisy_simulator_does_not_collapse_the_proposal():
    with pm.Model() as model:
        pm.Simulator("y", simulate, pm.Normal("x"), epsilon=0.1, observed=np.array([0.0]))
        step = RAM()
    runs = [list(walk(step, model.initial_point(SEED), 1, 500, seed)) for seed in range(4)]
    assert sum(run[-1][1]["proposal_scale"] > 0.02 for run in runs) >= 3
    assert not any("improper" in message for run in runs for message in messages(run))


def test_a_simulator_shared_between_steps_is_refused():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Simulator("y", simulate, a + b, observed=np.zeros(1))
        with pytest.raises(ValueError, match="y is a random estimate, and depends on b"):
            RAM([a])


@pytest.mark.parametrize("other", [RAM, pm.Metropolis])
@pytest.mark.slow
def test_two_steps_that_both_own_a_simulators_variables_are_refused(simulated, other):
    model, _ = simulated
    with pytest.raises(ValueError, match="Another step has moved centre, x, on which y depends"):
        sample(model, [RAM(model=model), other([model["x"]], model=model)], 100, 100)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("other", [RAM, pm.Metropolis])
@pytest.mark.slow
def test_pymcs_steps_beside_a_simulator_bring_a_warning(simulated, other, cores, caplog):
    model, _ = simulated
    steps = [RAM([model["x"]], model=model), other([model["centre"]], model=model)]
    pm.sample(20, tune=0, chains=2, cores=cores, step=steps, model=model, progressbar=False)
    assert ("Other steps move centre" in caplog.text) == (other is pm.Metropolis)


@pytest.mark.slow
def test_a_tempered_simulator_is_sampled_exactly(simulated):
    model, truth = simulated
    assert_follows(
        sample(model, TemperedRAM(model=model, levels=2, steps_per_draw=6), 700, 200).posterior["x"],
        truth,
        80,
    )
