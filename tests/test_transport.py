"""A chain learns a transport map where it needs one, keeps it, and says so where it cannot enter a neck."""

import numpy as np
import pymc as pm
import pytest
from harness import (
    SEED,
    TAILS,
    Z_LIMIT,
    assert_follows,
    assert_mean,
    curved_model,
    ess,
    messages,
    replace_kernel,
    sample,
    stored,
    walk,
)
from models import affine, rotated
from scipy import stats

from pymc_ram import RAM, resume
from pymc_ram._adaptation.transport import search
from pymc_ram._adaptation.transport.adaptation import MapAdaptation


def ridge():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("u") ** 2, 0.05, shape=2)
    return model


@pytest.fixture(scope="module")
def run():
    model = ridge()
    return model, sample(model, RAM(model=model), 200)


def test_a_gaussian_stays_linear_with_no_fit(monkeypatch):
    monkeypatch.delattr(search, "fit")
    step = RAM(model=affine("normal", rotated(np.geomspace(0.01, 10, 12)), 5.0))
    list(walk(step, {"x": np.zeros(12)}, 1, 1000))
    assert step._sampler.metropolis.transport is None


def test_a_ridge_costs_a_few_evaluations_for_each_effective_draw():
    model = ridge()
    idata = sample(model, RAM(model=model))
    assert idata.sample_stats["n_evals"].sum() / ess(idata.posterior["u"]) < 15


@pytest.mark.slow
def test_the_draws_do_not_depend_on_the_cores(run):
    model, idata = run
    np.testing.assert_array_equal(
        sample(model, RAM(model=model), 200, cores=2).posterior["x"], idata.posterior["x"]
    )


def test_the_map_is_stored_whole_and_resumed(run):
    model, idata = run
    step = RAM(model=model)
    longer = resume(idata, step, 3000, model=model, random_seed=SEED, cores=1, progressbar=False)
    later = longer.isel(draw=slice(200, None))
    np.testing.assert_equal(stored(later).annexes["map"].content, stored(idata).annexes["map"].content)
    assert later.sample_stats["jump_acceptance_rate"].mean() > 0.5
    assert_follows(later.posterior["u"], stats.norm(), min_ess=2000, levels=TAILS)


def test_a_step_without_jumps_passes_the_map_on(run):
    model, idata = run
    with pytest.warns(UserWarning, match="jump_share"):
        longer = resume(idata, RAM(model=model, jumps=False), 70, model=model, cores=1, progressbar=False)
    np.testing.assert_equal(
        stored(longer.isel(draw=slice(200, None))).annexes["map"].content,
        stored(idata).annexes["map"].content,
    )


def test_the_stored_map_is_the_chains_own():
    model = curved_model()
    step = RAM(model=model)
    idata = sample(model, step, 100, chains=1)
    before = step._sampler.metropolis.transport
    step._block.restore(stored(idata), model.initial_point())
    for name in ("centre", "basis", "box", "ends", "terms", "knots", "slopes", "inverse"):
        np.testing.assert_array_equal(
            getattr(step._sampler.metropolis.transport, name), getattr(before, name)
        )


def test_a_run_too_short_for_its_map_resumes_without_it_and_says_so(run, caplog):
    model, idata = run
    short = idata.isel(draw=slice(-3, None))
    longer = resume(short, RAM(model=model), 20, model=model, random_seed=SEED, cores=1, progressbar=False)
    assert longer.posterior.sizes["draw"] == 23
    assert "too short or too thinned to hold its transport map" in caplog.text


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x * [1, 0, 1], lambda x: x[:, [0, 0, 2]], lambda x: x * 1e200, lambda x: x * [1, np.nan, 1]],
    ids=["constant", "collinear", "overflowing", "NaN"],
)
@pytest.mark.slow
def test_a_fit_that_fails_costs_only_speed(spoil, monkeypatch):
    remember = MapAdaptation._remember

    def spoilt(self, path):
        remember(self, path._replace(points=spoil(path.points)))

    monkeypatch.setattr(MapAdaptation, "_remember", spoilt)
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("u") ** 2, 0.5, shape=2)
    assert_follows(
        sample(model, RAM(model=model, steps_per_draw=100), 2000, 300).posterior["u"], stats.norm()
    )


