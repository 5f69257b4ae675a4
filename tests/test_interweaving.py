"""Moves that carry effects along, blocks that take turns, and `auto_blocks` from end to end."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, TAILS, assert_follows, sample, slow_but_the_first
from models import Box
from scipy import stats

from pymc_ram import (
    RAM,
    auto_blocks,
    plot_adaptation,
    plot_proposal,
    proposal_cov,
    resume,
    sample_on,
    sample_until,
)
from pymc_ram._model.blocking.evaluation import Evaluator
from pymc_ram._model.interweaving import priors
from pymc_ram._model.interweaving.carrying import Interweaver

GROUPS = 12
SEEN = 1 + 0.8 * stats.norm.ppf((np.arange(GROUPS) + 0.5) / GROUPS)
WEAK, STRONG = 1.5, 0.05


@cache
def hierarchy(form):
    """Three ways to write one posterior."""
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 3), pm.HalfNormal("tau", 1)
        if form == "centred":
            theta = pm.Normal("x", mu, tau, shape=GROUPS)
        elif form == "intercept":
            theta = mu + pm.Normal("x", 0, tau, shape=GROUPS)
        else:
            theta = mu + tau * pm.Normal("x", shape=GROUPS)
        pm.Normal("y", pm.Deterministic("theta", theta), pm.Data("noise", WEAK), observed=SEEN)
    return model


@cache
def steps_of(form):
    return auto_blocks(model=hierarchy(form))


def assert_exact(idata, noise, min_ess):
    """Tau by quadrature, then mu given tau and theta given both, which are normal."""
    edges = np.linspace(0, 6, 6001)
    grid = edges[1:] - 0.0005

    def given(tau):
        variance = tau**2 + noise**2
        precision = GROUPS / variance + 1 / 9
        return variance, SEEN.sum() / variance / precision, precision**-0.5

    variance, mean, sd = given(grid)
    log_density = stats.norm.logpdf(SEEN[:, None], mean, variance**0.5).sum(axis=0) + np.log(sd)
    log_density += stats.norm.logpdf(mean, 0, 3) + stats.norm.logpdf(grid)
    mu, tau, theta = (idata.posterior[name].values for name in ("mu", "tau", "theta"))
    shrink = tau**2 / (tau**2 + noise**2)
    residual = (theta[..., 0] - mu - shrink * (SEEN[0] - mu)) / (noise * shrink**0.5 + 1e-300)
    laws = {
        "tau": (tau, stats.rv_histogram((np.exp(log_density - log_density.max()), edges), density=True)),
        "mu": (mu, stats.norm(*given(tau)[1:])),
        "theta": (residual, stats.norm()),
    }
    for label, (draws, law) in laws.items():
        assert_follows(draws, law, min_ess, label, TAILS)


def run(form, noise, steps=None, draws=1000, **options):
    pm.set_data({"noise": noise}, model=hierarchy(form))
    return sample(hierarchy(form), steps or steps_of(form), draws, 500, **options)


@pytest.mark.parametrize("noise", [WEAK, STRONG])
@pytest.mark.parametrize(
    "form",
    ["centred", *(pytest.param(form, marks=pytest.mark.long) for form in ("intercept", "not centred"))],
)
def test_any_form_is_sampled_exactly_whether_groups_are_weak_or_strong(form, noise, caplog):
    assert_exact(run(form, noise), noise, min_ess=400)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_the_harness_fails_without_the_jacobian(monkeypatch):
    monkeypatch.setattr(priors, "unless_rounded", lambda log_jacobian, _: pt.zeros_like(log_jacobian))
    with pytest.raises(AssertionError, match="tau location"):
        assert_exact(run("centred", WEAK, auto_blocks(model=hierarchy("centred")), 100), WEAK, min_ess=1)


@pytest.mark.slow
def test_effort_goes_to_the_form_that_mixes():
    weak, strong = (
        run("centred", noise, draws=100, chains=1).sample_stats["n_evals"].values.mean(axis=(0, 1))
        for noise in (WEAK, STRONG)
    )
    assert weak[1] > 3 * strong[1] > 0
    assert strong[0] > 3 * strong[1]


@pytest.mark.slow
def test_the_log_can_be_pasted(caplog):
    with caplog.at_level(logging.INFO, "pymc.ram"):
        steps = auto_blocks(model=hierarchy("centred"), steps_per_draw=7)
    (code,) = (message.partition("chose:")[2] for message in caplog.messages if "chose" in message)
    with hierarchy("centred") as model:
        pasted = eval(code, {"RAM": RAM, "model": model})
    first, second = (run("centred", WEAK, each, 20, chains=1) for each in (steps, pasted))
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"])


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_any_cores_and_with_a_step_left_out():
    steps = steps_of("centred")
    one, two = (run("centred", WEAK, draws=20, cores=cores).posterior["x"] for cores in (1, 2))
    np.testing.assert_array_equal(one, two)
    evaluated = steps[1]._sampler.chain.state.members.copy()
    run("centred", WEAK, steps[::2], draws=5, chains=1)
    assert steps[1]._sampler.chain.state.members.tobytes() == evaluated.tobytes()


def test_the_results_can_be_read_and_resumed(caplog):
    idata, model = run("centred", WEAK, draws=30), hierarchy("centred")
    assert proposal_cov(idata, "x").dims == ("chain", "x_dim_0", "parameter", "parameter_2")
    np.testing.assert_allclose(
        proposal_cov(idata, "tau")[-1], (S := steps_of("centred")[0]._sampler.metropolis.walk.S[0]) @ S.T
    )
    assert "mu, tau, carrying x" in [left.get_title() for left, _ in plot_adaptation(idata)]
    assert plot_proposal(idata, ["mu", "tau"]).shape == (1, 1)
    plt.close("all")

    quiet = {"model": model, "cores": 1, "progressbar": False, "random_seed": SEED}
    longer = resume(idata, steps_of("centred"), 600, **quiet)
    assert_exact(longer, WEAK, min_ess=200)
    assert "neck" not in caplog.text
    before, after = np.split(longer.sample_stats["n_evals"].values[..., -1], [30], axis=1)
    np.testing.assert_allclose(after.mean(axis=1), before.mean(axis=1), rtol=0.1)
    pm.set_data({"noise": STRONG}, model=model)
    with pytest.raises(ValueError, match="data have changed"):
        resume(idata, steps_of("centred"), **quiet)


@pytest.mark.slow
def test_sample_until_and_sample_on():
    model = hierarchy("centred")
    pm.set_data({"noise": WEAK}, model=model)
    options = {"tune": 300, "chains": 2, "random_seed": SEED, "model": model, "progressbar": False}
    here = sample_until(lambda: steps_of("centred"), ess=600, cores=1, **options)
    assert_exact(here, WEAK, min_ess=300)
    with ThreadPoolExecutor(1) as executor:
        there = sample_until(auto_blocks, ess=600, executor=executor, **options)
        assert_exact(sample_on(executor, auto_blocks, **{**options, "chains": 1}), WEAK, min_ess=100)
    np.testing.assert_array_equal(here.posterior["x"], there.posterior["x"])


INDEX, SLOPE = np.arange(8) % 3, np.r_[1.0, 2.0, 0.0, -1.0, 3.0, 0.0, 1.0, 1.0]


def _observed(effect, predictor):
    pm.Normal("y", predictor(effect), observed=np.zeros(8))
    return effect


CARRIED = {
    "normal": lambda a, b: pm.Normal("x", a, b, shape=3),
    "student": lambda a, b: pm.StudentT("x", 4, a, sigma=b, shape=3),
    "lognormal": lambda a, b: pm.LogNormal("x", a, b, shape=3),
    "half Cauchy": lambda a, b: pm.HalfCauchy("x", b, shape=3),
    "zero sum": lambda a, b: pm.ZeroSumNormal("x", b, shape=(2, 3)),
    "multivariate": lambda a, b: pm.MvNormal("x", a, cov=b * np.eye(2) + b**2, shape=(3, 2)),
    "a covariance that may fail": lambda a, b: pm.MvNormal(
        "x", 0, cov=b * np.eye(2) + a / 2 * (1 - 2 * np.eye(2)), shape=(3, 2)
    ),
    "gamma": lambda a, b: pm.Gamma("x", b, pt.exp(a), shape=3),
    "beta": lambda a, b: pm.Beta("x", b, pt.exp(a), shape=3),
    "bounded below": lambda a, b: pm.TruncatedNormal("x", a, b, lower=0, shape=3),
    "bounded above": lambda a, b: pm.TruncatedNormal("x", a, b, upper=1, shape=3),
    "truncated": lambda a, b: pm.Truncated("x", pm.LogNormal.dist(a, b), lower=0.2, upper=5, shape=3),
    "Dirichlet": lambda a, b: pm.Dirichlet("x", b * pt.exp(a * np.arange(3)), shape=(4, 3)),
    "intercept": lambda a, b: _observed(pm.Normal("x", shape=4), lambda x: a + b * x[INDEX]),
    "slopes": lambda a, b: _observed(
        pm.Normal("x", shape=(4, 2)),
        lambda x: a + b * x[INDEX, 0] + (a + x[INDEX, 1] + b * x[INDEX, 0]) * SLOPE,
    ),
    "a Cholesky factor": lambda a, b: _observed(
        pm.Normal("x", shape=(4, 2)), lambda x: (a + x @ pt.stacklists([[b, 0.0], [a, 1 / b]]).T).ravel()
    ),
}


def carrier(name, is_partial=False):
    """Return a start, and a function from (a, log b) before and after to the new x and the terms."""
    with pm.Model() as model:
        x = model.rvs_to_values[CARRIED[name](pm.Normal("a"), pm.HalfNormal("b"))]
    block, point = model.value_vars[:2], model.initial_point()
    terms, origins, values, stand_in = Interweaver(model, point).carry(
        block, [x], {x: 0} if is_partial else None
    )
    if is_partial:
        groups, d = point[x.name].reshape(len(point[x.name]), -1).shape
        roots = np.random.default_rng(SEED).normal(size=(groups, d, d + 1))
        stand_in.show(np.concatenate([roots @ roots.swapaxes(1, 2), roots[..., :1]], axis=2))

    def move(value, before, after):
        at = Evaluator(
            dict(zip([x, *origins, *block], map(np.asarray, [value, *before, *after]), strict=True))
        )
        return at[values[x.name]], [at[term.value].sum() for term in terms]

    return np.random.default_rng(SEED).normal(size=point[x.name].shape), move


@pytest.mark.parametrize(
    ("name", "is_partial"),
    [*((name, False) for name in CARRIED), *((name, True) for name in ("gamma", "multivariate", "slopes"))],
)
def test_each_map_composes_and_has_its_jacobian(name, is_partial):
    (x, move), (a, b, c) = carrier(name, is_partial), [(0.3, -0.2), (-0.5, 0.4), (1.0, 0.1)]
    y, terms = move(x, a, b)
    assert np.abs(y - x).max() > 0.1
    np.testing.assert_allclose(move(y, b, c)[0], move(x, a, c)[0], atol=1e-6)
    np.testing.assert_allclose(move(y, b, a)[0], x, atol=1e-6)
    columns = [(move(x + unit.reshape(x.shape), a, b)[0] - y).ravel() for unit in np.eye(x.size)]
    assert terms[-1] == pytest.approx(np.linalg.slogdet(columns)[1], abs=1e-6)


@pytest.mark.parametrize("name", ["intercept", "slopes", "a Cholesky factor"])
def test_a_predictor_is_held(name):
    x, move = carrier(name)
    assert move(x, (0.3, -0.2), (-0.5, 0.4))[1][-2] == pytest.approx(
        move(x, (0.3, -0.2), (0.3, -0.2))[1][-2], abs=1e-3
    )


def test_partial_non_centring_learns_a_normal_likelihood():
    """Its precision and its pull, from draws at fixed parameters. The columns come reversed."""
    precision, readings, rng = (
        np.array([[9.0, 6], [6, 4]]),
        np.array([1.0, -0.5]),
        np.random.default_rng(SEED),
    )
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("a"), np.array([1.0, 0.5]), shape=(3, 2))
    a, x = model.value_vars
    stand_in = Interweaver(model, model.initial_point()).carry([a], [x], {x: 0}).stand_in
    covariance = np.linalg.inv(precision + np.diag([1.0, 4]))
    mean = covariance @ (precision @ readings + 0.3 * np.array([1.0, 4]))
    found = stand_in.fitted(
        [{"a": 0.3, "x": each} for each in rng.multivariate_normal(mean, covariance, (8000, 3))]
    )
    np.testing.assert_allclose(
        found.mean(axis=0), np.c_[precision[::-1, ::-1], (precision @ readings)[::-1]], atol=0.6
    )


def test_a_block_in_float64_sees_each_move_of_one_in_float32():
    with pm.Model() as model:
        first = pm.Normal("first", dtype="float32")
        second = pm.Normal("second", first, 0.3)
        steps = [RAM([each], take_turns=True) for each in (first, second)]
    draws = sample(model, steps, 1500, 300, chains=1).posterior
    assert_follows(draws["second"] - draws["first"], stats.norm(0, 0.3), 300)


def _random_walk():
    """Return the effects, and their covariance as a function of their scale."""
    walk = pm.GaussianRandomWalk("x", sigma=pm.LogNormal("tau", 0, 0.3), init_dist=pm.Normal.dist(), steps=29)
    return walk, lambda tau: 1 + tau**2 * np.minimum.outer(range(30), range(30))


def _zero_sums():
    effects = pm.ZeroSumNormal("x", pm.LogNormal("tau", 0, 0.3), shape=(6, 5))
    return effects.ravel(), lambda tau: tau**2 * np.kron(np.eye(6), np.eye(5) - 1 / 5)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("build", [_random_walk, _zero_sums])
def test_effects_that_are_tied_together_converge_with_the_defaults(build):
    readings, is_seen = 2 * np.sin(np.arange(30.0)), (np.arange(30) % 7 != 3) | (build is _zero_sums)
    with pm.Model() as model:
        effects, covariance = build()
        pm.Normal("y", effects, 1, observed=np.where(is_seen, readings, np.nan))
        assert len(steps := auto_blocks()) <= 4
    edges = np.linspace(0.2, 4, 400)
    laws = (
        stats.multivariate_normal(cov=(covariance(tau) + np.eye(30))[np.ix_(is_seen, is_seen)])
        for tau in edges[1:]
    )
    heights = stats.lognorm.pdf(edges[1:], 0.3) * [law.pdf(readings[is_seen]) for law in laws]
    truth = stats.rv_histogram((heights, edges + (edges[1] - edges[0]) / 2), density=True)
    assert_follows(sample(model, steps, chains=1).posterior["tau"], truth, 100)


@pytest.mark.long
def test_an_lkj_hierarchy_converges_with_the_defaults():
    """Its data are so weak that the posterior is the prior, funnel and all."""
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.LogNormal.dist(shape=3))
        effects = pm.MvNormal("effects", pm.Normal("mu", shape=3), chol=factor, shape=(8, 3))
        pm.Normal("y", effects, 1e4, observed=np.zeros((8, 3)))
        draws = sample(model, auto_blocks(), 700, 500, chains=1).posterior
    assert_follows(draws["factor_stds"][..., 2], stats.lognorm(1), 100)
    assert_follows(draws["factor_corr"][..., 0, 1], stats.beta(2.5, 2.5, -1, 2), 100)


def test_no_move_goes_where_rounding_would_put_the_effects_on_their_mean():
    x, move = carrier("normal")
    assert np.isfinite(move(x, (1.0, 0.0), (1.0, -15.0))[1][-1])
    assert move(x, (1.0, 0.0), (1.0, -40.0))[1][-1] == move(x, (1.0, -40.0), (1.0, 0.0))[1][-1] == -np.inf


def test_the_move_adds_no_nan_of_its_own_where_a_parameter_is_out_of_range():
    x, move = carrier("a covariance that may fail")
    y, terms = move(x, (0.3, 0.0), (2.0, 0.0))
    assert np.isfinite([*y.ravel(), terms[-1]]).all()


@pytest.mark.slow
def test_an_initial_point_may_give_some_values_only():
    with pm.Model():
        root = Box(lambda x: np.log(x) if (x > 0).all() else 1 // 0, output=pt.dvector)
        pm.Normal("y", root(pm.Normal("x", pm.Normal("mu"), shape=6)), observed=np.zeros(6))
        assert auto_blocks(initial_point={"x": 5.0})[0]._block.layout.groups


def test_a_model_with_no_groups_gets_the_plain_step():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=6).sum(), observed=0.0)
        (step,) = auto_blocks()
    assert (step.vars, step._block.plan.given) == (model.value_vars, RAM(model=model)._block.plan.given)


@pytest.mark.contract
@pytest.mark.parametrize("form", slow_but_the_first(["centred", "not centred"]))
def test_a_model_with_dims_is_interwoven(form):
    import pymc.dims as pmd

    noise = WEAK if form == "centred" else STRONG
    with pm.Model(coords={"subject": range(GROUPS)}) as model:
        mu, tau = pmd.Normal("mu", 0, 3), pmd.HalfNormal("tau", 1)
        if form == "centred":
            theta = pmd.Normal("theta", mu, tau, dims="subject")
        else:
            theta = pmd.Deterministic("theta", mu + tau * pmd.Normal("x", dims="subject"))
        pmd.Normal("y", theta, noise, observed=pmd.as_xtensor(SEEN, dims=("subject",)))
        assert_exact(sample(model, auto_blocks(), 1000, 500), noise, min_ess=400)


@pytest.mark.long
@pytest.mark.parametrize("name", ["bounded below", "truncated", "Dirichlet"])
def test_a_bounded_effect_with_no_data_does_not_hold_its_scale_back(name):
    with pm.Model() as model:
        is_simplex = name == "Dirichlet"
        law = stats.lognorm(1.5, scale=np.exp(5.0 if is_simplex else -3.0))
        CARRIED[name](pm.Normal("a", 1, 0.2), pm.LogNormal("b", np.log(law.median()), 1.5))
        assert_follows(sample(model, auto_blocks(), 1000, 500).posterior["b"], law, 500, levels=TAILS)


@pytest.mark.long
def test_groups_go_by_name_in_a_model_with_dims_and_transforms():
    import pymc.dims as pmd

    with pm.Model(coords={"subject": range(6), "part": range(3)}) as model:
        x = pmd.HalfNormal("x", 2.0, dims="subject")
        pm.Dirichlet("w", np.ones(3), dims=("subject", "part"))
        steps = auto_blocks()
    assert [step._block.layout.groups for step in steps] == ["subject", "subject"]
    assert_follows(sample(model, steps).posterior[x.name].values[..., 0], stats.halfnorm(0, 2), 300, "x")


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda m: auto_blocks(groups="subject"), TypeError, "chooses groups"),
        (lambda m: auto_blocks([m["theta"]]), ValueError, "Deterministic"),
        (lambda m: auto_blocks(initial_point={"tau": 1.0}), ValueError, "has tau.* mu, tau_log__, x"),
        (lambda m: auto_blocks(gamma=2), ValueError, "gamma"),
        (lambda m: RAM([m["x"]], groups=1), ValueError, "an axis of x"),
        (lambda m: RAM([m["x"]], groups={"mu": 0}), ValueError, "an axis for each"),
        (lambda m: RAM([m["mu"], m["x"]], groups=0), ValueError, "an axis of mu"),
        (lambda m: RAM(interweave=[m["x"]]), ValueError, "in `vars` too"),
        (lambda m: RAM([m["mu"]], interweave=[m["tau"]]), ValueError, "no location or scale"),
        (lambda m: RAM([m["mu"]], interweave=[m["y"]]), ValueError, "`interweave` has y"),
        (lambda m: RAM([m["mu"]], take_turns="yes"), (TypeError, ValueError), "take_turns"),
    ],
)
def test_bad_arguments(make, error, message):
    with hierarchy("centred") as model, pytest.raises(error, match=message):
        make(model)
