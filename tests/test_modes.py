"""Multi-start optimisation leads a chain out of a false mode, and leaves it in one that matters."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from counted import Spectrum
from harness import assert_follows, messages, positions, sample, walk
from scipy import stats

from pymc_ram import RAM, black_box
from pymc_ram._adaptation.annealing import budget, course
from pymc_ram._adaptation.modes.climb import Mode
from pymc_ram._adaptation.modes.distinct import Distinct
from pymc_ram._adaptation.modes.newton import LocalGaussian
from pymc_ram._adaptation.modes.ways import Terrain
from pymc_ram._model import replay
from pymc_ram._surrogate.oracle import Call

CHAINS = 25


def two_wells(lift):
    """From the origin the chain climbs to the right. `lift` raises the left well."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("wells", -((abs(x[0]) - 1) ** 2) / 0.0002 - x[1] ** 2 / 2)
        pm.Potential("lift", pt.switch(abs(x[0] + 1) < 0.1, lift, 0.0))
    return model


def share_on_the_left(lift):
    ends = positions(RAM(model=two_wells(lift), jumps=False), {"x": np.zeros(2)}, 1, 200, CHAINS)
    return np.mean(ends[..., 0] < 0)


def test_a_chain_moves_to_a_far_better_mode():
    assert share_on_the_left(15.0) > 0.5


@pytest.mark.slow
def test_a_plain_walk_stays_in_a_comparable_one():
    assert share_on_the_left(1.5) < 0.25


def test_it_says_when_it_has_seen_a_comparable_one():
    step = RAM(model=two_wells(1.5), jumps=False)
    runs = (messages(walk(step, {"x": np.zeros(2)}, 130, 200, seed)) for seed in range(25))
    assert any("another mode, at lower values of x[0]" in text for run in runs for text in run)


@pytest.mark.long
def test_it_does_not_leave_a_curved_mode_for_a_higher_but_lighter_one():
    """Across the ridge S is as narrow as the other mode, which has 1% of the mass."""
    with pm.Model() as model:
        side, u, v = pm.Flat("x"), pm.Flat("u", shape=3), pm.Flat("v", shape=3)
        curved = pm.logp(pm.Normal.dist(), u) + pm.logp(pm.Normal.dist(3 * u**2, 0.02), v)
        straight = pm.logp(pm.Normal.dist(0, 0.02), pt.concatenate([u, v]))
        pm.Potential("wells", -((abs(side) - 1) ** 2) / 0.0002)
        pm.Potential("modes", pt.switch(side > 0, curved.sum(), straight.sum() + np.log(0.01)))
    start = {"x": np.zeros(()), "u": np.full(3, 0.3), "v": np.full(3, 0.3)}
    assert np.mean(positions(RAM(model=model, jumps=False), start, 1, 400, 10) < 0) < 0.35


@pytest.mark.parametrize("has_loop", [True, False])
def test_the_search_sends_a_compiled_model_far_away_only_if_it_cannot_hang(has_loop):
    seen, at = [], replay.Sums.at
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("log_rate", 0, 100))
        if has_loop:
            rate = pytensor.scan(lambda value: 2 * value, outputs_info=rate, n_steps=2, return_updates=False)[
                -1
            ]
        pm.Normal("y", rate, 0.1, observed=0.5)
    with mock.patch.object(replay.Sums, "at", lambda *given: seen.extend(given[1].flat) or at(*given)):
        list(walk(RAM(model=model), model.initial_point(), 1, 300))
    assert len(seen) > 20
    assert (np.abs(seen).max() < 20) == has_loop


@pytest.mark.long
def test_with_no_emulator_a_mode_on_the_other_side_of_the_start_is_seen():
    with pm.Model():
        pm.Normal("y", black_box()(np.square)(pm.Normal("x", 0, 2)), 0.1, observed=4.0)
        step = RAM(emulate=False)
    runs = [messages(walk(step, {"x": np.array(0.01)}, 1, 200, seed)) for seed in range(25)]
    assert np.mean([any("found 2 modes" in text for text in run) for run in runs]) > 0.5


