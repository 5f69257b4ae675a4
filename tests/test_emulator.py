"""The emulator saves calls, and the draws are exact however bad it is."""

import threading
from functools import cache, partial
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from curved_posteriors import build
from harness import (
    TAILS,
    assert_follows,
    assert_reference,
    ess,
    messages,
    sample,
    slow_but_the_first,
    stored,
    walk,
)
from models import Box, black_box, standard_normal
from scipy import stats
from solvers import as_model, regression

from pymc_ram import RAM
from pymc_ram._adaptation.annealing import surrogate_chain
from pymc_ram._adaptation.modes.climb import Climb
from pymc_ram._adaptation.report import Phase
from pymc_ram._adaptation.tpcn import TPCNAdaptation
from pymc_ram._kernels import delayed
from pymc_ram._steps.calls import CallAccount
from pymc_ram._steps.sampler import Sampler
from pymc_ram._surrogate.oracle import Call
from pymc_ram._surrogate.probe import Dependencies
from pymc_ram._surrogate.protocol import Focus
from pymc_ram._surrogate.radial.regressor import RadialRegressor

KEEP_TUNING = {"discard_tuned_samples": False}


def residuals(v):
    return np.array([v[0] - 30, v[1] - v[0] / 10, v[2]])


@cache
def boxed_reference():
    """The harness's reference model, with three of its five variables seen only through a box."""
    box = Box(residuals, output=pt.dvector)
    with pm.Model() as model:
        outputs = box(pt.stack([pm.Flat("a"), pm.Flat("b"), pm.Flat("heavy")]))
        pm.Gamma("rate", 3, 200)
        pm.Beta("share", 2, 5)
        pm.Normal("y", outputs[:2], [10, 0.3], observed=np.zeros(2))
        pm.StudentT("z", 5, mu=outputs[2], sigma=1, observed=0.0)
    return model, box


def calls_of(idata):
    return int(idata.warmup_sample_stats["n_evals"].sum() + idata.sample_stats["n_evals"].sum())


def is_emulated(idata):
    shares = idata.sample_stats["emulator_share"].mean("draw").values
    return bool((shares.reshape(len(shares), -1)[:, 0] > 0.3).all())


def test_it_passes_the_harness_with_few_calls_and_counts_each():
    model, box = boxed_reference()
    step, box.function, box.calls = RAM(model=model), residuals, 0
    idata = sample(model, step, 2000, **KEEP_TUNING)
    assert_reference(idata)
    assert box.calls == calls_of(idata) == idata.sample_stats["total_evals"][:, -1].sum()
    assert box.calls < 3 * ess(idata.posterior["b"])
    assert idata.sample_stats["emulator_acceptance_rate"].mean() > 0.9


MISLED = {
    "biased": lambda v: residuals(v) + [7, 0.15, 0.5],
    "too narrow": lambda v: residuals(v) * [1.3, 1.2, 1.5],
    "with a false mode": lambda v: residuals(v) * [1, 1 - residuals(v)[1] / 2.4, 1],
}


def sample_misled(wrong):
    """Tuning sees another function than the kept draws do."""
    model, box = boxed_reference()

    def using(function, method):
        def swapped(sampler):
            box.function = function
            method(sampler)

        return mock.patch.object(Sampler, method.__name__, swapped)

    blind = mock.patch.object(CallAccount, "_repeat")  # or it would see through this
    with using(MISLED[wrong], Sampler.start), using(residuals, Sampler.freeze), blind:
        idata = sample(model, RAM(model=model, steps_per_draw=3), 2500, 300)
    assert is_emulated(idata)
    return idata


@pytest.mark.parametrize("wrong", MISLED)
def test_a_bad_emulator_passes_the_harness(wrong):
    idata = sample_misled(wrong)
    assert idata.sample_stats["emulator_acceptance_rate"].mean() < 0.85
    assert_reference(idata)


def test_without_the_second_acceptance_it_fails(monkeypatch):
    monkeypatch.setattr(delayed, "offer", lambda chain, y, _, offer=delayed.offer: offer(chain, y, 1e9))
    idata = sample_misled("biased")
    with pytest.raises(AssertionError, match="z = "):
        assert_reference(idata)


@pytest.mark.parametrize(("form", "most"), [("outputs", 3), ("loglike", 12)])
@pytest.mark.long
def test_the_tails_of_a_curved_regression(form, most):
    _, exact = build("two decays")
    model = as_model(regression("two decays"), form)
    idata = sample(model, RAM(model=model), 2000, **KEEP_TUNING)
    draws = idata.posterior["x"].values
    for i, truth in enumerate(np.c_[exact["log_rate"], exact["amplitude"]].T):
        assert_follows(draws[..., i], stats.rv_histogram(np.histogram(truth, 2000)), 1500, f"x{i}", TAILS)
    assert calls_of(idata) < most * ess(draws[..., 0])


