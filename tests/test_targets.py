"""The paper's targets are the distributions that they claim to be."""

import numpy as np
import pymc as pm
import pytest
from harness import SEED, assert_follows, positions
from scipy import stats

from pymc_ram import RAM, targets

MU, COV = np.array([1.0, 2.0]), np.array([[0.2, 0.1], [0.1, 0.8]])
COMPONENTS = [stats.multivariate_normal([centre, 0], [1, 100]) for centre in (-4, 4)]


@pytest.mark.parametrize(
    ("make", "density", "second"),
    [
        (lambda: targets.student(MU, COV), stats.multivariate_t(MU, COV, df=1).pdf, stats.t(1, 2, 0.8**0.5)),
        (
            lambda: targets.student(MU, COV, 4),
            stats.multivariate_t(MU, COV, df=4).pdf,
            stats.t(4, 2, 0.8**0.5),
        ),
        (lambda: targets.gaussian(COV), stats.multivariate_normal(cov=COV).pdf, stats.norm(0, 0.8**0.5)),
        (lambda: targets.mixture(2), lambda x: np.mean([c.pdf(x) for c in COMPONENTS]), stats.norm(0, 10)),
    ],
    ids=["cauchy", "student", "gaussian", "mixture"],
)
def test_density_and_direct_draws(make, density, second):
    model = make()
    assert [variable.name for variable in model.free_RVs] == ["x"]
    logp = model.compile_logp(mode="FAST_COMPILE")
    for x in np.random.default_rng(SEED).normal(0, 3, (5, 2)):
        assert logp({"x": x}) == pytest.approx(np.log(density(x)))
    assert_follows(pm.draw(model["x"], 2000, random_seed=SEED, mode="FAST_COMPILE")[None, :, 1], second)


def test_a_new_covariance_needs_no_new_step():
    model = targets.gaussian(COV)
    step = RAM(model=model)
    pm.set_data({"cov": 100 * COV}, model=model)
    assert_follows(positions(step, model.initial_point(), 2000, 300)[..., 1], stats.norm(0, 80**0.5))


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("cov", lambda: targets.gaussian([1.0, 2.0])),
        ("cov", lambda: targets.gaussian(-COV)),
        ("mu", lambda: targets.student([1, 2, 3], COV)),
        ("df", lambda: targets.student(MU, COV, df=0)),
        ("d", lambda: targets.mixture(0)),
    ],
)
def test_bad_arguments(name, make):
    with pytest.raises(ValueError, match=f"`{name}`"):
        make()
