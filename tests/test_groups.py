"""Many small blocks at once, and the refusal of groups that are not independent."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_follows, assert_mean, factor, messages, positions, sample, walk
from hypothesis import given, settings
from hypothesis import strategies as st
from models import Box, hierarchy, hierarchy_posterior
from pymc.distributions.dist_math import check_parameters
from scipy import stats

from pymc_ram import RAM
from pymc_ram._model.ownership import COUPLED, NO_GROUP, find_owners

NAMES = ["ann", "bo", "cy", "di", "ed"]
COORDS = {"subject": NAMES, "pair": range(2), "three": range(3)}


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 70), st.integers(0, 2**32))
def test_probing_finds_every_owner_and_every_coupling(groups, seed):
    rng = np.random.default_rng(seed)
    first, second = rng.integers(groups, size=(2, 40))
    x, y = rng.normal(size=(2, groups, 1))

    def elements(x):
        return np.r_[x[first, 0] ** 3, x[first, 0] + 2 * x[second, 0], 1.0, np.nan]

    owner = find_owners(elements, x, elements(x), y + 10, elements(y + 10)).owner
    np.testing.assert_array_equal(
        owner, [*first, *np.where(first == second, first, COUPLED), NO_GROUP, NO_GROUP]
    )


@pytest.mark.parametrize(
    ("others", "cores"),
    [("ram", 1), *(pytest.param(*each, marks=pytest.mark.long) for each in (("nuts", 1), ("discrete", 2)))],
)
def test_a_conjugate_hierarchy_group_by_group(others, cores):
    model = hierarchy(discrete=others == "discrete")
    with model:
        steps = [RAM([model["theta"]], groups="subject")] + [RAM([model["mu"]])] * (others != "nuts")
    posterior = sample(model, steps, 2000, 400, cores=cores).posterior
    mean, sd, flag = hierarchy_posterior(discrete=others == "discrete")
    draws = np.dstack([posterior["mu"], posterior["theta"]])
    for i in range(len(mean)):
        assert_mean(draws[..., i], mean[i], label=f"mean {i}")
        assert_mean((draws[..., i] - mean[i]) ** 2, sd[i] ** 2, label=f"variance {i}")
    if others == "discrete":
        assert_mean(posterior["flag"], flag)


@pytest.mark.long
def test_any_axis_several_variables_transforms_and_multivariate_priors():
    widths = np.geomspace(0.01, 100, 5)
    counts = np.random.default_rng(0).integers(20, size=(5, 3))
    with pm.Model(coords=COORDS) as model:
        pm.Normal("across", widths, widths, dims=("pair", "subject"))
        rate = pm.Gamma("rate", 2, 1, dims="subject")
        pm.Poisson("events", rate[None, :], observed=counts.T)
        shares = pm.Dirichlet("shares", np.ones(3), dims=("subject", "three"))
        pm.Multinomial("picks", counts.sum(axis=1), shares, observed=counts)
        pm.MvNormal("tied", np.zeros(2), [[1, 0.99], [0.99, 1]], dims=("subject", "pair"))
        step = RAM(groups="subject")
    idata = sample(model, step)
    posterior = {name: values.values for name, values in idata.posterior.data_vars.items()}
    for g, row in enumerate(counts):
        assert_follows(posterior["across"][:, :, 1, g], stats.norm(widths[g], widths[g]))
        assert_follows(posterior["rate"][:, :, g], stats.gamma(2 + row.sum(), scale=1 / 4))
        assert_follows(posterior["shares"][:, :, g, 0], stats.beta(1 + row[0], 2 + row[1:].sum()))
        assert_follows(np.diff(posterior["tied"][:, :, g])[..., 0], stats.norm(0, 0.02**0.5))
    assert factor(step).shape == (5, 7, 7)
    *_, (point, draw) = walk(step, model.initial_point(), 3)
    assert draw["lp"] == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point))


@pytest.fixture(scope="module")
def solver():
    box = Box(np.zeros_like, output=pt.dvector)
    with pm.Model(coords=COORDS):
        pm.Potential("solver", -0.5 * box(pm.Normal("x", dims="subject")).sum())
        return box, RAM(groups="subject")


@pytest.fixture
def boxed(solver):
    """Five standard normals, times exp(-f(x) / 2) for a vectorised black box f."""

    def with_function(function):
        solver[0].function, solver[0].calls = function, 0
        return solver[1]

    return with_function


START = {"x": np.zeros(5)}


def test_a_sweep_is_one_call_of_a_vectorised_black_box(boxed, solver):
    step = boxed(lambda x: (x[::-1] - np.arange(5)) ** 2)
    run = list(walk(step, START, 2000, 300))
    assert solver[0].calls == sum(draw["n_evals"] for _, draw in run)
    assert {draw["n_evals"] for _, draw in run[301:]} == {4 + 1}  # the sweeps and the guard
    for g in range(5):
        assert_follows([[point["x"][g] for point, _ in run[300:]]], stats.norm((4 - g) / 2, 0.5**0.5))


@pytest.mark.parametrize("beyond", [np.inf, np.nan])
def test_a_wall_that_the_first_probe_misses_stops_only_its_group(boxed, beyond):
    walls = np.array([0.5, 1.0, 1.5, 99, 99])
    run = list(walk(boxed(lambda x: np.where(x > walls, beyond, 0.0)), START, 3000, 300))
    x = np.array([[point["x"] for point, _ in run[300:]]])
    for g in range(5):
        assert_follows(x[..., g], stats.truncnorm(-np.inf, walls[g]), min_ess=800)
    if np.isnan(beyond):
        assert "3 of 5 groups (subject = ann, bo, cy)" in messages(run)[0]


def test_a_solver_that_fails_for_all_when_one_group_strays(boxed):
    x = positions(boxed(lambda x: x**2 + (np.nan if x[0] > 0.1 else 0)), START, 4000, 300)
    assert_follows(x[..., 0], stats.truncnorm(-np.inf, 0.1 * 2**0.5, scale=0.5**0.5))
    assert_follows(x[..., 1], stats.norm(0, 0.5**0.5))


def test_a_stuck_group_is_named(boxed):
    step = boxed(lambda x: np.where((np.arange(5) == 3) & (x != 0), np.inf, 0))
    (message,) = messages(walk(step, START, 5, 300))
    assert "never moved in 1 of 5 groups (subject = di)" in message


@pytest.mark.parametrize(
    "coupling",
    [
        lambda x: x**2 + np.where(x[0] > 1.5, np.roll(x, 1), 0),
        lambda x: np.where(x + np.roll(x, 1) > 2.5, np.inf, 0),
        lambda x: np.where((x > 1) & (np.roll(x, 2) > 1), 3.0, 0),
    ],
    ids=["in a corner", "a joint wall", "a joint step"],
)
def test_a_coupling_that_probing_misses_is_caught_while_sampling(boxed, coupling):
    run = walk(boxed(coupling), START, 1000, 1000)
    with pytest.raises(ValueError, match="not conditionally independent.* of solver depends"):
        list(run)


@pytest.mark.parametrize(("is_box", "failure"), [(True, np.nan), (True, 1e6), (False, np.nan)])
@pytest.mark.slow
def test_a_joint_wall_is_caught_between_turns_too(is_box, failure):
    """The sweep's point is inside the wall, but that of the groups which accept it can be outside."""

    def solve(x, where=np.where):
        return x * where((x**2).sum() > 12, failure, 0.3)

    with pm.Model(coords=COORDS) as model:
        x = pm.Normal("x", mu := pm.Normal("mu"), dims="subject")
        path = Box(solve, output=pt.dvector)(x) if is_box else solve(x, pt.where)
        pm.Normal("y", path, observed=np.zeros(5))
        steps = [RAM([mu], take_turns=True), RAM([x], groups="subject", take_turns=True)]

    def look(trace, draw):
        assert (draw.point["x"] ** 2).sum() <= 12

    for seed in range(4):
        with pytest.raises(ValueError, match="not conditionally independent.* of y depends"):
            sample(model, steps, 5000, chains=1, seed=seed, callback=look)