@pytest.mark.parametrize(("sign", "power"), [(1, 1), (-1, 2)], ids=["sd", "minus, variance"])
def test_a_log_likelihood_with_an_unknown_noise_scale(sign, power):
    """With these priors the mean is Student, and the variance inverse gamma."""
    y = np.random.default_rng(0).normal(5, 2, 8)
    box = Box(lambda v: sign * stats.norm.logpdf(y, v[0], v[1] ** (1 / power)).sum())
    with pm.Model() as model:
        mean, scale = pm.Flat("mean"), pm.HalfFlat("scale")
        pm.Potential("y", sign * box(pt.stack([mean, scale])) - pt.log(scale))
    idata = sample(model, RAM(model=model))
    variance = idata.posterior["scale"] ** (2 / power)
    assert_follows(idata.posterior["mean"], stats.t(7, y.mean(), stats.sem(y)), 1000, levels=TAILS)
    assert_follows(variance, stats.invgamma(3.5, scale=4 * y.var()), 1000, levels=TAILS)
    assert stored(idata).annexes["emulator"].content["noise_scale"][3] == 2 / power


class Pair(Box):
    """Two inputs, and two outputs of which one is an integer."""

    def __init__(self):
        super().__init__(None)
        self.itypes, self.otypes = [pt.dscalar, pt.dvector], [pt.dmatrix, pt.lscalar]

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0], outputs[1][0] = np.outer([1, 1], inputs[0] + inputs[1]), np.array(2)


def several_boxes(x):
    table, count = Pair()(x[0], x[1:])
    return Box(np.log, output=pt.dvector)(Box(np.exp, output=pt.dvector)(table.sum(axis=0) / count))[0]


def one_box_twice(x):
    box = Box(lambda v: v / 2, pt.dscalar)
    return 2 * (box(x[0]) + box(x[1]))


def a_box_in_a_scan(x):
    box = Box(np.sum)
    return pytensor.scan(
        lambda v, z: box(pt.stack([v, z])), x, pt.zeros((), "float64"), return_updates=False
    )[-1]


@pytest.mark.parametrize("total", [several_boxes, one_box_twice, a_box_in_a_scan])
@pytest.mark.slow
def test_any_arrangement_of_boxes(total):
    with pm.Model() as model:
        pm.Normal("y", total(pm.Normal("x", shape=2)), 1, observed=3.0)
    idata = sample(model, RAM(model=model), tune=300, chains=1)
    assert is_emulated(idata)
    assert_follows(idata.posterior["x"].sum("x_dim_0"), stats.norm(2, (2 / 3) ** 0.5), 400)


@pytest.mark.slow
def test_inputs_that_other_steps_own():
    box = Box(lambda v: v.sum(keepdims=True), output=pt.dvector)
    with pm.Model() as model:
        x, other, flag = pm.Normal("x"), pm.Normal("other"), pm.Bernoulli("flag", 0.5)
        pm.Normal("y", box(pt.stack([x, other, flag])), 1, observed=[2.0])
        steps = [RAM([x]), RAM([other])]
    idata = sample(model, steps, 1500, 300, chains=1)
    assert is_emulated(idata)
    posterior = idata.posterior
    for name in ("x", "other"):
        assert_follows(posterior[name] - (2 - posterior["flag"]) / 3, stats.norm(0, (2 / 3) ** 0.5), 300)


@pytest.mark.slow
def test_other_blocks_that_feed_no_box_cost_no_call():
    box = Box(lambda x: x, output=pt.dvector)
    with pm.Model() as model:
        centre = pm.Normal("centre")
        x = pm.Normal("x", centre, shape=2)
        pm.Normal("y", box(x), 1, observed=[1.0, 3.0])
        steps = [RAM([x]), RAM([centre])]
    idata = sample(model, steps, tune=300)
    assert idata.sample_stats["n_evals"][..., 0].mean() < 1.2
    assert_follows(idata.posterior["centre"], stats.norm(1, 0.5**0.5), 400)


@pytest.fixture(scope="module")
def potential():
    model, box = black_box()
    return model, box, RAM(model=model), RAM(model=model, emulate=False)


@pytest.mark.parametrize("failure", slow_but_the_first([np.nan, -np.inf, -1e100, -9999.0]))
def test_a_box_that_fails_in_part_of_the_space(potential, failure):
    model, box, step, _ = potential
    box.function = lambda x: standard_normal(x) if x[0] < 0.5 else failure
    idata = sample(model, step, 3000, 200, chains=1)
    assert is_emulated(idata)
    assert_follows(idata.posterior["x"][..., 0], stats.truncnorm(-np.inf, 0.5), 400, levels=TAILS)


