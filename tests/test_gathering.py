"""Many small graphs, joined into a few operations on vectors."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from harness import SEED
from pytensor.graph.traversal import toposort

from pymc_ram._model.blocking.evaluation import Evaluator
from pymc_ram._model.population.gathering import Gatherer

pytestmark = pytest.mark.contract

THETA, BETA, SHARED = pt.dmatrix("theta"), pt.dvector("beta"), pt.dscalar("shared")
DATA = pytensor.shared(np.linspace(1, 2, 120).reshape(60, 2))
WAYS = {
    "a row": lambda i: THETA[i],
    "backward": lambda i: THETA.T[::-1, 59 - i],
    "by a list": lambda i: THETA[i][[2, 0]],
    "a shared one": lambda i: SHARED,
    "elementwise": lambda i: pt.exp(THETA[i, 0] + SHARED * DATA[i, 1]) / (i + 1),
    "of unequal lengths": lambda i: THETA[i, 1] * np.arange(1 + i % 4) + 1,
    "broadcast": lambda i: THETA[i][:, None] * BETA,
    "stacked": lambda i: pt.stack([THETA[i, 2] ** 2, SHARED, pt.as_tensor(np.float32(i) / 3)]),
    "joined": lambda i: pt.concatenate([THETA[i : i + 1], THETA[:1, :2] * i], axis=1),
    "a product": lambda i: THETA[i, 0] + DATA[i] @ BETA,
    "a sum": lambda i: (THETA[i] ** 2).sum(),
    "rounded": lambda i: (10 * THETA[i]).astype("int16") // 3,
}


def evaluation(seed):
    rng = np.random.default_rng([SEED, seed])
    return Evaluator(
        {THETA: rng.normal(size=(60, 3)), BETA: rng.normal(size=2), SHARED: np.array(rng.normal())}
    )


@pytest.mark.parametrize("way", WAYS)
def test_the_vector_is_that_of_the_small_graphs_and_its_own_graph_does_not_grow(way):
    sizes, elsewhere = [], evaluation(1)
    for count in (2, 20, 50):
        graphs = [each(i) for i in range(count) for each in (WAYS[way], WAYS["a row"])]
        vector = Gatherer(evaluation(0)).joined(graphs, "float64")
        np.testing.assert_allclose(
            elsewhere[vector], np.concatenate([elsewhere[v] for v in graphs], None), 1e-12
        )
        sizes.append(len(list(toposort([vector]))))
    assert sizes[1] == sizes[2]


def test_an_index_that_may_change_is_kept():
    index = pytensor.shared(np.arange(6))
    vector = Gatherer(evaluation(0)).joined([THETA[index[i]] for i in range(6)], "float64")
    index.set_value(np.arange(6)[::-1] + 3)
    np.testing.assert_array_equal((at := evaluation(1))[vector], at[THETA][8:2:-1].ravel())
