"""The defaults find hard targets from a poor start."""

import pickle

import numpy as np
import pytest
from harness import assert_follows, assert_mean, ess, factor, messages, positions, walk
from models import affine, rotated, suboptimality
from scipy import stats

from pymc_ram import RAM


def whitened_draws(profile, root, centre, chains, draws=1000, tune=1000):
    model = affine(profile, root, centre)
    x = positions(RAM(model=model), {"x": np.zeros(len(root))}, draws, tune, chains)
    return (x - centre) @ np.linalg.inv(root).T


@pytest.mark.parametrize(
    ("root", "centre"),
    [
        (np.array([[1e-6]]), 1e3),
        (np.diag(np.geomspace(1e-9, 1e9, 5)), np.geomspace(1e-6, 1e12, 5)),
        (rotated(np.geomspace(1e-4, 1e3, 5)), np.full(5, 1e4)),
    ],
    ids=["one dimension", "wild scales", "far along a ridge"],
)
@pytest.mark.slow
def test_no_chain_sticks(root, centre):
    z = whitened_draws("normal", root, centre, chains=10)
    for i in range(len(root)):
        assert min(ess(chain[None, :, i]) for chain in z) > 250
        assert_follows(z[..., i], stats.norm())


@pytest.mark.slow
def test_a_hundred_rotated_dimensions():
    root = rotated(np.geomspace(0.03, 30, 100))
    x = positions(RAM(model=affine("normal", root)), {"x": np.zeros(100)}, 1000, 1000, chains=4)
    assert min(ess(x[..., i]) for i in range(100)) >= 1000
    assert_follows(((x @ np.linalg.inv(root).T) ** 2).sum(axis=-1), stats.chi2(100))


@pytest.mark.slow
def test_a_laplace_ridge():
    z = whitened_draws("laplace", rotated(np.geomspace(0.01, 10, 5)), np.full(5, 50.0), chains=6)
    for i in range(5):
        assert_follows(z[..., i], stats.laplace(), min_ess=1000)


def test_a_staircase():
    z = whitened_draws("staircase", rotated([0.01, 3.0]), np.full(2, 5.0), chains=4)
    steps = np.arange(-9, 10)
    variance = np.average(steps**2, weights=np.exp(-(steps**2) / 2)) + 1 / 12
    for i in range(2):
        assert_mean(z[..., i], 0.0)
        assert_mean(z[..., i] ** 2, variance)


@pytest.mark.slow
def test_the_bivariate_cauchy_keeps_its_tails_and_its_acceptance_rate():
    root, centre = np.linalg.cholesky([[0.2, 0.1], [0.1, 0.8]]), np.array([1.0, 2.0])
    step = RAM(model=affine("cauchy", root, centre))
    shares, rates = [], []
    for chain in range(10):
        points, statistics = zip(*list(walk(step, {"x": np.zeros(2)}, 5000, 1000, chain))[1000:], strict=True)
        z = (np.array([point["x"] for point in points]) - centre) @ np.linalg.inv(root).T
        shares.append(((z**2).sum(axis=1) > 99).mean())
        rates.append(np.mean([draw["acceptance_rate"] for draw in statistics]))
    assert np.median(shares) == pytest.approx(0.1, abs=0.02)
    assert sum(rate < 0.1 for rate in rates) <= 1  # tuning leaves one chain in some hundreds in a tail


@pytest.mark.parametrize("tune", [1, 7, 8, 13, 17, 23, 40, 77, 150])
def test_tuning_can_stop_in_any_phase(tune):
    root = rotated([0.5, 1.0, 1.0, 2.0, 2.0])
    z = whitened_draws("normal", root, np.zeros(5), chains=1, draws=3000, tune=tune)
    assert_follows(z[..., 0], stats.norm())


def test_the_fast_start_is_what_finds_a_hard_shape():
    root = rotated(np.geomspace(1e-3, 1e2, 5))
    model, found = affine("normal", root, 100.0), {}
    for fast_start in (True, False):
        step = RAM(model=model, fast_start=fast_start)
        list(walk(step, {"x": np.zeros(5)}, 1, 300))
        found[fast_start] = suboptimality(factor(step)[0], root @ root.T)
    assert found[True] < 1.05 < 1.5 < found[False]


def test_a_short_tuning_far_from_the_mode_warns_once():
    step = RAM(model=affine("normal", rotated(np.geomspace(1e-4, 1e3, 5)), 1e7))
    (message,) = messages(walk(step, {"x": np.zeros(5)}, 20, 25))
    assert "Raise `tune`" in message


def test_a_good_run_gives_no_warning():
    assert not messages(walk(RAM(model=affine("normal", np.eye(5), 3.0)), {"x": np.zeros(5)}, 500, 1000))


@pytest.mark.parametrize(
    ("adapt", "changes"), [("tune", [True, False]), ("never", [False, False]), ("always", [True, True])]
)
def test_when_the_factor_changes(adapt, changes):
    step = RAM(model=affine("normal", np.eye(2)), adapt=adapt)
    seen = [factor(step).copy() for _ in walk(step, {"x": np.zeros(2)}, 50, 200)]
    assert [bool(np.ptp(part, axis=0).any()) for part in (seen[:200], seen[200:])] == changes


@pytest.mark.slow
def test_the_state_does_not_grow_with_the_run():
    step, sizes = RAM(model=affine("normal", np.eye(5))), []
    for tune in (4000, 20_000):  # the first fills the bounded path
        sizes.append(
            max(
                len(pickle.dumps(step.sampling_state))
                for i, _ in enumerate(walk(step, {"x": np.zeros(5)}, 1, tune))
                if i % 50 == 0
            )
        )
    assert sizes[1] < 1.3 * sizes[0]
