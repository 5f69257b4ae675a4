"""The calls with which an emulator begins to be refined, once the climbs have found the peaks."""

from collections.abc import Sequence

import numpy as np

from ..._algebra import algebra
from ..._surrogate import design
from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.seating import plausible_depth, seat
from ..modes.climb import Mode
from ..modes.search import Survey
from .emulated_population import EmulatedPopulation

# Each call is also scored with the noise parameters this many standard deviations from the peak.
_DEVIATIONS = -4.0, -2.0, 2.0, 4.0
_MOST_SEATS = 33  # the most settings of the noise parameters that are tried
_NEAR = 8.0  # standard deviations from a peak, within which it inherits every plausible call
# A farther call may lie in a tail, and is inherited if it is below the peak by less than this share of
# `plausible_depth`.
_HIGH = 0.6
_CORE = 3.0  # standard deviations from a peak, within which no other peak can claim a call
_PLANTED = 0.1  # the share of a population that is put at each peak


def at_one_peak(
    oracle: Oracle, survey: Survey, mode: Mode, ends: Sequence[Mode], made: Sequence[Call],
    recalled: Sequence[Call], climbed: Sequence[Call],
) -> list[Call]:  # fmt: skip
    """Return the known calls that belong to this peak, and make new ones if those are too few.

    The `climbed` calls do not count toward that number. They lie in tight clusters, which show slopes but not
    the peak's width.
    """
    inputs = survey.dependencies.inputs
    calls = [mode.call, *_own(oracle, inputs, mode, ends, made, recalled)]
    if len(calls) < 2 * design.first_count(len(inputs)):
        with algebra():
            rows = design.feeding_first(mode.gaussian.root, mode.gaussian.scale, inputs)[: len(inputs)]
        (around := design.Axes(oracle, mode.call, rows)).lengthen(longest(survey, mode))
        calls += around.first_calls()
    return calls + _own(oracle, inputs, mode, ends, [call for call in climbed if call is not mode.call], ())


def longest(survey: Survey, mode: Mode) -> np.ndarray:
    """How far the axes of a mode may reach in each coordinate."""
    return np.where(np.isinf(widths := survey.prior.widths), 1 + mode.gaussian.scale, widths)


def _own(
    oracle: Oracle, inputs: np.ndarray, mode: Mode, ends: Sequence[Mode], made: Sequence[Call],
    recalled: Sequence[Call],
) -> list[Call]:  # fmt: skip
    """Return the plausible calls that are nearer this peak than any other end of a climb."""
    top, d = mode.call, len(mode.call.x)
    free, made = np.setdiff1d(np.arange(d), inputs), [call for call in made if call.outputs is not None]
    if not (made or recalled):
        return []
    with algebra():
        axes = mode.gaussian.given(free).root @ np.eye(d)[free] if len(free) else np.zeros((0, d))
    seats = [top.x, *(top.x + size * axis for axis in axes for size in _DEVIATIONS)][:_MOST_SEATS]
    known = seat(oracle, [*made, *recalled], inputs, seats, 1.0)
    x = oracle.domain.about(top.x[None]).wrapped(np.array([call.x for call in known]))
    drops = (top.lp - np.array([call.lp for call in known])) / plausible_depth(d)
    with algebra():
        own, is_recalled = mode.gaussian.distances(x - top.x), np.arange(len(x)) >= len(made)
        is_own = drops < np.where((own < _NEAR) | is_recalled, 1.0, _HIGH)
        for other in (end for end in ends if not mode.holds(end.call.x)):
            is_own &= own < np.maximum(other.gaussian.distances(x - other.call.x), _CORE)
    return [known[i] for i in np.flatnonzero(is_own)]


def at_every_peak(
    oracle: Oracle, population: EmulatedPopulation, peaks: Sequence[Mode], count: int
) -> list[Call]:
    """Put a part of the population at each peak, and call around any peak that the emulator lacks.

    Return the peaks' own calls, and `count` new calls for each peak that was lacking.
    """
    rng, calls, d = oracle.rng, [peak.call for peak in peaks], population.points.shape[1]
    emulated = population.log_densities(np.array([peak.call.x for peak in peaks]), 1.0)
    for peak, lp in zip(peaks, emulated, strict=True):
        if not lp > peak.call.lp - plausible_depth(d):
            offsets = rng.random((count, 1)) * rng.standard_normal((count, d)) @ peak.gaussian.root
            calls += oracle.evaluate(peak.call.x + offsets, is_venture=True)
    population.plant(peaks, min(_PLANTED * len(peaks), 0.5))
    return calls
