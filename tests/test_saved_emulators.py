"""An emulator travels with its run, and between processes."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, sample, stored
from models import Box
from scipy import stats

from pymc_ram import RAM, resume, sample_on
from pymc_ram._adaptation.report import Report
from pymc_ram._kernels.metropolis import Metropolis
from pymc_ram._results import codec, record
from pymc_ram._results import stored_emulator as storage
from pymc_ram._surrogate.design import quadratic_terms
from pymc_ram._surrogate.emulator import Emulator
from pymc_ram._surrogate.memory import DISTANT, MOST_PEAKS, Memory
from pymc_ram._surrogate.oracle import Call
from pymc_ram._surrogate.radial.features import NO_MAP
from pymc_ram._surrogate.radial.regressor import MOST_NODES
from pymc_ram._surrogate.radial.surrogate import Expansion, RadialSurrogate
from pymc_ram._surrogate.reduction import MOST_LOADS
from pymc_ram._surrogate.validation import Validation

QUIET = {"cores": 1, "progressbar": False, "random_seed": SEED}


def line(x, n):
    """At the observed zeros, x[0] is standard normal and x[1] is near its square."""
    return np.resize([x[0], 3 * (x[1] - x[0] ** 2)], n) * (2 / n) ** 0.5


class Line(Box):
    def __init__(self, n):
        super().__init__(None, output=pt.dvector)
        self.n = n

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = line(inputs[0], self.n)


@cache
def run_of(n):
    box = Line(n)
    with pm.Model() as model:
        pm.Normal("y", box(pm.Flat("x", shape=2)), 1, observed=np.zeros(n))
        step = RAM()
    return model, box, step, sample(model, step, 200, 200)


@pytest.mark.parametrize("n", [2, 6000], ids=["stored outputs", "outputs that are called again"])
def test_resume_goes_on_with_the_emulator(n):
    model, box, step, idata = run_of(n)
    box.calls = 0
    longer = resume(idata, step, 600, model=model, **QUIET)
    new = longer.sample_stats.isel(draw=slice(200, None))
    assert new["n_evals"].sum() <= box.calls < 1.2 * 2 * 600
    assert new["emulator_acceptance_rate"].mean() > 0.95
    assert_follows(longer.posterior["x"][:, 200:, 0], stats.norm(), 500)
    before, after = (stored(run).annexes["emulator"].content for run in (idata, longer))
    np.testing.assert_equal(before, after)
    assert len(codec.encode(before)) < 4000  # however long the outputs are


@pytest.mark.parametrize(("d", "features"), [(1, 1), (2, 4), (10, 10), (32, 32), (300, 32)])
def test_the_largest_emulator_fits_in_500_draws(d, features):
    zeros, loads = np.zeros, MOST_LOADS
    expansion = Expansion(
        zeros(features), zeros((3, features)), NO_MAP, zeros(features), np.eye(features), zeros(features),
        zeros((features, MOST_NODES)), zeros((loads + 1, MOST_NODES + quadratic_terms(features))), zeros(61),
        zeros((loads, 61)), zeros(0), zeros(loads), zeros(0), 0.0, 0.0, 0.0,
    )  # fmt: skip
    anchors = [Call(zeros(d), zeros(max(features - d, 0)), zeros(61), 0.0)] * (loads + 1)
    report = Report(0, zeros(0), validation=Validation(zeros(200), zeros(200), 0, 0, None, None))
    if features <= d:  # no other block feeds it
        calls, elements = MOST_NODES + DISTANT, features + 1
        inputs, peaks = zeros((calls, elements)), zeros((MOST_PEAKS, elements))
        report.memory = Memory(
            500 * "f", zeros(elements), inputs, zeros(calls), 0.0, peaks, peaks[:2], 0.0, 50 * [0]
        )
    emulator = Emulator((RadialSurrogate(expansion, anchors),), ())
    rows = record.annex_rows(storage.annex_of(emulator, 1, Metropolis(None, None), report), storage.width(d))
    assert len(rows) <= 500


def test_resume_without_the_emulator_and_then_with_it_again():
    model, _, step, idata = run_of(2)
    with pytest.warns(UserWarning, match="lacks.*emulator_share"):
        plain = resume(idata, RAM(model=model, emulate=False), 600, model=model, **QUIET)
    assert plain.sample_stats["n_evals"][:, 200:].mean() >= 3
    assert_follows(plain.posterior["x"][:, 200:, 0], stats.norm(), 200)
    calls = resume(plain, step, 50, model=model, **QUIET).sample_stats["n_evals"][:, 801:]
    assert calls.mean() < 1.3  # a true step in every eighth draw, and five repeated calls


def test_a_run_that_is_too_short_for_its_emulator_resumes_and_says_so(caplog):
    model, _, step, idata = run_of(2)
    with caplog.at_level(logging.WARNING):
        longer = resume(idata.isel(draw=slice(5)), step, 600, model=model, **QUIET)
    assert "too short or too thinned to hold its emulator" in caplog.text
    assert_follows(longer.posterior["x"][..., 0], stats.norm(), 50)


def test_a_run_with_no_emulator_resumes_without_one():
    model, _, step, _ = run_of(2)
    idata = sample(model, RAM(model=model, emulate=False), 100, 500, chains=1)
    assert resume(idata, step, 20, model=model, **QUIET).sample_stats["n_evals"].min() >= 3
    with pytest.raises(ValueError, match="the run has no emulator"):
        resume(idata, RAM(model=model, emulate=True), 20, model=model, **QUIET)


def test_the_draws_do_not_depend_on_the_cores():
    model, _, step, idata = run_of(2)
    parallel = sample(model, step, 200, 200, cores=2, progressbar=True)
    np.testing.assert_array_equal(parallel.posterior["x"], idata.posterior["x"])


def test_it_works_on_an_executor():
    with ThreadPoolExecutor(2) as executor:
        options = {"draws": 500, "tune": 200, "chains": 2, "random_seed": SEED, "progressbar": False}
        idata = sample_on(executor, RAM, model=run_of(2)[0], **options)
    assert idata.sample_stats["n_evals"].mean() < 1.2
    assert_follows(idata.posterior["x"][..., 0], stats.norm(), 400)
