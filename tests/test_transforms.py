"""Every transform that PyMC ships, in plain models, `pymc.dims` models and Bambi's."""

import numpy as np
import pymc as pm
import pytest
from harness import assert_follows, assert_mean, factor, messages, sample, walk
from pymc.distributions import transforms
from scipy import stats

from pymc_ram import AM, ASM, RAM, TemperedRAM


def draws_of(model, step, draws=2000, **options):
    return {name: v.values for name, v in sample(model, step, draws, **options).posterior.data_vars.items()}


ANGLE_STEPS = {
    "plain": RAM,
    "jumps": lambda: RAM(jumps=True),
    "groups": lambda: RAM(groups="item", jumps=True),
    "no fast start": lambda: RAM(fast_start=False),
    "always": lambda: RAM(adapt="always"),
    "AM": AM,
    "ASM": ASM,
    "tempered": TemperedRAM,
}


@pytest.mark.parametrize("kind", ANGLE_STEPS)
@pytest.mark.slow
def test_angles_beside_a_normal(kind):
    """One angle is nearly uniform, and one has its mode on the cut."""
    mu, kappa = np.array([0, 1, np.pi]), np.array([2, 0.1, 30])
    with pm.Model(coords={"item": range(3)}) as model:
        pm.VonMises("angle", mu, kappa, dims="item")
        pm.Normal("x", 0, 3, dims="item")
        step = ANGLE_STEPS[kind]()
    run = list(walk(step, model.initial_point(), 3000, 1000))
    assert not messages(run)
    assert np.abs(factor(step)[:, 0]).max() < 1e3  # an angle's row
    assert np.abs(factor(step)[0]).max() < 1e3
    angle, x = (np.array([[point[name] for point, _ in run[1000:]]]) for name in ("angle_circular__", "x"))
    for i in range(3):
        assert_follows(np.angle(np.exp(1j * (angle[..., i] - mu[i]))), stats.vonmises(kappa[i]), min_ess=100)
        assert_follows(x[..., i], stats.norm(0, 3), min_ess=100)


@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.slow
def test_an_angle_alone_and_a_ridge_round_a_torus(jumps):
    with pm.Model() as model:
        a = pm.VonMises("a", 0, 0.01)
        pm.VonMises("b", a, 60)
        pm.VonMises("alone", 0, 0.5)
        steps = [RAM([a, model["b"]], jumps=jumps), RAM([model["alone"]], jumps=jumps)]
    assert not messages(walk(steps[1], model.initial_point(), 100, 1000))
    found = draws_of(model, steps)
    assert_follows(found["a"], stats.vonmises(0.01))
    assert_follows(np.angle(np.exp(1j * (found["b"] - found["a"]))), stats.vonmises(60))
    assert_follows(found["alone"], stats.vonmises(0.5))


def test_a_circular_transform_with_a_period_of_its_own():
    class Clock(type(pm.distributions.transforms.circular)):
        def backward(self, value, *inputs):
            return value % 24

    with pm.Model() as model:
        hour = pm.Uniform("hour", 0, 24, default_transform=Clock())
        pm.Potential("noon", 8 * pm.math.cos((hour - 12) * np.pi / 12))
        step = RAM(adapt="never", cov=9.0)
    assert_follows((draws_of(model, step)["hour"] - 12) * np.pi / 12, stats.vonmises(8))


@pytest.mark.slow
def test_ordered_simplex_and_sum_to_zero():
    with pm.Model() as model:
        pm.Normal("ordered", shape=3, transform=transforms.ordered, initval=[-1, 0, 1])
        pm.Uniform("both", shape=2, transform=transforms.ordered, initval=[0.3, 0.6])
        pm.Dirichlet("simplex", [0.5, 2, 3])
        pm.ZeroSumNormal("zero", shape=3)
        pm.Gamma("soft", 2, 1, default_transform=transforms.log_exp_m1)
        step = RAM()
    found = draws_of(model, step)
    assert_follows(stats.norm.cdf(found["ordered"][..., 0]), stats.beta(1, 3))
    assert_follows(found["both"][..., 1], stats.beta(2, 1))
    assert_follows(found["simplex"][..., 0], stats.beta(0.5, 5))
    assert_follows(found["zero"][..., 2], stats.norm(0, (2 / 3) ** 0.5))
    assert_follows(found["soft"], stats.gamma(2))


