"""Scouts lead a chain out of a false mode, and leave it in one that matters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Z_LIMIT, positions

from pymc_ram import RAM

CHAINS = 100


def two_wells(lift):
    """From the origin the chain climbs to the right, and a scout either way. `lift` raises the left well."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("wells", -((abs(x[0]) - 1) ** 2) / 0.0002 - x[1] ** 2 / 2)
        pm.Potential("lift", pt.switch(abs(x[0] + 1) < 0.1, lift, 0.0))
    return model


def share_on_the_left(lift):
    ends = positions(RAM(model=two_wells(lift), jumps=False), {"x": np.zeros(2)}, 1, 200, CHAINS)
    return np.mean(ends[..., 0] < 0)


def test_a_chain_moves_to_a_far_better_mode_whenever_its_scout_finds_that():
    assert abs(share_on_the_left(15.0) - 0.5) < Z_LIMIT * 0.5 / np.sqrt(CHAINS)


def test_it_stays_in_a_comparable_one():
    assert share_on_the_left(1.5) < 0.1
