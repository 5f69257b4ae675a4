"""A first look at a block's black boxes: whether they can be emulated, and what feeds them."""

from typing import NamedTuple

import numpy as np

from .._adaptation.modes.prior import Prior
from .._algebra import algebra
from .._blackbox.tape import Script, script_of
from . import noise_scale as spread
from .oracle import Call, Oracle

MOST_FEATURES = 32
"""With more, the quadratic part alone would take most of the points that a fit can afford."""

_NUDGE = 0.01  # of the outputs, to see if the log density is curved in them
_FELT = 1e-6  # nats that show it


class Unsuited(Exception):
    """Says why the boxes cannot be emulated."""


class Poor(Exception):
    """Says what shows that an emulator does not pay."""


class Survey(NamedTuple):
    script: Script
    inputs: np.ndarray  # the coordinates that feed the boxes
    is_likelihood: bool  # the log density is linear in the outputs, so they hold all of its curvature
    prior: Prior
    spread: spread.Spread | None  # its coordinate is not among the inputs


def script_at(oracle: Oracle, x: np.ndarray) -> tuple[Script, Call]:
    lp, heard = oracle.listen(lambda: oracle.driver.total_at(x))
    script = script_of(heard)
    if not any(np.size(value) for entry in heard for value in entry.outputs) or not all(k for k, _ in script):
        raise Unsuited("its black boxes do not return arrays of real numbers")
    return script, Oracle(oracle.density, oracle.driver, script).call_of(x, lp, heard)


def survey(oracle: Oracle, x: np.ndarray) -> tuple[Survey, Call]:
    script, call = script_at(oracle, x)
    if call.outputs is None:
        raise Unsuited("a black box's outputs are not all finite at the starting point")
    oracle = Oracle(oracle.density, oracle.driver, script)
    inputs = _feeding(oracle, x, call.outputs)
    if not len(inputs):
        raise Unsuited("none of its variables feeds a black box")
    if (features := len(inputs) + len(call.others)) > MOST_FEATURES:
        raise Unsuited(f"{features} parameters feed its black boxes, and the limit is {MOST_FEATURES}")
    with algebra():
        prior, is_likelihood = Prior(oracle, call), _is_linear(oracle, x, call.outputs)
    if is_likelihood and len(inputs) > 1:
        with oracle.venturing():
            scale = np.minimum(prior.scale_at(x), 1.0)
            if found := spread.find(
                lambda y: oracle.call(y).outputs, x, call.outputs, inputs, scale, oracle.rng
            ):
                call = call._replace(outputs=found.misfit(x, call.outputs))
                return Survey(script, inputs[inputs != found.coordinate], True, prior, found), call
    return Survey(script, inputs, is_likelihood, prior, None), call


def _feeding(oracle: Oracle, x: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Move each coordinate in turn, from two places: at 0 a product would hide the other factor."""
    feeds = np.zeros(len(x), bool)
    shift = (1 + np.abs(x)) * oracle.rng.uniform(0.2, 0.4, len(x))
    for base, step in ((x, -shift), (x + shift, shift)):
        given = oracle.inputs_at(base, outputs)
        for i in np.flatnonzero(~feeds):
            feeds[i] = oracle.inputs_at(base + step * (np.arange(len(x)) == i), outputs) != given
    return np.flatnonzero(feeds)


def _is_linear(oracle: Oracle, x: np.ndarray, outputs: np.ndarray) -> bool:
    for size in (np.abs(outputs), 1.0):  # a log likelihood may be next to 0
        nudge = _NUDGE * size * oracle.rng.uniform(0.5, 1.0, len(outputs))
        low, middle, high = oracle.replay(np.array([x] * 3), (outputs - nudge, outputs, outputs + nudge))
        if not abs(high - middle) + abs(low - middle) < _FELT:
            break
    return bool(abs(low + high - 2 * middle) < 1e-6 * abs(high - low))
