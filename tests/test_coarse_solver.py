"""A user's coarse solver as the emulator. This file is all that a new kind of surrogate takes."""

from typing import NamedTuple

import numpy as np
import pytest
from counted import assert_ridge, counted, until
from harness import SEED, stored

from pymc_ram import resume
from pymc_ram._internals.numba.in_python import InPython
from pymc_ram._results import stored_emulator
from pymc_ram._surrogate import accuracy, training
from pymc_ram._surrogate.protocol import Assessment, Callbacks, Design

GRID = np.arange(-12, 12.1, 1.2)
CALLBACKS = []  # which must outlive the compiled code that calls them


def coarse(x):
    """The fine solver's sine, read from a table. Its second output is off by up to 0.7 of the noise."""
    return np.array([x[0], 4 * (x[1] - np.interp(x[0], GRID, np.sin(GRID)))])


class CoarseSurrogate(NamedTuple):
    """The coarse solver, less its usual error."""

    offset: np.ndarray
    anchors: list
    nodes: list = ()
    operations, size = 10_000, 2

    def predict(self, x, others):
        return np.array(list(map(coarse, x))) + self.offset

    def bind(self, slots):
        def fill_outputs(x):
            slots.outputs[:] = coarse(x) + self.offset
            return 0.0  # no penalty, since it holds everywhere

        CALLBACKS.append(InPython(fill_outputs, inputs=2, results=1))
        return Callbacks(CALLBACKS[-1].bound)

    def to_arrays(self):
        return {"offset": self.offset}

    @classmethod
    def from_arrays(cls, arrays, anchors):
        return cls(arrays["offset"], anchors)


class CoarseRegressor:
    most_calls, least_round = 200, 20

    def __init__(self, oracle, dependencies):
        self._rng = oracle.rng

    @staticmethod
    def can_fit(dependencies, call):
        return True

    def fit(self, calls, focus):
        near = [call for call in calls if call.outputs is not None and call.lp > focus.floor]
        offset = np.mean([call.outputs - coarse(call.x) for call in near], axis=0)
        self.surrogate = CoarseSurrogate(offset, near[:1], near)

    def assess(self, explored, focus, latest):
        if not len(latest.errors):
            return Assessment(np.inf, np.inf, 0.0, is_covered=False)
        usual = accuracy.median(np.abs(latest.errors), latest.masses)
        return Assessment(accuracy.spread(*latest), usual, accuracy.acceptance(*latest))

    def design(self, explored, focus, count, is_last):
        picks = self._rng.permutation(len(explored.points))[:count]
        return Design(picks.tolist(), explored.points[:0], is_fair=True)


@pytest.mark.long
def test_it_gives_exact_draws_and_a_run_that_resumes(monkeypatch):
    monkeypatch.setattr(training, "REGRESSORS", [CoarseRegressor])
    monkeypatch.setitem(stored_emulator.KINDS, "CoarseSurrogate", CoarseSurrogate)
    idata, calls = until(ess=1500)
    model, _, step = counted()
    longer = resume(idata, step, 500, model=model, cores=1, random_seed=SEED, progressbar=False)
    assert stored(longer).annexes["emulator"].content["parts"][0]["kind"] == "CoarseSurrogate"
    assert 0.6 < longer.sample_stats["emulator_acceptance_rate"][:, -500:].mean() < 0.95
    assert calls < 6000
    assert_ridge(longer, 2000)
