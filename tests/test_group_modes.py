"""Groups whose effects have several modes, given the rest of the model."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from harness import SEED, assert_follows, assert_mean, messages, replace_kernel, sample, walk
from pymc.step_methods import CompoundStep
from scipy import stats

from pymc_ram import RAM, auto_blocks, resume
from pymc_ram._kernels.darting import Peaks

GRID = np.linspace(-12, 12, 12001)
WEIGHTS = np.array([0.5, 0.2, 0.9, 1.0])


def law(log_density):
    density = np.exp(log_density - log_density.max())
    return stats.rv_histogram((density[1:] + density[:-1], GRID), density=True)


@cache
def mixtures():
    with pm.Model() as model:
        pm.NormalMixture("x", np.c_[WEIGHTS, 1 - WEIGHTS], [-4.0, 4.0], [0.3, 0.5], shape=4)
        return model, RAM(groups=0)


def assert_mixtures(x, min_ess=200):
    for g, weight in enumerate(WEIGHTS):
        density = weight * stats.norm.pdf(GRID, -4, 0.3) + (1 - weight) * stats.norm.pdf(GRID, 4, 0.5)
        assert_follows(x[..., g], law(np.log(density + 1e-300)), min_ess, f"group {g}")


def test_each_group_has_its_modes_in_their_weights_and_resumes_with_them():
    model, step = mixtures()
    idata = sample(model, step, 100, 400)
    longer = resume(idata, step, 1500, model=model, cores=1, progressbar=False, random_seed=SEED)
    assert_mixtures(longer.posterior["x"].values)
    with pytest.raises(ValueError, match="too thinned to hold its groups' modes"):
        resume(idata.isel(draw=slice(20)), step, model=model)


def test_darting_is_exact_with_peaks_in_the_wrong_places():
    """They are off centre, one is listed twice, and one is not there."""
    model, step = mixtures()
    run, places = walk(step, model.initial_point(), 6000, 300), np.array([-3.8, 4.3, 4.4, 0.5])
    for _ in range(301):
        next(run)
    replace_kernel(step, peaks=Peaks(np.full(4, 4), np.tile(places[:, None], (4, 1, 1)), np.ones((4, 1))))
    assert_mixtures(np.array([[point["x"] for point, _ in run]]), 100)


def test_groups_with_more_modes_than_are_sampled_get_a_warning():
    with pm.Model() as model:
        pm.Potential("wave", 30 * pm.math.cos(4 * pm.Normal("x", 0, 4, shape=5)))
        run = walk(RAM(groups=0), model.initial_point(), 20, 300)
    assert any("more than 4 modes" in message for message in messages(run))


def squared(prior_of_mean):
    """The data fix each effect's size, and say nothing of its sign."""
    with pm.Model() as model:
        theta = pm.Normal("theta", prior_of_mean(), 1.0, shape=8)
        pm.Normal("y", theta**2, 0.1, observed=np.linspace(2.0, 3.0, 8) ** 2)
        return model, auto_blocks()


@pytest.mark.slow
def test_effects_that_enter_squared_have_both_signs_in_their_weights():
    model, steps = squared(lambda: pm.Normal("mu", 0.2, 0.01))
    theta = sample(model, steps, 1500, 400).posterior["theta"].values
    for g, size in enumerate(np.linspace(2.0, 3.0, 8)):
        assert_mean(theta[..., g] > 0, 1 / (1 + np.exp(-2 * 0.2 * size)))


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "scale", "has_mirror"), [(0.0, 5.0, True), (2.5, 0.3, False)])
def test_a_mode_that_all_groups_share_gets_a_warning(centre, scale, has_mirror):
    model, steps = squared(lambda: pm.Normal("mu", centre, scale))
    step, point, found = CompoundStep(steps), model.initial_point() | {"theta": np.full(8, 2.5)}, []
    for i, each in enumerate(steps):
        each.set_rng(np.random.default_rng([SEED, i]))
    for draw in range(320):
        if draw == 300:
            step.stop_tuning()
        point, statistics = step.step(point)
        found += [each["warning"].message for each in statistics if each["warning"]]
    assert any("most groups and their population parameters" in each for each in found) == has_mirror
