"""A benchmark that reaches into the package breaks unseen when that changes."""

from pathlib import Path

import pytest
from switch_cases import CASES
from switches import SWITCHES

# By case and seed: the heuristics that come into play.
IN_PLAY = {
    ("far ridge", 0): [
        "Axis search", "Curvature", "Trust in one that repeats", "Covariance", "Its shrinkage", "Spikes",
        "Quick rescaling", "The first counter", "Its cut while climbing",
    ],
    ("kinked block", 0): ["Taking it within draws"],
    ("ripples", 0): ["The trial's veto", "The tail guard", "Its allowance for better shapes"],
    ("warm 20", 0): ["The same at a low rate"],
    ("warm, far", 0): ["The counter after `cov`"],
    ("compiled funnel", 0): [
        "The check for a better mode", "Cooling on a compiled density", "Mirror images",
        "Scans along the axes", "The tilt", "Linear moves beside a map", "Redrawing a latent coordinate",
        "Caution with a poor fit", "A wider box in heavy tails", "The order for a neck", "Scales in a map",
        "Free marginals", "More iterations with a map",
    ],
    ("skewed modes", 0): ["Bringing an escaped chain back"],
    ("spike", 0): ["Spikes with no valley"],
    ("Gaussian", 0): ["Resting"],
    ("Cauchy", 3): ["The sign of heavy tails"],
    ("short period", 0): ["Scans of the inputs"],
    ("saturation as outputs", 0): [
        "A ceiling while cooling", "Climbs from calls that stand out", "Checking a shrunken chain",
        "Reusing slopes", "The frontier", "Calls where the density is high", "Exploring a flattened density",
        "Choosing the features", "Choosing the nugget", "Choosing the basis's shift", "Warping the inputs",
        "Stretching each input", "Longer kept moves", "Cooling",
    ],
    ("dose response as loglike", 0): [
        "Bounds while cooling", "Waiting at a temperature", "Calling nearer",
    ],
    ("late pulse", 0): [
        "More climbs on a rugged density", "Following the residuals", "Reaching further",
        "Waiting for enough calls", "Logarithms of the outputs",
    ],
    ("phase", 0): ["Looking across an interval's ends"],
    ("hidden mode", 0): ["Climbing from a high call"],
    ("saturation as loglike", 0): [
        "Lengthening a rough mode's axes", "Taking out a noise scale", "A ceiling on a likelihood",
        "Leaving out implausible calls",
    ],
    ("network", 0): [
        "A small first layer at the start", "SOAP", "Whitened features", "Ignoring low calls",
        "Depth and weight decay by the calls", "The place of a bounded input", "Logarithms in a network",
    ],
    ("noisy", 0): ["Flattening a noisy emulator"],
    ("no emulator", 0): ["A floor on an early end of tuning"],
    ("batches", 0): ["A lower target in batches"],
    ("subjects", 0): [
        "Forgetting hopeless peaks", "Walks on a flattened posterior", "Longer proposals",
        "Long turns for hard subjects",
    ],
    ("subjects' likelihoods", 1): ["Taking a subject back"],
    ("groups", 1): ["Sparing small blocks a map"],
    ("groups", 0): [
        "Changing a group's signs", "Exchanging two effects", "Starting at other groups' places",
    ],
    ("large units", 0): ["Widening flat scales"],
    ("rough outputs", 0): ["The remainder"],
    ("compiled hierarchy", 0): ["Trust in a strong map"],
}  # fmt: skip


def test_each_heuristic_in_the_manual_has_a_switch_and_a_case():
    page = (Path(__file__).parents[1] / "docs/development/heuristics.md").read_text().splitlines()
    listed = {line.split("|")[1].strip() for line in page if line.startswith("| ")} - {"Heuristic", "---"}
    assert listed == set(SWITCHES) == {name for names in IN_PLAY.values() for name in names}
    for switch in SWITCHES.values():
        with switch:  # raises if its target is gone
            pass


@pytest.mark.long
@pytest.mark.parametrize(("case", "seed"), IN_PLAY)
def test_each_switch_changes_a_run_that_otherwise_repeats(case, seed):
    whole, idle = CASES[case](seed), []
    for heuristic in IN_PLAY[case, seed]:
        with SWITCHES[heuristic]:
            idle += [heuristic] * (CASES[case](seed) == whole)
    assert not idle
    assert CASES[case](seed) == whole