@pytest.mark.slow
def test_cholesky_factors():
    with pm.Model() as model:
        pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0, shape=3))
        step = RAM()
    found = draws_of(model, step, 3000)
    assert_follows(found["chol_stds"][..., 1], stats.expon())
    assert_follows((found["chol_corr"][..., 0, 1] + 1) / 2, stats.beta(2.5, 2.5))


@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.long
def test_an_interval_with_random_bounds(blocks):
    with pm.Model() as model:
        low = pm.Normal("low")
        x = pm.Uniform("x", low, low + 1 + low**2)
        pm.Potential("fit", -0.5 * x**2)
        steps = [RAM()] if blocks == 1 else [RAM([low]), RAM([x])]
    found = draws_of(model, steps, 3000)
    grid = np.linspace(-8, 8, 4001)
    weights = (
        stats.norm.pdf(grid) * np.diff(stats.norm.cdf([grid, grid + 1 + grid**2]), axis=0)[0] / (1 + grid**2)
    )
    assert_mean(found["low"], np.average(grid, weights=weights))
    assert_mean(found["low"] ** 2, np.average(grid**2, weights=weights))


@pytest.mark.slow
@pytest.mark.contract
def test_a_model_with_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"item": range(2), "part": range(3)}) as model:
        rate = pmd.Gamma("rate", 2, 1, dims="item")
        pmd.Beta("share", 2, 5, dims="item")
        pmd.Dirichlet("simplex", pmd.as_xtensor(np.array([1.0, 2, 3]), dims=("part",)), core_dims="part")
        pmd.ZeroSumNormal("zero", core_dims="part")
        seen = pmd.Data("seen", np.array([[1, 2, 3], [0.5, 0.5, 1]]), dims=("item", "part"))
        pmd.Gamma("y", 1, rate, observed=seen, dims=("item", "part"))
        step = RAM()
    assert step._block.density.extent.is_log.tolist() == [True] * 6 + [False] * 2
    found = draws_of(model, step)
    assert_follows(found["rate"][..., 0], stats.gamma(5, scale=1 / 7))
    assert_follows(found["share"][..., 1], stats.beta(2, 5))
    assert_follows(found["simplex"][..., 0], stats.beta(1, 5))
    assert_follows(found["zero"][..., 2], stats.norm(0, (2 / 3) ** 0.5))


@pytest.mark.slow
def test_a_model_built_by_bambi():
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40), "g": np.arange(40) % 4})
    normal = bambi.Prior("Normal", mu=0, sigma=1)
    priors = {
        "x": normal,
        "sigma": 1.0,
        "1|g": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("Uniform", lower=1, upper=1.0001)),
    }
    built = bambi.Model("y ~ 0 + x + (1|g)", data, priors=priors, auto_scale=False)
    built.build()
    model = built.backend.model
    design = np.column_stack([data["x"], np.eye(4)[data["g"]]])
    cov = np.linalg.inv(np.eye(5) + design.T @ design)
    truth = stats.norm((cov @ design.T @ data["y"])[0], cov[0, 0] ** 0.5)
    offsets = model["1|g_offset"]
    grouped = RAM([offsets], groups=model.named_vars_to_dims[offsets.name][0], model=model)
    for step in (
        RAM(model=model),
        [grouped, RAM([v for v in model.free_RVs if v is not offsets], model=model)],
    ):
        assert_follows(draws_of(model, step, 1000)["x"], truth)
