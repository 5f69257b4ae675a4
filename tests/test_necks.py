"""A single `RAM()` samples the neck of a centred hierarchy, even one that tuning has never seen."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from harness import TAILS, assert_follows, assert_mean, messages, positions, sample, walk
from scipy import stats

from pymc_ram import RAM, black_box, resume
from pymc_ram._adaptation.transport import adaptation


def observations(groups, spread):
    y = np.random.default_rng(groups).normal(size=groups)
    return spread * (y - y.mean()) / y.std()


def quantiles_of_tau(y, levels):
    """Under tau ~ HalfNormal(2), theta ~ Normal(0, tau) and y ~ Normal(theta, 1)."""
    tau = np.linspace(0, 8, 100_001)[1:]
    lp = -(y @ y / (1 + tau**2) + len(y) * np.log1p(tau**2) + tau**2 / 4) / 2
    masses = np.cumsum(np.exp(lp - lp.max()))
    return np.interp(levels, masses / masses[-1], tau)


def assert_tau(draws, y, levels=(0.01, 0.05, 0.5)):
    for level, quantile in zip(levels, quantiles_of_tau(y, levels), strict=True):
        assert_mean(draws < quantile, level, 500, f"quantile {level}", (level - level**2) ** 0.5)


@pytest.mark.contract
def test_a_neck_too_large_for_a_map_gets_its_share_and_brings_no_warning(caplog):
    y = observations(45, 1.2)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", 0, pm.HalfNormal("tau", 2), shape=45), observed=y)
        idata = sample(model, RAM(), 5000)
    assert_tau(idata.posterior["tau"].values, y)
    assert "neck" not in caplog.text


@pytest.mark.long
def test_several_scales_and_a_location_with_no_data():
    with pm.Model() as model:
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau", shape=2)
        pm.StudentT("theta", 5, mu=mu, sigma=tau, shape=(22, 2))
        pm.LogNormal("rates", 0, tau[0], shape=3)
        found = sample(model, RAM(), 3000).posterior
    tau, theta, mu = (found[name].values for name in ("tau", "theta", "mu"))
    assert_follows(tau[..., 1], stats.halfnorm(), 100, levels=TAILS)
    assert_follows((theta[..., 3, 1] - mu) / tau[..., 1], stats.t(5))
    assert_follows(np.log(found["rates"].values[..., 0]) / tau[..., 0], stats.norm())


@pytest.mark.long
def test_the_moves_read_new_data_in_a_copy_of_the_step():
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("v", 0, 2)) * pm.Data("unit", 1.0)
        pm.Normal("x", pm.Data("centre", 0.0), scale, shape=45)
        model, step = cloudpickle.loads(cloudpickle.dumps((model, RAM()), protocol=5))
    pm.set_data({"centre": 50.0, "unit": 0.01}, model=model)
    start = {"v": np.array(0.0), "x": np.full(45, 50.01)}
    assert_follows(positions(step, start, 3000, 500, name="v"), stats.norm(0, 2), levels=TAILS)


@pytest.mark.long
def test_a_resumed_run_still_makes_the_moves():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 2)), shape=45)
        more = resume(
            sample(model, RAM(), 200, 500), RAM(), draws=3000, cores=1, progressbar=False, random_seed=1
        )
    assert_follows(more.posterior["v"].values[:, -3000:], stats.norm(0, 2), levels=TAILS)


@pytest.mark.slow
def test_an_emulated_chain_makes_them_too():
    y = observations(6, 1.1)
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, pm.HalfNormal("tau", 2), shape=6)
        pm.Normal("y", black_box(6)(lambda values: values + 0.0)(theta), observed=y)
        idata = sample(model, RAM(emulate=True), 4000, 300, chains=1)
    assert_tau(idata.posterior["tau"].values, y)


@pytest.mark.long
def test_effects_that_share_a_scale_and_read_each_other_move_together():
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("v", 0, 2))
        upper = pm.Normal("upper", 0, scale, shape=21)
        pm.Normal("lower", upper, scale + abs(upper[0]), shape=21)
        found = {name: each.values for name, each in sample(model, RAM(), 3000).posterior.items()}
    assert_follows(found["v"], stats.norm(0, 2), levels=TAILS)
    widths = np.exp(found["v"]) + np.abs(found["upper"][..., 0])
    assert_follows((found["lower"] - found["upper"])[..., 5] / widths, stats.norm())


@pytest.mark.slow
def test_a_scale_that_also_governs_values_that_are_not_carried_brings_the_warning(monkeypatch):
    monkeypatch.setattr(adaptation, "LARGEST", 0)  # or a map would lead into this neck
    with pm.Model() as model:
        v = pm.Flat("v", shape=13)
        pm.Normal("few", 0, scale := pm.math.exp(v[0] / 2), shape=2)
        pm.Potential("prior", -(v[0] ** 2) / 18 + pm.logp(pm.Normal.dist(0, scale), v[1:]).sum())
        step = RAM()
    said = [" ".join(messages(walk(step, model.initial_point(), 1000, 1000, chain))) for chain in range(8)]
    assert sum("a neck at low values of v[0]" in text for text in said) >= 5


@pytest.mark.long
def test_a_scale_that_the_likelihood_reads_too_brings_no_warning(caplog):
    """Five groups are integrated out by hand. Their term ties tau to `other`, too weakly to matter."""
    y = observations(25, 1.1)
    with pm.Model() as model:
        tau, other = pm.HalfNormal("tau", 2), pm.Normal("other")
        pm.Normal("y", pm.Normal("theta", 0, tau, shape=20), observed=y[:20])
        pm.Normal("rest", 1e-6 * other, pm.math.sqrt(1 + tau**2), observed=y[20:])
        idata = sample(model, RAM(), 2000, chains=6)
    assert_tau(idata.posterior["tau"].values, y)
    assert "neck" not in caplog.text


@pytest.mark.contract
def test_only_a_sampled_scale_brings_such_moves():
    with pm.Model() as model:
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
        pm.Normal("y", mu + tau * pm.Normal("offset", mu, 1, shape=3), tau, observed=[1.0, 2.0, 0.0])
        assert not RAM()._block.density.frames
        pm.MvNormal("theta", np.zeros(2), cov=tau**2 * np.eye(2))
        assert not RAM(jumps=False)._block.density.frames
        assert (step := RAM())._block.density.frames
    assert not any("neck" in text for text in messages(walk(step, model.initial_point(), 300, 300)))
