"""The triangular map's numerics, and its fit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_ram._adaptation.transport import orders
from pymc_ram._adaptation.transport.adaptation import misfit
from pymc_ram._adaptation.transport.fit import fit
from pymc_ram._adaptation.transport.sample import Sample
from pymc_ram._adaptation.transport.search import MapSearch

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
dimensions, seeds = st.integers(1, 5), st.integers(0, 2**32)


def everywhere(d):
    return np.tile([[-np.inf], [np.inf]], d)


def sample_of(points, lp=None):
    return Sample.of(points, np.zeros(len(points)) if lp is None else lp)


def transported(transport, points, is_forward):
    if is_forward:
        return transport.latent(points)[::2]
    return transport._rows(np.zeros_like(points), points, False)[::2]


def random_map(d, seed):
    """Fitted to skewed points in which each coordinate bends and scales the next, in wild units."""
    rng = np.random.default_rng(seed)
    points = rng.gamma(4, size=(600, d)) / 2 - 2
    for k in range(1, d):
        last = np.tanh(points[:, k - 1] / 2) * 2
        points[:, k] = points[:, k] * np.exp(rng.normal(0, 0.5) * last) + rng.normal() * last**2
    points = (points + rng.normal(0, 10, d)) * 10 ** rng.uniform(-6, 6, d)
    order = orders.Ordering(tuple(rng.permutation(d)), neck=int(rng.random() < 0.3))
    return fit(sample_of(points), order, everywhere(d)).transport, points


@quick
@given(dimensions, seeds)
def test_the_map_inverts(d, seed):
    transport, x = random_map(d, seed)
    x[0] += 3 * x.std(axis=0) * (d == 1)  # beyond the last knot
    z, there = transported(transport, x, True)
    again, back = transported(transport, z, False)
    np.testing.assert_allclose((again - x) / x.std(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(back, there, atol=1e-6)


@quick
@given(dimensions, seeds)
def test_the_jacobian_agrees_with_finite_differences(d, seed):
    transport, x = random_map(d, seed)
    x = x[np.argsort(np.abs(x[:, 0] - x[:, 0].mean()))[::-30]].copy()  # from the farthest point inward
    steps = 1e-7 * np.diag(x.std(axis=0))
    slopes = [
        transported(transport, x + step, True)[0] - transported(transport, x - step, True)[0]
        for step in steps
    ]
    differences = transported(transport, x, True)[1] + np.linalg.slogdet(np.stack(slopes, axis=2))[1]
    assert np.ptp(differences) < 1e-3


def test_the_search_finds_a_parabolas_axis_and_its_true_gain():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2000, 4))
    x = z.copy()
    x[:, 0] = z[:, 3] ** 2 + 0.1 * z[:, 0]
    sample = sample_of(x, -(z**2).sum(axis=1) / 2)
    assert misfit(sample) == pytest.approx(0.25, abs=0.1)
    best = MapSearch().best(sample, everywhere(4))
    assert best.gain == pytest.approx(np.log(np.hypot(2**0.5, 0.1) / 0.1), abs=0.1)
    np.testing.assert_allclose(np.cov(transported(best.transport, x, True)[0].T), np.eye(4), atol=0.1)


def test_a_gaussian_has_no_misfit_and_gains_nothing():
    z = np.random.default_rng(0).normal(size=(1000, 5))
    sample = sample_of(np.cumsum(z, axis=1), -(z**2).sum(axis=1) / 2)
    assert misfit(sample) < 1e-6
    assert fit(sample, orders.by_influence(sample), everywhere(5)).gain < 0.01


def test_a_point_outside_the_box_or_an_overflow_has_no_volume():
    transport, x = random_map(3, 1)
    transport.box[:] = x.min(axis=0), x.max(axis=0)
    assert np.isfinite(transported(transport, x, True)[1]).all()
    assert np.isnan(transported(transport, x + 1.01 * np.ptp(x, axis=0), True)[1]).all()
    for wild in (1e4, -np.inf, np.nan):
        assert np.isnan(transported(transport, np.full((1, 3), wild), False)[1]).all()
