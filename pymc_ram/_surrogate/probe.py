"""The dependency probe: which coordinates feed the black boxes, and how their outputs are read."""

from typing import NamedTuple

import numpy as np

from . import noise_scale
from .oracle import Call, Oracle, Unsuited

_NUDGE = 0.01  # the relative change of the outputs that tests whether the log density is linear in them
_FELT = 1e-6  # nats: if the log density changes by less, an absolute change of the outputs is tried


class Dependencies(NamedTuple):
    """How a block's coordinates feed the black boxes, and how the log density reads their outputs."""

    inputs: np.ndarray  # the indices of the coordinates that feed the boxes, without a noise scale
    is_likelihood: bool  # the log density is linear in the outputs, so they hold all of its curvature


def inputs_of(oracle: Oracle, call: Call) -> np.ndarray:
    """Return the indices of the coordinates that feed the boxes, without calling the solver.

    Each coordinate is moved in turn, from two places: a factor of 0 in a product would hide the other factor.
    """
    x, feeds = call.x, np.zeros(len(call.x), bool)
    if call.outputs is None:
        raise Unsuited("a black box's outputs are not all finite at the starting point")
    shift = (1 + np.abs(x)) * oracle.rng.uniform(0.2, 0.4, len(x))
    for base, step in ((x, -shift), (x + shift, shift)):
        given = oracle.inputs_at(base, call.outputs)
        for i in np.flatnonzero(~feeds):
            feeds[i] = oracle.inputs_at(base + step * (np.arange(len(x)) == i), call.outputs) != given
    if not feeds.any():
        raise Unsuited("none of its variables feeds a black box")
    return np.flatnonzero(feeds)


def dependencies(
    oracle: Oracle, call: Call, inputs: np.ndarray, scale: np.ndarray
) -> tuple[Dependencies, Call]:
    """Return the dependencies, and the call as the oracle now reads it.

    If one input proves to be a noise scale, this sets it on the oracle, and the call then holds misfits.
    """

    def outputs_at(points: np.ndarray) -> list[np.ndarray | None]:
        return [each.outputs for each in oracle.evaluate(points, is_venture=True)]

    x, outputs = call.x, call.outputs
    assert outputs is not None
    may_have_noise = (is_likelihood := _is_linear(oracle, x, outputs)) and len(inputs) > 1
    given = outputs_at, x, outputs, inputs, np.minimum(scale, 1.0), oracle.rng
    if may_have_noise and (found := noise_scale.find(*given)):
        oracle.noise_scale, inputs = found, inputs[inputs != found.coordinate]
        call = call._replace(outputs=found.misfit(x, outputs))
    return Dependencies(inputs, is_likelihood), call


def _is_linear(oracle: Oracle, x: np.ndarray, outputs: np.ndarray) -> bool:
    for size in (np.abs(outputs), 1.0):  # a log likelihood may be next to 0
        nudge = _NUDGE * size * oracle.rng.uniform(0.5, 1.0, len(outputs))
        low, middle, high = oracle.replay(np.array([x] * 3), outputs + np.outer([-1, 0, 1], nudge))
        with np.errstate(all="ignore"):
            if not abs(high - middle) + abs(low - middle) < _FELT:
                break
    with np.errstate(all="ignore"):
        return bool(abs(low + high - 2 * middle) < 1e-6 * abs(high - low))
