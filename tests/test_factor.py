"""The kernel's numerics against dense formulas."""

import numba
import numpy as np
import pytest
from harness import SEED, assert_follows
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_ram._adaptation import factor_updates
from pymc_ram._adaptation.optimum import optimum
from pymc_ram._kernels.triangular import multiply, solve_difference
from pymc_ram._kernels.walk import Law, draw_spherical

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
dimensions, seeds = st.integers(1, 12), st.integers(0, 2**32)


@numba.njit
def rank_one(columns, u, a):
    factor_updates.rank_one(columns, u, a, np.empty(len(u)))


@numba.njit
def is_within(columns, lowest, highest):
    return factor_updates.is_within(columns, 1.0, lowest, highest, np.empty_like(columns))


@numba.njit
def spherical(rng, law, df, out):
    for u in out:
        draw_spherical(rng, law, df, u)


def random_factor(d, seed):
    rng = np.random.default_rng(seed)
    return np.tril(rng.normal(size=(d, d)), -1) + np.diag(rng.uniform(0.5, 2, d)), rng


def test_ten_thousand_updates_follow_the_papers_formula():
    rng = np.random.default_rng(SEED)
    for d in range(1, 51):
        columns = np.eye(d)
        for _ in range(200):
            S, u, a = columns.T.copy(), rng.normal(size=d), rng.uniform(-0.6, 0.9)
            expected = S @ (np.eye(d) + a * np.outer(u, u) / (u @ u)) @ S.T
            rank_one(columns, u, a)
            assert np.abs(columns.T @ columns - expected).max() < 1e-12 * np.abs(expected).max()
        assert not np.tril(columns, -1).any()
        assert (np.diag(columns) > 0).all()


@quick
@given(dimensions, seeds, st.floats(-0.999999, 1e6), st.floats(-100, 100))
def test_an_update_scales_the_determinant_whatever_the_length_of_u(d, seed, a, log_length):
    S, rng = random_factor(d, seed)
    columns = S.T.copy()
    rank_one(columns, rng.normal(size=d) * 10**log_length, a)
    assert np.prod(np.diag(columns) / np.diag(S)) ** 2 == pytest.approx(1 + a, rel=1e-6)


@quick
@given(dimensions, seeds, st.sampled_from([0.99, 1.01]), st.sampled_from([0.99, 1.01]))
def test_the_eigenvalue_check_agrees_with_numpy(d, seed, below, above):
    S, _ = random_factor(d, seed)
    eigenvalues = np.linalg.eigvalsh(S @ S.T)
    assert is_within(S.T.copy(), eigenvalues[0] * below, eigenvalues[-1] * above) == (below < 1 < above)


@pytest.mark.parametrize(
    ("law", "radius", "truth"),
    [
        (Law.SHELL, np.sqrt, stats.norm(0.95 * 2, 0.31)),
        (Law.NORMAL, np.asarray, stats.chi2(4)),
        (Law.STUDENT, lambda square: square / 4, stats.f(4, 1.5)),  # one chi-square per vector
    ],
)
def test_each_law_is_spherical_with_its_own_radius(law, radius, truth):
    u = np.empty((20_000, 4))
    spherical(np.random.default_rng(SEED), law.value, 1.5 if law == Law.STUDENT else None, u)
    square = (u**2).sum(axis=1)
    assert_follows(radius(square)[None], truth)
    assert_follows((u.sum(axis=1) ** 2 / 4 / square)[None], stats.beta(0.5, 1.5))


def test_the_best_rates_are_the_known_ones():
    assert optimum(Law.NORMAL, 1.0, 1).acceptance == pytest.approx(0.44, abs=0.005)
    for law in (Law.NORMAL, Law.SHELL):
        assert optimum(law, 1.0, 500).acceptance == pytest.approx(0.234, abs=0.005)
    assert optimum(Law.NORMAL, 1.0, 500).spread * 500**0.5 == pytest.approx(2.38, abs=0.02)


@numba.njit
def step_and_stretch(columns, u, start, out, tail):
    multiply(columns, u, 0.7, start, out)
    factor_updates.rank_one(columns, u, 0.3, tail)
    return solve_difference(columns, out, start, tail)


@pytest.mark.parametrize("d", [4, 5, 9, 17])
def test_rounding_does_not_depend_on_where_the_arrays_lie(d):
    def run(gap, order, seed):
        S, rng = random_factor(d, seed)
        columns, *vectors = np.split(np.zeros(d * d + 4 * (d + gap)), d * d + (d + gap) * np.arange(4))
        u, start, out, tail = (vectors[i][gap:] for i in order)
        columns[:], u[:], start[:] = S.T.ravel(), *rng.normal(size=(2, d))
        return np.r_[step_and_stretch(columns.reshape(d, d), u, start, out, tail), columns, out, tail]

    for seed in range(20):
        for order in ([0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1], [1, 3, 0, 2]):
            np.testing.assert_array_equal(run(0, order, seed), run(1000, order, seed))
