"""Solvers that give up, raise or hang, and indices that run off an array."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, assert_mean, messages, positions, sample, slow_but_the_first, walk
from models import Box
from pymc.step_methods import CompoundStep
from pytensor.compile.builders import OpFromGraph
from scipy import stats

from pymc_ram import RAM, TemperedRAM

STEPS = {
    "plain": RAM,
    "jumps": lambda: RAM(jumps=True),
    "groups": lambda: RAM(groups="rate"),
    "tempered": lambda: TemperedRAM(levels=3, steps_per_draw=4),
}


@pytest.fixture(scope="module", params=slow_but_the_first(STEPS))
def with_rates(request):
    """A step for two LogNormal(0, 1) rates, and the Op whose function is their log likelihood."""
    box = Box(None, output=pt.dvector)
    with pm.Model(coords={"rate": range(2)}):
        pm.Potential("fit", box(pm.LogNormal("x", 0, 1, dims="rate")))
        return STEPS[request.param](), box


@pytest.mark.parametrize("failure", [-1e10, -1e30, -1e300])
def test_the_priors_lead_a_chain_off_the_plateau_of_a_failure_value(with_rates, failure):
    step, box = with_rates
    box.function = lambda x: np.where(x > 5, failure, -0.5 * (np.log(x) / 0.1) ** 2)
    run = list(walk(step, {"x_log__": np.array([6.0, 3.0])}, 600, 200))
    x = np.array([point["x_log__"] for point, _ in run])
    assert np.abs(x).max() < 50
    assert_follows(x[None, 200:, 0], stats.norm(0, 101**-0.5), min_ess=100)
    assert not any("failure value" in message for message in messages(run))


@pytest.mark.parametrize("failure", [-9999.0, -1e10, -1e100])
def test_a_chain_that_never_leaves_the_plateau_stays_finite_and_warns(with_rates, failure):
    step, box = with_rates
    box.function = lambda x: np.full(2, failure)
    run = list(walk(step, {"x_log__": np.zeros(2)}, 10, 300))
    assert np.abs([point["x_log__"] for point, _ in run]).max() < 10
    assert "looks like a solver's failure value" in " ".join(messages(run))


def test_a_large_constant_in_a_likelihood_is_no_failure_value(with_rates):
    step, box = with_rates
    box.function = lambda x: -1e4 - np.log(x) ** 2
    assert "failure value" not in " ".join(messages(walk(step, {"x_log__": np.zeros(2)}, 10, 300)))


def test_a_plateau_with_no_prior_to_lead_off_it_is_searched_both_ways():
    with pm.Model():
        x = pm.Flat("x", shape=2)
        pm.Potential("fit", pt.switch(x[0] > -3, -1e30, -0.5 * ((x + 10) ** 2).sum()))
        step = RAM()
    assert_follows(positions(step, {"x": np.zeros(2)}, 500, 500, chains=4)[..., 0], stats.norm(-10))


@pytest.mark.parametrize("informed", [[1, 1, 1], [1, 0.01, 0]], ids=["all rates", "some rates"])
@pytest.mark.slow
def test_tuning_tries_no_absurd_rate(informed):
    tried = []

    def solve(rates):
        tried.append(np.log(rates))
        return -0.5 * np.dot(informed, (np.tanh(rates) - 0.5) ** 2) / 0.02**2

    with pm.Model():
        pm.Potential("fit", Box(solve)(pm.LogNormal("x", 0, 5, shape=3)))
        step = RAM()
    for chain in range(3):
        list(walk(step, {"x_log__": np.zeros(3)}, 0, 300, chain))
    assert np.abs(tried).max() < 30  # the prior's 0.1% quantiles are at 15, and 1e42 is at 97


def _scanned(rows):
    return pytensor.scan(lambda row: 2 * row, sequences=[rows], n_steps=10, return_updates=False)


def _packed(rows):
    return OpFromGraph([inner := rows.type()], [inner[np.arange(10)]], inline=False)(rows)


@pytest.mark.parametrize(
    "use",
    [
        pytest.param(lambda rows: rows[np.arange(10), 0], marks=pytest.mark.contract),
        pytest.param(lambda rows: rows[np.arange(10)], marks=pytest.mark.contract),
        lambda rows: rows[np.arange(10), np.zeros(10, int)],
        lambda rows: rows[-10, 0],
        pytest.param(lambda rows: rows[9], marks=pytest.mark.contract),
        lambda rows: rows[np.arange(10) > 4],
        lambda rows: rows[:, 0] - np.ones(10),
        lambda rows: np.ones(10) @ rows,
        lambda rows: pt.inc_subtensor(rows[np.arange(10)], 1.0),
        _scanned,
        _packed,
    ],
    ids=[
        "array",
        "rows",
        "two arrays",
        "negative",
        "scalar",
        "mask",
        "sum",
        "dot",
        "update",
        "scan",
        "inner",
    ],
)
@pytest.mark.slow
def test_too_few_rows_are_an_error(use):
    solver = Box(lambda x: np.ones((3 if x[0] > 1 else 10, 2)) * x, output=pt.dmatrix)
    with pm.Model():
        pm.Potential("fit", -0.01 * use(solver(pm.Normal("x", shape=2))) ** 2)
        step = RAM()
    step.step({"x": np.full(2, -1e3)})
    with pytest.raises((IndexError, ValueError, AssertionError)):
        list(walk(step, {"x": np.zeros(2)}, 100))


@pytest.mark.parametrize("where", ["in the block", "in another step", "in the data"])
def test_an_index_out_of_range_is_an_error(where):
    with pm.Model() as model:
        x, pick = pm.Normal("x", shape=2), pm.Poisson("pick", 1, shape=2)
        index = {
            "in the block": lambda: abs(x).astype(int),
            "in another step": lambda: pick,
            "in the data": lambda: pm.Data("index", np.array([0, 1])),
        }[where]()
        pm.Normal("y", x[index], 10, observed=[0.0, 0.0])
        step = RAM()
    if where == "in the data":
        pm.set_data({"index": [0, 2]}, model=model)
    with pytest.raises(IndexError):
        list(walk(step, {"x": np.zeros(2), "pick": np.array([0, -3])}, 1000))


@pytest.mark.parametrize(
    "where", [pytest.param("in the block", marks=pytest.mark.contract), "above it", "in a scan"]
)
@pytest.mark.slow
def test_a_solver_is_not_called_in_the_branch_that_is_not_taken(where):
    def solve(x):
        assert x < 0
        return 0.0

    solver = Box(solve, inputs=pt.dscalar)

    def guarded(x):
        return pytensor.ifelse(x < 0, solver(x), np.float64(-np.inf))

    with pm.Model() as model:
        x, other = pm.Normal("x", initval=-1), pm.Normal("other")
        if where == "in a scan":
            pm.Potential("fit", pytensor.scan(guarded, [pt.stack([x, x - 1])], return_updates=False))
        elif where == "above it":
            pm.Potential("fit", pytensor.ifelse(x + other**2 < -1, solver(x + 1) * other, 0 * other))
            pm.Potential("wall", pt.switch(x < 0, 0.0, -np.inf))
        else:
            pm.Potential("fit", guarded(x))
        step = CompoundStep([RAM([other], rng=SEED), RAM([x], rng=SEED + 1)])
    point, draws = model.initial_point(), []
    for i in range(900):
        if i == 200:
            step.stop_tuning()
        point, _ = step.step(point)
        draws.append(point["x"])
    assert_follows(-np.array([draws[200:]]), stats.halfnorm(), min_ess=100)


@pytest.mark.parametrize("kind", ["two blocks", "groups", "a child"])
@pytest.mark.slow
def test_a_solver_that_raises_at_the_default_point(kind):
    def solve(x):
        if (x == 0).any():
            raise ZeroDivisionError("singular")
        return x

    with pm.Model(coords={"subject": range(2)}) as model:
        x, shift = pm.Normal("x", dims="subject"), pm.Normal("shift")
        path, initvals = Box(solve, output=pt.dvector)(x), {"x": np.ones(2)}
        if kind == "a child":  # whose own default needs the solver
            path, initvals["z"] = pm.Normal("z", path, 1, shape=2), np.ones(2)
        pm.Normal("y", path + 0 * shift, observed=[2.0, 2.0])
        rest = [v for v in model.free_RVs if v is not x]
        steps = [RAM([x], groups="subject" if kind == "groups" else None), RAM(rest)]
    x = sample(model, steps, 1500, 200, initvals=initvals).posterior["x"]
    assert_mean(x[..., 0], 2 / 3 if kind == "a child" else 1.0)