AWKWARD = {
    "staircase": lambda x: -0.5 * x[0] ** 2 - 4.5 * np.round(x[1] / 3) ** 2,
    "ripples": lambda x: standard_normal(x) + 5 * np.sin(300 * x[1]),
    "funnel": lambda x: -0.5 * x[0] ** 2 - x[0] - 0.5 * (x[1] * np.exp(-x[0])) ** 2,
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.long
def test_an_awkward_box_costs_little_more_than_with_no_emulator(potential, name):
    model, box, step, plain = potential
    box.function = AWKWARD[name]
    chains = 16 if name == "ripples" else 1  # a chain's iterations in a draw vary tenfold there
    idata, without = (sample(model, each, 700, 700, chains=chains, **KEEP_TUNING) for each in (step, plain))
    assert calls_of(idata) < 1.5 * calls_of(without)
    assert_follows(idata.posterior["x"][..., 0], stats.norm(), 70, levels=TAILS)


@pytest.mark.slow
def test_a_warning_explains_why_it_was_given_up(potential):
    model, box, step, _ = potential
    box.function = lambda x: standard_normal(x) + 4 * np.sin(300 * x[1]) + 4 * np.sin(700 * x[0])
    told = " ".join(messages(walk(step, model.initial_point(), 2, 500)))
    assert "was given up" in told
    assert "Predictions are far easier to learn than a log likelihood" in told
    box.function = standard_normal
    assert "Raise `tune`" in " ".join(messages(walk(step, model.initial_point(), 2, 3)))
    assert not messages(walk(step, model.initial_point(), 300, 100))


@pytest.mark.parametrize("depth", [0.0, 100.0])
def test_a_tuning_chain_in_a_false_mode_of_the_emulator_is_noticed(potential, monkeypatch, depth):
    model, box, step, _ = potential
    monkeypatch.setattr(surrogate_chain, "_SHRUNK", np.inf)
    monkeypatch.setattr(CallAccount, "_repeat", lambda *_: None)
    box.function, told = standard_normal, ""
    for _, statistics in walk(step, model.initial_point(), 2, 300):
        told += statistics["warning"].message if statistics["warning"] else ""
        if statistics["phase"] == Phase.TUNING:
            box.function = lambda x: standard_normal(x) - depth
    assert ("a mode where the solver has none" in told) == bool(depth)


def test_a_box_that_changes_is_not_emulated(potential):
    """Noise would have shown at the starting point."""
    model, box, step, _ = potential
    box.function = lambda x: standard_normal(x) + 1e-3 * max(box.calls - 20, 0)
    box.calls = 0
    run = list(walk(step, model.initial_point(), 20, 200))
    (message,) = messages(run)
    assert "The same input gave two results in Box" in message
    assert not any(statistics["emulator_share"] for _, statistics in run)
    box.calls = 0
    with pytest.raises(ValueError, match="two results for the same inputs"):
        list(walk(RAM(model=model, emulate=True), model.initial_point(), 1, 10))


def test_where_it_cannot_apply_true_is_an_error_and_auto_is_off(potential):
    with pm.Model() as compiled:
        pm.Normal("x")
    boxed = partial(dict, model=potential[0])
    for kind, options, reason in (
        (RAM, {"model": compiled}, "no Python function"),
        (RAM, boxed(adapt="always"), 'adapt="tune"'),
    ):
        with pytest.raises(ValueError, match=reason):
            kind(emulate=True, **options)
        assert "emulator_share" not in kind(**options).stats_dtypes_shapes
    assert "emulator_share" not in RAM.paper(**boxed()).stats_dtypes_shapes
    with pytest.raises(ValueError, match="`emulate` must be"):
        RAM(emulate="yes", **boxed())


@pytest.mark.parametrize(("depth", "is_told"), [(30.0, False), (0.0, True)])
def test_climbs_leave_a_false_mode_and_keep_an_equal_one(depth, is_told):
    """The climb from the starting point ends at -2, which is `depth` nats below the mode at 2."""
    box = Box(
        lambda x: np.array([10 * (x[0] ** 2 - 4), (2 * depth) ** 0.5 * (x[0] - 2) / 4]), output=pt.dvector
    )
    with pm.Model():
        pm.Normal("y", box(pm.Normal("x", 0, 2, shape=1)), 1, observed=np.zeros(2))
        step = RAM()
    run = list(walk(step, {"x": np.array([-1.5])}, 300, 100))
    assert ("found 2 modes" in " ".join(messages(run))) == is_told
    assert is_told or min(point["x"][0] for point, _ in run[100:]) > 1.8


def test_a_mode_that_is_not_sampled_is_told_beside_another_block():
    box = Box(lambda x: np.logaddexp(standard_normal(x - [5, 0]), standard_normal(x + [5, 0])))
    with pm.Model() as model:
        x, other = pm.Normal("x", 0, 6, shape=2), pm.Normal("other")
        pm.Potential("y", box(x) - (x[1] - other) ** 2)
        step = RAM([x], jumps=False)
    run = walk(step, model.initial_point() | {"x": np.array([5.0, 0.0])}, 300, 100)
    assert "what may be another mode" in " ".join(messages(run))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.slow
def test_units_do_not_matter_and_the_search_stays_within_the_prior(unit):
    def loglike(x):
        assert np.abs(x).max() < 100 * unit
        return standard_normal(np.sinh(x / unit) - 1) * 25

    with pm.Model() as model:
        pm.Potential("y", Box(loglike)(pm.Normal("x", 0, unit, shape=2)))
    idata = sample(model, RAM(model=model), 100, 200, **KEEP_TUNING)
    assert is_emulated(idata)
    assert calls_of(idata) < 2500


def test_a_step_whose_box_cannot_be_copied_is_used_twice():
    box = Box(standard_normal)
    box.lock = threading.Lock()
    with pm.Model() as model:
        pm.Potential("y", box(pm.Flat("x", shape=2)))
        step = RAM()
    np.testing.assert_array_equal(*(sample(model, step, 20, 50).posterior["x"] for _ in range(2)))


@pytest.mark.parametrize(
    ("owner", "name"), [(Climb, "_plan"), (TPCNAdaptation, "refit")], ids=["climb", "chain"]
)
def test_an_error_of_ours_in_training_is_not_taken_for_the_users(potential, monkeypatch, owner, name):
    """The later climbs forgive the user's exceptions, and the chain on the emulator forgives the model's."""
    model, box, step, _ = potential
    box.function, original, spared = standard_normal, getattr(owner, name), []

    def faulty(self, *args):
        spared.append(self)
        if owner is not Climb or self is not spared[0]:
            raise ZeroDivisionError("ours")
        return original(self, *args)

    monkeypatch.setattr(owner, name, faulty)
    with pytest.raises(ZeroDivisionError, match="ours") as caught:
        list(walk(step, model.initial_point(), 1, 50))
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.long
def test_a_wall_that_another_block_moves_leaves_no_hole_in_the_emulator():
    box = Box(lambda x: np.array([x[0], x[1] - 0.3 * x[0] ** 2]), output=pt.dvector)
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Normal("y", box(x), 1, observed=np.zeros(2))
        z = pm.Uniform("z", x[0] - 1.5, x[0] + 1.5, default_transform=None)
        steps = [RAM([x]), RAM([z])]
    idata = sample(model, steps, 1000, 300, chains=4, keep_warning_stat=True)
    assert (idata.sample_stats["emulator_acceptance_rate"].mean("draw") > 0.95).all()
    assert not any(idata.sample_stats["warning"].values.flat)
    assert_follows(idata.posterior["x"][..., 0], stats.norm(), 500, levels=TAILS)


def test_a_call_far_off_a_ridge_is_followed_by_one_on_its_flank():
    def call_at(x):
        return Call(np.array(x), np.zeros(0), np.zeros(1), -((x[1] / 0.01) ** 2) / 2)

    regressor = RadialRegressor(
        mock.Mock(is_log=np.zeros(2, bool)), Dependencies(np.arange(2), is_likelihood=True)
    )
    new = [call_at([3.0, 1.0]), call_at([2.0, 0.02]), call_at([1.0, -0.3])]
    regressor._calls = [*(call_at([x, 0.0]) for x in range(5)), *new]
    regressor._promising = {call.x.tobytes() for call in new}
    regressor._places = lambda calls: np.array([call.x for call in calls])
    nearer = regressor._toward_plausible(Focus(1.0, 0.0, 16.0))
    np.testing.assert_allclose(nearer, [[3.0, 0.04], [1.0, -0.04]])


def test_an_exception_in_tuning_or_after_it_reaches_the_user(potential):
    model, box, step, _ = potential

    def failing(x):
        if box.calls >= limit:
            raise error
        return standard_normal(x)

    for limit in (5, 60, 700):  # noqa: B007
        for error in (ArithmeticError, KeyboardInterrupt):
            box.function, box.calls = failing, 0
            with pytest.raises(error):
                list(walk(step, model.initial_point(), 1000, 100))
