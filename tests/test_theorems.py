"""The published algorithm, and what the paper proves about it."""

import numpy as np
import pytest
from harness import SEED, factor, positions, walk
from models import affine, rotated, suboptimality

from pymc_ram import RAM


def test_the_paper_preset_is_the_published_recursion():
    d, rng = 3, np.random.default_rng([SEED, 0])
    step = RAM.paper(model=affine("normal", np.eye(d)))
    x, S = np.ones(d), np.eye(d)
    for n, (point, draw) in enumerate(walk(step, {"x": x}, 200), start=2):
        u = rng.standard_normal(d) / abs(rng.standard_normal())
        y = x + S @ u
        alpha = min(1.0, np.exp((x @ x - y @ y) / 2))
        x = y if rng.random() < alpha else x
        eta = min(1.0, d * n ** (-2 / 3))
        S = np.linalg.cholesky(S @ (np.eye(d) + eta * (alpha - 0.234) * np.outer(u, u) / (u @ u)) @ S.T)
        assert draw["acceptance_rate"] == pytest.approx(alpha)
        np.testing.assert_allclose(point["x"], x, atol=1e-7)
        np.testing.assert_allclose(factor(step)[0], S, atol=1e-7)


def test_affine_invariance():
    A, b = np.array([[3.0, 0, 0], [-5, 0.1, 0], [2, 7, 40]]), np.array([1.0, -2, 30])
    start = np.array([0.5, 1, -1])
    plain = positions(RAM.paper(model=affine("cauchy", np.eye(3))), {"x": start}, 200)
    mapped = positions(RAM.paper(model=affine("cauchy", A, b), cov=A @ A.T), {"x": A @ start + b}, 200)
    assert np.ptp(plain) > 1
    np.testing.assert_allclose(mapped, plain @ A.T + b, rtol=1e-5, atol=1e-5)


def test_the_recursion_in_one_dimension():
    run = walk(RAM.paper(model=affine("normal", np.eye(1))), {"x": np.zeros(1)}, 300)
    alpha, scale = np.array([(draw["acceptance_rate"], draw["proposal_scale"]) for _, draw in run]).T
    eta = np.arange(2, 302) ** (-2 / 3)
    np.testing.assert_allclose(np.log(scale), np.cumsum(np.log1p(eta * (alpha - 0.234)) / 2), atol=1e-10)


def learn(model, d, **options):
    """Run the paper's algorithm for 400,000 iterations."""
    step = RAM.paper(model=model, steps_per_draw=2000, **options)
    rates = [draw["acceptance_rate"] for _, draw in walk(step, {"x": np.zeros(d)}, 200)]
    return factor(step)[0], np.mean(rates[100:])


def test_the_shape_tends_to_that_of_an_elliptical_target_with_no_variance():
    root = rotated([0.1, 1.0, 5.0])
    S, _ = learn(affine("cauchy", root), 3)
    assert suboptimality(S, root @ root.T) < 1.01 < 1.5 < suboptimality(np.eye(3), root @ root.T)


def test_the_shape_tends_to_a_sphere_on_a_product_target():
    S, _ = learn(affine("laplace", np.eye(5)), 5, cov=np.geomspace(0.01, 100, 5))
    assert suboptimality(S, np.eye(5)) < 1.01


@pytest.mark.parametrize("target", [0.1, 0.234, 0.6])
def test_acceptance_tends_to_its_target(target):
    _, rate = learn(affine("normal", rotated([0.1, 1.0, 5.0])), 3, target_accept=target)
    assert rate == pytest.approx(target, abs=0.005)


@pytest.mark.parametrize("make", [RAM, RAM.paper])
def test_the_eigenvalue_bounds_hold(make):
    step = make(model=affine("normal", rotated([0.01, 100.0])), eigenvalue_bounds=(0.25, 4), steps_per_draw=3)
    eigenvalues = np.array(
        [np.linalg.svd(factor(step)[0])[1] ** 2 for _ in walk(step, {"x": np.zeros(2)}, 100, 600)]
    )
    assert 0.25 * (1 - 1e-9) <= eigenvalues.min() < 0.27
    assert eigenvalues.max() <= 4 * (1 + 1e-9)
