"""What `auto_blocks` reads from a graph. Nothing here is compiled or sampled."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_ram import black_box
from pymc_ram._model.blocking.evaluation import Evaluator
from pymc_ram._steps.auto import _choose

N, ROWS = 6, 12
INDEX, OTHER = np.arange(ROWS) % N, np.arange(ROWS) // 2
ONE_HOT = np.eye(N)[INDEX]


def choices(model, may_emulate=True):
    return _choose(
        model, model.continuous_value_vars, model.initial_point(), set(), {"emulate": may_emulate and "auto"}
    )[0]


def plan(model):
    """Each step as its variables, then "/" and the axes of its groups, then "+" and what it carries."""

    def names(values):
        return " ".join(model.values_to_rvs[value].name for value in values)

    return [
        names(c.values)
        + (f" /{''.join(map(str, c.axes.values()))}" if c.axes else "")
        + (f" +{names(c.carried)}" if c.carried else "")
        for c in choices(model)
    ]


def observe(mean, sigma=1.0, name="y"):
    pm.Normal(name, mean, sigma, observed=np.arange(ROWS) / 4)


def _box(function):
    return lambda x: black_box(shape=N)(function)(x)


APART = {
    "same": lambda x: x,
    "exp": pt.exp,
    "reversed": lambda x: x[::-1],
    "outer": lambda x: (x[:, None] * np.arange(3.0)).cumsum(axis=1).max(axis=1),
    "stacked": lambda x: pt.special.softmax(pt.stack([x, x**2]), axis=0)[0],
    "diagonal": lambda x: (2 * np.eye(N)) @ x,
    "masked": lambda x: (np.eye(N) * x).sum(axis=1),
    "scattered": lambda x: pt.zeros(N)[INDEX].inc(x[INDEX]),
    "halves": lambda x: pt.concatenate([x[3:], x[:3] ** 2]),
    "picked": lambda x: pt.switch(np.arange(N) < 2, x, -x),
    "box": _box(np.sin),
}
TOGETHER = {
    "centred": lambda x: x - x.mean(),
    "cumulated": pt.cumsum,
    "sorted": pt.sort,
    "neighbours": lambda x: x + 1e-9 * pt.roll(x, 1),
    "one pair": lambda x: x[0].inc(x[5]),
    "far off": lambda x: pt.switch(x[1] > 50, x[0], x),
    "dense": lambda x: np.tri(N) @ x,
    "mixing box": _box(lambda x: x + 0.1 * x[2]),
}


def is_coupled(model, choice, rng):
    """Whether moving two groups changes the log density by other than the sum of their own changes."""
    logp, start = model.logp(), model.initial_point()
    for size in (1.0, 100.0):
        here = {v: start[v.name] + rng.normal(size=start[v.name].shape) for v in model.value_vars}

        def at(*groups, here=here, size=size):
            point = {v: value.copy() for v, value in here.items()}
            for (v, axis), group in itertools.product(choice.axes.items(), groups):
                np.moveaxis(point[v], axis, 0)[group] += size
            return float(Evaluator(point)[logp])

        neither, alone = at(), [at(group) for group in range(N)]
        for a, b in itertools.combinations(range(N), 2):
            values = np.array([at(a, b), neither, -alone[a], -alone[b]])
            if np.isfinite(values).all() and abs(values.sum()) > 1e-12 * np.abs(values).max():
                return True
    return False


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.lists(st.sampled_from([*APART, *APART, *TOGETHER]), max_size=2), min_size=1, max_size=2),
    st.lists(st.booleans(), min_size=2, max_size=2),
)
@pytest.mark.slow
def test_no_grouping_of_a_random_model_is_coupled(pipelines, are_crossed):
    with pm.Model() as model:
        mean, tau = pm.Normal("intercept"), pm.HalfNormal("tau")
        for i, (pipeline, is_crossed) in enumerate(zip(pipelines, are_crossed, strict=False)):
            x = pm.Normal(f"x{i}", 0, tau, shape=N)
            for name in pipeline:
                x = (APART | TOGETHER)[name](x)
            mean = mean + x[OTHER if is_crossed else INDEX]
        observe(mean)
    grouped = [choice for choice in choices(model) if choice.axes and not choice.carried]
    assert not any(is_coupled(model, choice, np.random.default_rng(0)) for choice in grouped)
    apart = {f"x{i}" for i, pipeline in enumerate(pipelines) if set(pipeline) <= set(APART)}
    assert apart <= {value.name for choice in grouped for value in choice.values}


@pytest.mark.parametrize("name", [*APART, *TOGETHER])
def test_each_operation(name):
    with pm.Model() as model:
        observe((APART | TOGETHER)[name](x := pm.Normal("x", shape=N))[INDEX])
    assert plan(model) == ["x /0" if name in APART else "x"]
    if name != "neighbours":  # so the judge of the random models can fail
        (choice,) = choices(model)
        forced = type(choice)(choice.values, {model.rvs_to_values[x]: 0})
        assert is_coupled(model, forced, np.random.default_rng(0)) == (name in TOGETHER)


def shared_axis():
    mu, tau = pm.Normal("mu", shape=2), pm.HalfNormal("tau", shape=2)
    a, b = pm.Normal("a", mu[0], tau[0], shape=N), pm.LogNormal("b", mu[1], tau[1], shape=(2, N))
    observe(a[INDEX] * b[0, INDEX] ** b[1, INDEX], pm.HalfNormal("sigma"))
    return ["mu tau", "sigma", "mu tau +a b", "a b /01"]


def crossed():
    u, v = pm.Normal("u", 0, pm.HalfNormal("s"), shape=N), pm.Normal("v", 0, pm.HalfNormal("t"), shape=N)
    observe(np.ones((ROWS, 2)) @ pm.Normal("beta", shape=2) + ONE_HOT @ u + v[OTHER])
    return ["s", "t", "beta", "s +u", "t +v", "beta +u", "beta +v", "u /0", "v /0"]


def nested():
    district = pm.Normal("district", 0, pm.HalfNormal("s"), shape=N)
    observe(pm.Normal("school", district[INDEX], shape=ROWS))
    return ["s", "s +district", "s +district school", "district /0 +school", "district /0", "school /0"]


def multivariate():
    chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
    theta = pm.MvNormal("theta", pm.Normal("mu", shape=2), chol=chol, shape=(N, 2))
    observe(theta[INDEX, 0] * theta[INDEX, 1])
    return ["chol mu", "chol mu +theta", "theta /0"]


def not_centred():
    observe(pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=N)[INDEX], pm.HalfNormal("sigma"))
    return ["mu tau", "sigma", "mu tau +z", "z /0"]


def a_wall_across_the_groups():
    observe((x := pm.Normal("x", pm.Normal("mu"), shape=N))[INDEX])
    pm.Potential("wall", pt.switch(x.sum() < 1e6, 0, -np.inf))
    return ["mu x"]


def a_sampled_index():
    x = pm.Normal("x", shape=N)
    observe(x[INDEX] * x[pt.switch(pm.Bernoulli("k", 0.5, initval=0), OTHER, INDEX)])
    return ["x"]


def a_discrete_variable():
    observe(pm.Normal("x", pm.Normal("mu"), shape=N)[INDEX] + pm.Poisson("k", 2))
    return ["mu", "mu +x", "x /0"]


def constraints():
    observe(pm.ZeroSumNormal("u", shape=N)[INDEX] + pm.Dirichlet("w", np.ones((N, 3)))[INDEX, 0])
    return ["u", "w /0"]


def a_box_of_shared_parameters():
    level = black_box(shape=ROWS)(lambda rate: np.exp(-rate * OTHER))(pm.LogNormal("rate"))
    observe(level + pm.Normal("u", 0, pm.HalfNormal("tau"), shape=N)[INDEX])
    assert [choice.takes_turns for choice in choices(pm.modelcontext(None))] == [False, True, True, True]
    assert all(choice.takes_turns for choice in choices(pm.modelcontext(None), may_emulate=False))
    return ["rate", "tau", "tau +u", "u /0"]


def a_box_of_a_hyperparameter():
    level = black_box(shape=ROWS)(lambda rate: np.exp(-rate * OTHER))(mu := pm.Normal("mu"))
    pm.Normal("w", level, observed=np.zeros(ROWS))
    observe(pm.Normal("u", mu, pm.HalfNormal("tau"), shape=N)[INDEX])
    return ["mu tau", "mu tau +u", "u /0"]


def ordinal():
    u, cuts = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=N), np.arange(3.0)
    pm.OrderedLogistic("y", u[INDEX], cuts, observed=OTHER % 4, compute_p=False)
    pm.Multinomial("counts", 3, pm.Dirichlet("p", np.ones((N, 3))), observed=np.ones((N, 3)))
    return ["tau", "tau +u", "u /0", "p /0"]


def many_slopes():
    theta = pm.Normal("theta", pm.Normal("mu", shape=5), pm.HalfNormal("tau", shape=5), shape=(N, 5))
    observe(theta[INDEX].sum(axis=1))
    return ["mu tau +theta", "mu tau /00", "theta /0"]


def with_dims():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("subject", range(N))
    x = pmd.Normal("x", pmd.Normal("mu"), pmd.HalfNormal("tau"), dims="subject")
    pmd.Normal("y", x, observed=pmd.as_xtensor(np.arange(6.0), dims=("subject",)))
    return ["mu tau", "mu tau +x", "x /0"]


def a_simulator():
    pm.Simulator(
        "y", lambda rng, x, size: rng.normal(x, size=size), pm.Normal("x", shape=N), observed=np.zeros(N)
    )
    return ["x"]


@pytest.mark.parametrize(
    "build",
    [
        shared_axis, crossed, nested, multivariate, not_centred, a_wall_across_the_groups, a_sampled_index,
        a_discrete_variable, constraints, ordinal, many_slopes, with_dims,
        a_box_of_shared_parameters, a_box_of_a_hyperparameter, a_simulator,
    ],
)  # fmt: skip
@pytest.mark.slow
@pytest.mark.contract
def test_the_blocks_of(build, caplog):
    with pm.Model() as model:
        expected = build()
    assert plan(model) == expected
    assert "could not read" not in caplog.text


def test_a_solver_that_fails_at_the_initial_point_gets_one_block_and_a_warning(caplog):
    with pm.Model() as model:
        observe(_box(lambda x: 1 // 0)(pm.Normal("x", pm.Normal("mu"), shape=N))[INDEX])
    assert plan(model) == ["mu x"]
    assert "ZeroDivisionError" in caplog.text