@pytest.mark.slow
def test_the_search_covers_a_vague_prior_and_goes_little_further():
    seen = []
    with pm.Model() as model:
        rate = black_box()(lambda x: seen.append(float(x)) or np.exp(x))(pm.Normal("log_rate", 0, 100))
        pm.Normal("y", rate, 0.1, observed=1.0)
    idata = sample(model, RAM(model=model), 100, 100, chains=1)
    assert 200 < np.abs(seen).max() < 400
    assert np.abs(idata.posterior["log_rate"]).max() < 1


@pytest.mark.slow
def test_it_covers_a_wide_prior_on_an_input_in_large_units():
    model = Spectrum(unit=100.0).model
    idata = sample(model, RAM(model=model), 100, 100, chains=1)
    assert abs(idata.posterior["place"].mean() - 700) < 20


def test_training_begins_again_at_a_far_better_mode_that_it_meets(monkeypatch):
    """The search is cut to one climb, which ends behind a low ridge, 12 nats below the best mode."""

    def solve(x):
        return np.array([x[0] - 7, x[1], 0.0] if x[0] > 25 / 14 else [x[0], x[1], 24**0.5])

    def noting(self, mode, ends):
        places.append(round(mode.call.x[0]))
        return begin(self, mode, ends)

    places, begin = [], course.Course._begin
    monkeypatch.setattr(budget.Budget, "search", 0)
    monkeypatch.setattr(course.Course, "_begin", noting)
    with pm.Model() as model:
        pm.Normal("y", black_box(3)(solve)(pm.Flat("x", shape=2)), observed=np.zeros(3))
        x = sample(model, RAM(), 500, 300, chains=1).posterior["x"].values[..., 0]
    assert places == [0, 7]
    assert_follows(x, stats.norm(7), 100)


@pytest.mark.parametrize(
    ("ends", "count"),
    [
        pytest.param([(0, 0, 1), (1, 9, 0.01)], 2, id="a spike on a wide mode"),
        pytest.param([(1, 9.5, 0.01), (0, 0, 1)], 2, id="a wide mode around a spike"),
        pytest.param(
            [(0, 0, 1), (1, 9, 0.01), (1.1, 9, 0.01), (1.2, 9, 0.01)], 2, id="a ridge on a wide mode"
        ),
        pytest.param([(0, 0, 0.01), (1, 7, 0.01), (2, 7, 0.01)], 1, id="a ridge that rises"),
    ],
)
def test_with_no_valley_only_a_spike_is_another_mode(ends, count):
    """Each end has its place along a level ridge, its height and its width."""
    ends = [
        Mode(
            Call(np.array([x, 0.0]), np.zeros(0), None, lp),
            LocalGaussian(np.eye(2), np.full(2, sd**-2.0), np.ones(2)),
            True,
        )
        for x, lp, sd in ends
    ]
    distinct = Distinct(ends[0], RAM(model=two_wells(0))._block.plan.extent.domain(np.zeros((1, 2))), 8.0)
    terrain = Terrain(lambda x: np.full(len(x), 9.0), np.zeros((0, 2)), np.zeros(0))
    while distinct.add_next(ends, terrain, lambda _: 0.0):
        pass
    assert len(distinct.modes) == count


@pytest.mark.parametrize("seed", range(4))
def test_a_way_leads_from_a_funnels_mouth_to_its_neck(seed):
    """The climb to the mouth began in the neck, so its scales are those of the neck."""
    rng = np.random.default_rng(seed)

    def density(points):
        log_scale, centre, effects = points[:, :1], points[:, 1:2], points[:, 2:]
        priors = log_scale - np.exp(2 * log_scale) / 2 - centre**2 / 0.2
        return priors[:, 0] + stats.norm.logpdf(effects, centre, np.exp(log_scale)).sum(1)

    def drawn(log_scales):
        centres, offsets = rng.normal(0, 0.3, (len(log_scales), 1)), rng.normal(size=(len(log_scales), 12))
        return np.c_[log_scales, centres, centres + np.exp(log_scales)[:, None] * offsets]

    known, (mouth, neck) = drawn(rng.normal(-0.5, 0.4, 200)), drawn(np.array([-0.7, -7.0]))
    shape = LocalGaussian(np.eye(14), np.ones(14), np.r_[1.0, 1.0, np.full(12, 0.02)])
    assert Terrain(density, known, density(known)).has_way(mouth, neck, shape, density(mouth[None])[0] - 2)
