"""A benchmark that reaches into the package breaks unseen when that changes."""

import operator
from pathlib import Path

import pytest
from hard_starts import CASES, smallest_ess
from switches import EMULATOR, FAST_START, PROPOSALS

SMALL = "far ridge", "ripples", "kinked block", "warm, far"


def test_each_switch_has_its_target_and_is_in_the_manual():
    page = " ".join(
        (Path(__file__).parents[1] / "docs/development/heuristics.md").read_text().lower().split()
    )
    for heuristic, switch in (FAST_START | PROPOSALS | EMULATOR).items():
        with switch:
            assert heuristic.lower() in page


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