def test_an_index_hidden_in_a_black_box_that_changes_later_is_caught(boxed):
    shift = [0]
    run = walk(boxed(lambda x: np.roll(x, shift[0]) ** 2), START, 1000, 100)
    list(itertools.islice(run, 200))
    shift[0] = 1
    with pytest.raises(ValueError, match="two results in Box"):
        list(itertools.islice(run, 5))


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.GaussianRandomWalk("culprit", init_dist=pm.Normal.dist(), dims="subject"),
        lambda: pm.Normal("culprit", pm.Normal("x", dims="subject").mean(), observed=np.zeros(5)),
    ],
    ids=["prior", "likelihood"],
)
def test_coupled_groups_are_refused_at_construction(build):
    with pm.Model(coords=COORDS):
        build()
        with pytest.raises(
            ValueError, match="'subject' are not conditionally independent.* of culprit depends"
        ):
            RAM(groups="subject")


@pytest.mark.slow
def test_an_index_that_another_step_samples_is_followed():
    with pm.Model(coords={"subject": range(2)}) as model:
        x, pick = pm.Normal("x", dims="subject"), pm.Bernoulli("pick", 0.25)
        pm.Normal("y", x[pick], observed=2.0)
        step = RAM([x], groups="subject")
    posterior = sample(model, step, 3000, 300).posterior
    assert_mean(posterior["x"][..., 0], 0.75)
    assert_mean(posterior["x"][..., 1], 0.25)


