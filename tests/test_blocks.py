"""Blocked Gibbs: each block pays for its own terms, and learns its own conditional."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, factor, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from models import Box, CompiledCounter, suboptimality
from pymc.pytensorf import compile as compile_graph
from scipy import stats

from pymc_ram import RAM
from pymc_ram._model.bridge import NativeBridge

THROUGH_PYTHON = pytest.mark.filterwarnings("ignore:.*through Python")


def random_hierarchy(rng):
    """Each variable takes its parameters, and some their bounds, from earlier ones."""
    makers = [
        lambda name, a, b: pm.Normal(name, a, 1 + b**2, shape=2),
        lambda name, a, b: pm.Gamma(name, 2 + a**2, 1 + b**2),
        lambda name, a, b: pm.Uniform(name, a, a + 1 + b**2),
        lambda name, a, b: pm.TruncatedNormal(name, a, 2, lower=b, shape=(2, 2)),
        lambda name, a, b: pm.Dirichlet(name, pt.stack([1 + a**2, 1 + b**2, 2.0])),
        lambda name, a, b: pm.Flat(name),
    ]
    with pm.Model() as model:
        earlier = [pm.Data("given", 0.5)]

        def parent():
            return pt.sin(earlier[rng.integers(len(earlier))].ravel()[0])

        for i in range(5):
            earlier.append(makers[rng.integers(len(makers))](f"v{i}", parent(), parent()))
        pm.Normal("y", parent() + parent(), observed=rng.normal(size=3))
        pm.Potential("penalty", -((parent() * parent()) ** 2))
    return model


@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sets(st.integers(0, 4), min_size=1, max_size=3))
@pytest.mark.slow
@THROUGH_PYTHON
def test_a_blocks_logp_difference_is_the_whole_models(seed, members):
    rng = np.random.default_rng(seed)
    model = random_hierarchy(rng)
    step = RAM([model[f"v{i}"] for i in members], model=model, compile_kwargs={"mode": "FAST_COMPILE"})
    whole = compile_graph(model.value_vars, model.logp(), mode="FAST_COMPILE", on_unused_input="ignore")
    for _ in range(2):  # the second time, the other blocks have moved
        start = {name: rng.normal(size=value.shape) for name, value in model.initial_point().items()}
        end, _ = step.step(start)
        before, after = step._sampler.chain.gains(
            [step._block.layout.ravel(point).data for point in (start, end)]
        )
        assert after - before == pytest.approx(whole(**end) - whole(**start), abs=1e-8)


@pytest.mark.parametrize("mode", ["NUMBA", pytest.param("FAST_COMPILE", marks=THROUGH_PYTHON)])
@pytest.mark.slow
def test_a_costly_likelihood_is_called_only_where_it_must_be(mode):
    solver = Box(lambda theta: np.repeat(theta, 5), output=pt.dvector)
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
        theta = pm.Normal("theta", mu, shape=2)
        pm.Normal("y", solver(theta), sigma, observed=np.arange(10.0))
        steps = {
            variable.name: RAM([variable], emulate=False, compile_kwargs={"mode": mode})
            for variable in (theta, mu, sigma)
        }
    assert {isinstance(step._block.density._bridge, NativeBridge) for step in steps.values()} == {
        mode == "NUMBA"
    }
    point, calls = model.initial_point(), {name: [] for name in steps}
    for _ in range(60):
        for name, step in steps.items():
            solver.calls = 0
            point, (draw,) = step.step(point)
            calls[name].append(solver.calls)
            assert name != "theta" or solver.calls == draw["n_evals"]
    assert sum(count > 10 for count in calls["theta"]) == 1  # the search for modes is made within one draw
    assert max(calls["mu"]) == 0
    assert max(calls["sigma"]) <= 2
    assert calls["sigma"].count(2) <= 5  # the repeats after draws 2, 4, 8, 16 and 32


@pytest.mark.parametrize("penalty", [lambda z: -0.5 * z**2, lambda z: -abs(z)], ids=["smooth", "kinked"])
def test_a_block_learns_its_conditional_shape(penalty):
    """The marginal of x is long along the first axis, and its conditional along the second."""
    widths = np.array([0.05, 5.0])
    with pm.Model() as model:
        centre, x = pm.Normal("centre", 0, 50), pm.Flat("x", shape=2)
        pm.Potential("link", penalty((x - pt.stack([centre, 0])) / widths))
        step = RAM([x])

    rng, point = np.random.default_rng(0), model.initial_point()
    step.set_rng(rng)
    for _ in range(1000):  # move both along the ridge, as a good step on `centre` would
        shift = rng.normal(0, 50) - point["centre"]
        point, _ = step.step({"centre": point["centre"] + shift, "x": point["x"] + [shift, 0]})
    assert suboptimality(factor(step)[0], np.diag(widths**2)) < 1.05


def test_a_compiled_block_counts_every_evaluation():
    """The counter is compiled with the model, so no Python runs in the loop."""
    with pm.Model() as model:
        mu = pm.Normal("mu")
        x = pm.Normal("x", mu, shape=2)
        pm.Potential("tally", (tally := CompiledCounter())(x).sum())
        step = RAM([x], steps_per_draw=8)
    assert not step._block.density.calls_python
    point, evaluations = model.initial_point(), []
    for draw in range(200):
        if draw == 100:
            step.stop_tuning()
        point, (statistics,) = step.step({**point, "mu": np.array(draw // 2 / 100)})
        evaluations.append(statistics["n_evals"])
    assert tally.count[0] == sum(evaluations)
    assert evaluations[100:] == [8 + 1, 8] * 50  # one more only when mu has moved


def test_a_block_never_moves_under_old_values_of_the_others():
    with pm.Model() as model:
        a, b = pm.Normal("a", shape=6, initval=np.full(6, -0.1)), pm.Normal("b", shape=6)
        pm.Potential("wall", pt.switch(a < b, 0.0, -np.inf))
        steps = [RAM([a]), RAM([b], steps_per_draw=7)]
    for chain in range(5):
        point = model.initial_point()
        for i, step in enumerate(steps):
            step.set_rng(np.random.default_rng([SEED, chain, i]))
        for _ in range(300):
            for step in steps:
                point, _ = step.step(point)
                assert (point["a"] < point["b"]).all()


def test_a_stabilising_rewrite_survives_the_split():
    with pm.Model() as model:
        a, b = pm.Normal("a", 2000, 1), pm.Normal("b", 2000, 1)
        pm.Potential("no overflow", 1e-9 * pt.log(pt.exp(a) + pt.exp(b)))
        steps = [RAM([a]), RAM([b])]
    assert_follows(sample(model, steps, tune=200).posterior["a"], stats.norm(2000, 1))


def test_variables_with_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"item": range(2)}) as model:
        mu = pmd.Normal("mu", 0, 1)
        x = pmd.LogNormal("x", mu, 1, dims="item")
        steps = [RAM([mu]), RAM([x], groups="item")]
    assert_follows(np.log(sample(model, steps, 2000, 200).posterior["x"][..., 0]), stats.norm(0, 2**0.5))