def test_a_map_that_is_often_not_finite_costs_only_rejections():
    model = ridge()
    step = RAM(model=model)
    run = walk(step, model.initial_point(), 6000, 1000)
    for _ in range(1001):
        next(run)
    step._sampler.metropolis.transport.box[1, 0] = 0.5
    replace_kernel(step, iterations=200)
    assert_follows([[point["u"] for point, _ in run]], stats.norm(), min_ess=50)


@pytest.mark.slow
def test_a_curved_block_stays_exact_beside_other_steps():
    with pm.Model() as model:
        shift, switch = pm.Normal("shift", 0, 0.03), pm.Bernoulli("switch", 0.3)
        u = pm.Normal("u", 0.5 * switch)
        x = pm.Normal("x", u**2 + shift, 0.1, shape=2)
        steps = [RAM([u, x]), RAM([shift]), pm.BinaryGibbsMetropolis([switch])]
    idata = sample(model, steps, 3000)
    assert steps[0]._sampler.metropolis.transport is not None
    posterior = idata.posterior
    assert_follows(posterior["u"] - 0.5 * posterior["switch"], stats.norm(), min_ess=1000, levels=TAILS)
    assert_follows(posterior["shift"], stats.norm(0, 0.03))
    assert_mean(posterior["switch"], 0.3)


def centred(groups):
    """With no data the scale keeps its prior, which is half-normal, so the neck has no end."""
    with pm.Model() as model:
        pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=groups)
    return model


@pytest.mark.slow
def test_the_neck_of_a_centred_hierarchy_is_entered():
    model = centred(6)
    tau = sample(model, RAM(model=model), 2000, chains=4).posterior["tau"]
    assert_follows(tau, stats.halfnorm())
    assert (tau < stats.halfnorm.ppf(0.01)).mean() > 0.002


def written_by_hand(groups):
    """The same density, in a form that shows no prior to follow."""
    with pm.Model() as model:
        law = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("tau"))
        pm.Potential("prior", pm.logp(law, pm.Flat("theta", shape=groups)))
    return model


@pytest.mark.parametrize(("build", "groups", "jumps"), [(centred, 10, False), (written_by_hand, 50, "auto")])
@pytest.mark.long
def test_a_neck_that_is_not_entered_brings_a_warning(build, groups, jumps):
    model = build(groups)
    step = RAM(model=model, jumps=jumps)
    said = [" ".join(messages(walk(step, model.initial_point(), 600, 1000, chain))) for chain in range(4)]
    assert any("a neck at low values of tau_log__" in text and "non-centred" in text for text in said)


@pytest.mark.parametrize("profile", ["ridge", "curved", "cauchy", "laplace"])
@pytest.mark.slow
def test_there_is_no_warning_where_the_draws_are_right(profile):
    model = {"ridge": ridge, "curved": curved_model}.get(profile, lambda: affine(profile, np.eye(3)))()
    step = RAM(model=model)
    for chain in range(3):
        assert not any(
            "neck" in text for text in messages(walk(step, model.initial_point(), 600, 1000, chain))
        )


@pytest.mark.long
def test_the_mouth_of_a_funnel_gets_its_share():
    """There the groups lie many times further out than any point that tuning has seen.

    Some chains go there seldom and then stay long, which no ESS shows. So the chains' spread gives the error.
    """
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 1.5)), shape=9)
    v = sample(model, RAM(model=model), 12_000, chains=12).posterior["v"].values
    shares = (v > stats.norm(0, 1.5).ppf(0.99)).mean(axis=1)
    assert abs(shares.mean() - 0.01) < Z_LIMIT * stats.sem(shares)