def test_a_bad_parameter_in_one_group_rejects_only_that_group():
    """Some group's scale is negative in nearly every sweep, for which PyMC would void them all."""
    with pm.Model(coords={"subject": range(100)}) as model:
        scale = pm.Normal("x", 0, 1, dims="subject", initval=np.ones(100))
        pm.Normal("y", 0, scale, observed=np.full(100, 0.5))
        step = RAM(groups="subject")
    x = positions(step, model.initial_point(), 500, 500)
    assert_mean(
        x[0].T,
        stats.halfnorm.expect(lambda s: s * stats.norm.pdf(0.5, 0, s))
        / stats.halfnorm.expect(lambda s: stats.norm.pdf(0.5, 0, s)),
        min_ess=5000,
    )


def _weak_couplings(coupling):
    """40,000 rows, each of which changes by about 1e-5 nats."""
    with pm.Model(coords={"subject": range(4)}) as model:
        x, rows = pm.Normal("x", dims="subject"), np.arange(40_000) % 4
        pm.Potential("culprit", 1e-5 * coupling(x[rows], x[(rows + 1) % 4]))
        return list(walk(RAM(groups="subject"), model.initial_point(), 100, 100))


@pytest.mark.parametrize(
    "coupling",
    [
        lambda own, other: (own - other) ** 2,
        lambda own, other: own * other,
        lambda own, other: 1e3 * pt.sin(own) + pt.tanh(own * other),
        lambda own, other: pt.tanh(3 * pt.maximum(own + other - 1.5, 0)),
    ],
    ids=["difference", "product", "beside a strong own effect", "in a corner"],
)
@pytest.mark.slow
def test_many_tiny_couplings_are_refused(coupling):
    with pytest.raises(ValueError, match="not conditionally independent.* of culprit depends"):
        _weak_couplings(coupling)


def test_a_coupling_is_not_hidden_by_a_large_constant():
    with pm.Model(coords=COORDS) as model:
        pm.Potential("fit", Box(lambda x: -1e9 - 0.5 * ((x - 1) ** 2).sum())(pm.Normal("x", dims="subject")))
    with model, pytest.raises(ValueError, match="not conditionally independent"):
        list(walk(RAM(groups="subject"), model.initial_point(), 20, 20))


