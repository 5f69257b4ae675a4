"""A benchmark that reaches into the package breaks unseen when that changes."""

import operator

import pytest
from hard_starts import CASES, smallest_ess
from switches import FAST_START

SMALL = "far ridge", "ripples", "kinked block", "warm, far"


@pytest.mark.slow
def test_each_heuristic_of_the_fast_start_can_be_switched_off():
    def sizes():
        return (smallest_ess(CASES[name], 0) for name in SMALL)

    whole, changed = list(sizes()), set()
    for heuristic, switch in FAST_START.items():
        with switch:
            if any(map(operator.ne, sizes(), whole)):
                changed.add(heuristic)
    assert changed >= {"Axis search", "Curvature", "Covariance", "Its shrinkage", "Taking it within draws"}
