"""The user's Python gets copies and has its results checked, wherever in the graph it is."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from harness import assert_follows, positions, sample, walk
from models import Box
from processes import unforked
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.graph.op import Op, _NoPythonOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from scipy import stats

from pymc_ram import RAM

START = {"x": np.zeros(2)}


def scanned(op, x):
    return pytensor.scan(op, sequences=[pt.stack([x, 2 * x])], return_updates=False)[0]


def packed(op, x):
    inner = x.type()
    return OpFromGraph([inner], [op(inner)], inline=False)(x)


def batched(op, x):
    return Blockwise(op, signature="(d)->(d)")(pt.stack([x, 2 * x]))[0]


PLACES = {
    "top": lambda op, x: op(x),
    "scan": scanned,
    "OpFromGraph": packed,
    "Blockwise": batched,
    "OpFromGraph in a scan": lambda op, x: scanned(lambda row: packed(op, row), x),
    "scan in an OpFromGraph": lambda op, x: packed(lambda inner: scanned(op, inner), x),
    "vectorised OpFromGraph": lambda op, x: pt.vectorize(lambda row: packed(op, row), "(d)->(d)")(x[None])[0],
}


INNER = [pytest.param(name, marks=[pytest.mark.slow, pytest.mark.contract]) for name in list(PLACES)[1:]]


@pytest.fixture(scope="module", params=["top", *INNER])
def placed(request):
    """A step for Normal(0, 1) priors times exp(-f(x)^2 / 2), and a way to set the function f."""
    function = []
    op = wrap_py([pt.dvector], [pt.dvector])(lambda x: function[-1](x))
    with pm.Model():
        x = pm.Normal("x", shape=2)
        pm.Potential("fit", -0.5 * PLACES[request.param](op, x) ** 2)
        return RAM(), function.append


def lazy():
    """Skips the work if its input has not changed, which it judges by the array that it kept."""
    last = [np.full(2, np.nan), None]

    def solve(x):
        if not (x == last[0]).all():
            last[:] = x, rounded(x)
        return last[1]

    return solve


def in_place(x):
    x[:] = rounded(x)
    return x


def rounded(x):
    return (x - 2).astype("float32").astype(float)


def test_the_posterior_is_right(placed):
    step, use = placed
    use(lambda x: x - 2)
    assert_follows(positions(step, START, 600, 100)[..., 1], stats.norm(1, 0.5**0.5), min_ess=150)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: list(rounded(x)),
        lambda x: rounded(x).astype("float32"),
        lambda x: rounded(x[::-1])[::-1],
        lazy(),
        in_place,
    ],
    ids=["list", "float32", "strided", "keeps its input", "changes its input"],
)
def test_a_careless_function_gives_the_draws_of_a_careful_one(placed, function):
    (step, use), draws = placed, []
    for each in (rounded, function):
        use(each)
        draws.append(positions(step, START, 30))
    np.testing.assert_array_equal(*draws)
    assert len(np.unique(draws[0][..., 1])) > 15


@pytest.mark.parametrize(
    ("result", "message"), [(None, "returned None"), (1.0, r"returned shape \(\)"), ([1j, 1], "cannot hold")]
)
def test_a_wrong_result_is_named(placed, result, message):
    step, use = placed
    use(lambda x: result)
    with pytest.raises(TypeError, match=message):
        list(walk(step, START, 1))


def test_every_call_is_counted_and_a_failure_shows_its_input(placed):
    step, use = placed
    calls, before = [], step._block.density.gate.calls
    use(lambda x: calls.append(x) or x)
    list(walk(step, START, 10))
    assert step._block.density.gate.calls - before == len(calls)
    use(lambda x: 1 / 0)
    with pytest.raises(ZeroDivisionError, match=r"\[0\.,? 0\.\]"):
        list(walk(step, START, 1))


@pytest.mark.parametrize("place", ["scan", "OpFromGraph", "Blockwise"])
@pytest.mark.slow
def test_a_numpy_scalar_and_several_outputs_of_which_one_is_an_integer(place):
    op = wrap_py([pt.dscalar], [pt.dscalar, pt.lscalar])(lambda x: (np.float64(x - 2), int(x > 1)))
    with pm.Model():
        x = pm.Normal("x", shape=2)
        if place == "scan":
            residual, side = pytensor.scan(op, sequences=[x], return_updates=False)
        elif place == "Blockwise":
            residual, side = Blockwise(op, signature="()->(),()")(x)
        else:
            residual, side = OpFromGraph([inner := pt.dscalar()], op(inner), inline=False)(x[0])
        pm.Potential("fit", -0.5 * residual**2 + pt.constant([-np.inf, 0.0])[side])
        step = RAM()
    x = positions(step, {"x": np.full(2, 2.0)}, 2000, 200)
    assert_follows(x[..., 0], stats.halfnorm(1, 0.5**0.5))


def test_a_fraction_is_not_cut_to_an_integer():
    with pm.Model():
        pm.Potential("fit", Box(lambda x: 0.5, output=pt.lscalar)(pm.Normal("x", shape=2)))
        step = RAM()
    with pytest.raises(TypeError, match="int64 cannot hold"):
        list(walk(step, START, 1))


def test_a_scalar_op_in_python():
    class Shift(ps.UnaryScalarOp):
        output_types_preference = staticmethod(ps.upgrade_to_float)

        def impl(self, x):
            return float(x) - 2

    with pm.Model():
        pm.Potential("fit", -0.5 * Elemwise(Shift())(pm.Normal("x", shape=2)) ** 2)
        step = RAM()
    assert_follows(positions(step, START, 1000, 200)[..., 1], stats.norm(1, 0.5**0.5))


class Thunked(Op):
    """An Op with no `perform`."""

    itypes, otypes, perform = [pt.dvector], [pt.dvector], _NoPythonOp.perform

    def make_thunk(self, node, storage_map, compute_map, no_recycling, impl=None):
        def thunk():
            storage_map[node.outputs[0]][0] = storage_map[node.inputs[0]][0] + 1

        thunk.lazy = False
        return thunk


@pytest.mark.slow
@pytest.mark.contract
def test_an_op_with_only_a_thunk_in_a_block_and_above_one():
    with pm.Model() as model:
        a = pm.Normal("a", shape=2)
        b = pm.Normal("b", Thunked()(a), 1, shape=2, initval=np.zeros(2))
        steps = [RAM([a]), RAM([b])]
    assert_follows(sample(model, steps, 2000, 200).posterior["b"][..., 0], stats.norm(1, 2**0.5))


@pytest.mark.filterwarnings("ignore:.*through Python")
@pytest.mark.slow
def test_a_sparse_matrix_as_data():
    with pm.Model() as model:
        matrix, x = pm.Data("matrix", scipy.sparse.csr_matrix(np.eye(2))), pm.Normal("x", shape=2)
        pm.Normal("y", pytensor.sparse.dot(matrix, x[:, None])[:, 0], observed=[2.0, 2.0])
        step = RAM()
    assert_follows(positions(step, START, 1000, 200)[..., 0], stats.norm(1, 0.5**0.5))
    model["matrix"].set_value(scipy.sparse.csr_matrix(2 * np.eye(2)))
    assert_follows(positions(step, START, 1000, 200)[..., 0], stats.norm(0.8, 0.2**0.5))


@pytest.mark.slow
@pytest.mark.contract
def test_boxes_reach_an_unforked_worker_in_an_inner_graph_too():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("fit", Box(np.sum)(x) - 0.5 * scanned(Box(np.sin, output=pt.dvector), x) ** 2)
        step = RAM()
    runs = [sample(model, step, 20, 50, cores=cores, mp_ctx=unforked()).posterior["x"] for cores in (1, 2)]
    np.testing.assert_array_equal(*runs)
