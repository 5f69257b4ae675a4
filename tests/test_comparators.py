"""The rules of AM, ASM and ASWAM against their dense formulas."""

import numpy as np
import pymc as pm
import pytest
from harness import assert_follows, factor, messages, positions, walk
from models import affine, rotated
from scipy import stats

from pymc_ram import AM, ASM, ASWAM

START = {"x": np.ones(3)}


@pytest.mark.parametrize(("kind", "gamma"), [(AM, None), (AM, 1), (ASWAM, None), (ASWAM, 1), (ASM, None)])
def test_the_published_recursions(kind, gamma):
    step = kind.paper(model=affine("normal", np.eye(3)), **({"gamma": gamma} if gamma else {}))
    theta = 2.38**2 / 3
    mean, cov, log_scale = START["x"], np.eye(3) / theta, 0.0
    for n, (point, draw) in enumerate(walk(step, START, 300), start=2):
        if kind is not ASM:
            eta, offset = n ** -(gamma or 2 / 3), point["x"] - mean
            mean, cov = mean + eta * offset, (1 - eta) * cov + eta * np.outer(offset, offset)
        if kind is not AM:
            log_scale += n ** (-2 / 3) * (draw["acceptance_rate"] - 0.234)
        (S,) = factor(step)
        np.testing.assert_allclose(S @ S.T, np.exp(2 * log_scale) * theta * cov, atol=1e-9)


@pytest.mark.parametrize("kind", [AM, ASWAM])
def test_a_degenerate_covariance_stays_a_factor(kind):
    """Every proposal is rejected, so the covariance decays for as long as the chain runs."""
    step = kind.paper(model=affine("normal", np.eye(3) * 1e-150, 1.0), gamma=0.51, steps_per_draw=10_000)
    run = list(walk(step, START, 20))
    assert np.isfinite(factor(step)).all()
    assert (np.diag(factor(step)[0]) > 0).all()
    assert "never moved" in messages(run)[0]


@pytest.mark.parametrize("kind", [AM, ASM, ASWAM])
def test_the_defaults_are_usable_from_a_poor_start(kind):
    root = rotated([1e-3, 1.0, 100.0])
    x = positions(kind(model=affine("normal", root, 500.0)), START, 1000, 1000, chains=4)
    for z in ((x - 500) @ np.linalg.inv(root).T).transpose(2, 0, 1):
        assert_follows(z, stats.norm(), min_ess=1500)


def test_arguments_that_do_not_apply():
    model = affine("normal", np.eye(3))
    with pytest.raises(TypeError, match="target_accept"):
        AM(model=model, target_accept=0.3)
    with pytest.raises(ValueError, match="`scale_gamma`"):
        ASWAM(model=model, scale_gamma=0.5)


@pytest.mark.parametrize("kind", [AM, ASM, ASWAM])
def test_they_take_no_emulator(kind):
    with pm.Model(), pytest.raises(TypeError, match="emulate"):
        kind(pm.Normal("x"), emulate="auto")
