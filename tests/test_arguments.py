"""Bad input is refused at construction, by name."""

import numpy as np
import pymc as pm
import pytest
from harness import factor, walk
from models import affine, pair

from pymc_ram import RAM


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("cov", cov) for cov in (np.ones(4), np.eye(4), np.nan, -1.0, 0.0, np.ones((5, 5)), "wide", 1j)),
        ("cov", np.eye(5) + np.tri(5, k=-1) / 10),
        *(("target_accept", rate) for rate in (0, 1, np.nan, "0.3")),
        *(("gamma", gamma) for gamma in (0.5, 1.01)),
        *(("steps_per_draw", count) for count in (0, 2.5, True, "many")),
        *(("eigenvalue_bounds", bounds) for bounds in ((2, 1), (-1, 1), 3, (1, 2, 3))),
        ("proposal", "cauchy"),
        ("adapt", True),
        ("df", 0),
        ("fast_start", "no"),
    ],
)
def test_a_bad_value(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        RAM(model=pair(), **{name: value})


def test_an_unknown_keyword():
    with pytest.raises(TypeError, match="scaling"):
        RAM(model=pair(), scaling=2)


def test_a_cov_outside_the_bounds():
    with pytest.raises(ValueError, match="`cov`.*`eigenvalue_bounds`"):
        RAM(model=pair(), cov=5.0, eigenvalue_bounds=(1, 2))


def test_bad_variables():
    with pm.Model():
        x, count = pm.Normal("x"), pm.Poisson("count", 1)
        cases = {
            "count, which is discrete": [x, count],
            "seen, which is observed": [pm.Normal("seen", x, observed=0.0)],
            "twice, which is a Deterministic": [pm.Deterministic("twice", 2 * x)],
            "x more than once": [x, x],
            "y, which is not a free variable of this model": [pair()["y"]],
            "empty": [],
        }
        for message, variables in cases.items():
            with pytest.raises(ValueError, match=message):
                RAM(variables)
        with pytest.raises(TypeError, match="model variables"):
            RAM(["x"])


def test_no_continuous_variable():
    with pm.Model():
        pm.Poisson("count", 1)
        with pytest.raises(ValueError, match="no continuous"):
            RAM()


def test_minibatches():
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(np.zeros(50), batch_size=5), total_size=50)
        with pytest.raises(ValueError, match="y uses pm.Minibatch"):
            RAM()


def test_large_blocks():
    with pm.Model():
        huge, large = pm.Flat("huge", shape=1_000_000), pm.Flat("large", shape=201)
        with pytest.raises(ValueError, match="1,000,000 dimensions"):
            RAM([huge])
        with pytest.warns(UserWarning, match="201 dimensions.*blocks.*groups.*NUTS"):
            RAM([large])


@pytest.mark.parametrize("cov", [4.0, [4.0, 9.0], [[4.0, 1.0], [1.0, 9.0]]])
def test_each_form_of_cov(cov):
    step = RAM(model=affine("normal", np.eye(2)), cov=cov, adapt="never", steps_per_draw=np.int64(3))
    *_, (_, last) = walk(step, {"x": np.zeros(2)}, 2)
    (S,) = factor(step)
    np.testing.assert_allclose(S @ S.T, cov if np.ndim(cov) == 2 else np.eye(2) * cov)
    assert last["n_evals"] == 3


def test_rng_seeds_a_step_that_is_driven_by_hand():
    model = affine("normal", np.eye(2))
    ends = [RAM(model=model, rng=seed).step({"x": np.zeros(2)})[0]["x"] for seed in (1, 1, 2)]
    assert (ends[0] == ends[1]).all()
    assert (ends[0] != ends[2]).any()