def test_a_count_over_the_groups_is_split():
    with pm.Model(coords=COORDS) as model:
        pm.Potential("penalty", -(pm.Normal("x", dims="subject") < 0).sum())
        step = RAM(groups="subject")
    assert_mean(positions(step, model.initial_point(), 2000, 300)[..., 0] < 0, 1 / (1 + np.e))


def test_as_many_leaks_of_either_sign_are_not():
    signs = np.random.default_rng(0).choice([-1, 1], 40_000)
    run = _weak_couplings(lambda own, other: 10 * pt.sin(own) + signs * pt.sin(other))
    assert np.std([point["x"] for point, _ in run]) > 0.7


@pytest.mark.parametrize("failure", [np.nan, 1e30])
@pytest.mark.slow
def test_a_solver_that_fails_for_all_and_has_a_constant_first_column(failure):
    def solve(x):
        return np.column_stack([np.ones(4), x[:4]]) + (failure if (x > 1).any() else 0)

    with pm.Model(coords=COORDS) as model:  # the last subject has no data
        path = Box(solve, output=pt.dmatrix)(pm.Normal("x", dims="subject"))
        pm.Normal("y", path, observed=np.zeros((4, 2)))
        step = RAM(groups="subject")
    x = positions(step, model.initial_point(), 2500, 200)
    assert_follows(x[..., 0], stats.truncnorm(-np.inf, 2**0.5, scale=0.5**0.5))
    assert_follows(x[..., 4], stats.truncnorm(-np.inf, 1))


@pytest.mark.slow
def test_a_sampled_row_of_an_identity_matrix_is_followed():
    with pm.Model(coords={"subject": range(3)}) as model:
        x, pick = pm.Normal("x", dims="subject"), pm.Categorical("pick", [0.2, 0.3, 0.5])
        pm.Normal("y", pt.eye(3)[pick] @ x, observed=2.0)
        step = RAM([x], groups="subject")
    posterior = sample(model, step, 3000, 300).posterior
    for g, chance in enumerate([0.2, 0.3, 0.5]):
        assert_mean(posterior["x"][..., g], chance)


_ROWS = np.random.default_rng(0).permutation(30)


@pytest.mark.parametrize(
    "checked",
    [
        lambda x: check_parameters(-x, x > 0),
        lambda x: check_parameters(-x.sum(), x > 0),
        lambda x: check_parameters(-x[_ROWS], x > 0),  # of one shape, but not aligned
        lambda x: check_parameters(-x[np.tile(_ROWS, 2)] / 2, x > 0, msg="positive"),
        lambda x: check_parameters(-(pt.sqrt(pt.stack([x, x], axis=1)) ** 2) / 2, x >= 0),
        lambda x: pt.logaddexp(check_parameters(-x, x > 0), -np.inf),
    ],
    ids=["aligned", "summed", "shuffled", "by rows", "with NaN", "nested"],
)
@pytest.mark.slow
def test_a_term_with_a_check_of_its_own(checked):
    with pm.Model(coords={"subject": range(30)}) as model:
        pm.Potential("checked", checked(pm.Flat("x", dims="subject", initval=np.ones(30))))
        step = RAM(groups="subject")
    x = positions(step, model.initial_point(), 1000, 300)
    assert_follows(x[0].T, stats.expon(), min_ess=3000)


def test_bad_dimensions():
    with pm.Model(coords=COORDS):
        x, shared = pm.Normal("x", dims="subject"), pm.Normal("shared")
        zero_sum = pm.ZeroSumNormal("zero_sum", dims="subject")
        with pytest.raises(ValueError, match="`groups` must be a dimension.*'subject'.*not 'patient'"):
            RAM([x], groups="patient")
        with pytest.raises(ValueError, match=r"shared has dims \(\)"):
            RAM([x, shared], groups="subject")
        with pytest.raises(ValueError, match="zero_sum has 4 free values"):
            RAM([zero_sum], groups="subject")
