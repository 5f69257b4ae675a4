"""The emulated log density: the model's own terms, run on the outputs that a surrogate predicts."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._internals.numba import native
from .._internals.numba.jit import piece
from .._internals.numba.routines import Bound, callback
from .._kernels.state import copy
from .._kernels.target import UNDERVALUED, Target
from .noise_scale import NoiseScale
from .protocol import Callbacks, Slots, Surrogate

_FLATTENING = 0.5  # a log density below `Emulator.level` is raised by this share of the difference
_MOST_LIFT = 6.0  # nats: the most by which flattening raises a log density
_SCATTER = 2.5  # times the median error: a shortfall of this size may be mere chance
_SOFTNESS = 30.0  # nats below the soft ceiling of the likelihood, from where its effect is negligible

UNTEMPERED = 1.0, 1.0, 1e300
"""The power of the prior, the power of the likelihood, and a soft ceiling on the tempered log likelihood."""


class Emulator(NamedTuple):
    """All that the emulated log density needs beside the model. It is plain data."""

    parts: tuple[Surrogate, ...]  # one for each mode. At any point, the part with the highest density counts
    script: Any  # the order and the shapes of the solver's calls, as the oracle has them
    noise_scale: NoiseScale | None = None  # if there is one, the parts predict its misfits
    usual_error: float = 0.0  # nats: the median error of the log density, as training measured it
    level: float = -np.inf  # below this log density, the density is flattened
    noise: float = 0.0  # the standard deviation of the true log density, if that is a random estimate

    @property
    def undervalued(self) -> float:
        """The nats by which the emulated log density must fall short, before that is more than chance.

        If the log density is a random estimate, a chain prefers lucky estimates. Those that it keeps are too
        high by about their variance.
        """
        return UNDERVALUED + _SCATTER * self.usual_error + self.noise * (1 + self.noise)


class Terms(NamedTuple):
    """The model's compiled terms, which read the solver's outputs from an array."""

    target: Target
    outputs: np.ndarray
    cursor: np.ndarray  # counts the calls that have been answered from the outputs
    is_prior: np.ndarray  # by term: whether it belongs to the prior
    tempering: np.ndarray  # laid out as `UNTEMPERED` is


def bind(emulator: Emulator, terms: Terms, slots: Slots) -> tuple[Bound, object]:
    """Return a callback for the emulated log density, and an object that must be kept alive with it.

    The callback fills the model's terms, and one more term that holds the surrogate's penalties.
    """
    predictors = [part.bind(slots).predict for part in emulator.parts]
    given = terms, _noise_scale(emulator), float(emulator.level)
    parts = [_emulate.bind(each.address, each.table, *given) for each in predictors]
    if len(parts) == 1:
        return parts[0], predictors
    table = np.array([(each.address, each.table) for each in parts], np.intp)
    return _highest.bind(table, len(terms.target.terms) + 1), (predictors, parts)


def bind_force(
    emulator: Emulator, callbacks: Callbacks, gradient: Target, tempering: np.ndarray, slots: Slots
) -> Bound:
    """Return a callback that fills the gradient of the emulated log density.

    The emulator must have one part, to which the `callbacks` belong. The model's `gradient` takes the point,
    the outputs and the tempering, and differentiates by the point and the outputs.
    """
    predict, pull_back = callbacks
    assert pull_back
    entries = predict.address, predict.table, pull_back.address, pull_back.table
    given = np.zeros(len(gradient.terms) + len(tempering))
    return _force.bind(entries, gradient, given, tempering, _noise_scale(emulator), slots)


def _noise_scale(emulator: Emulator) -> np.ndarray:
    return np.array(emulator.noise_scale or (), np.float64)


@piece
def misfit_weight(noise_scale: np.ndarray, x_address: int) -> float:
    """The nats that one unit of misfit costs at this point."""
    at = int(noise_scale[0])
    return math.exp(-noise_scale[3] * native.vector(x_address, at + 1)[at])


@piece
def _add_noise_scale(noise_scale: np.ndarray, x_address: int, outputs: np.ndarray) -> None:
    """Turn misfits into log likelihoods."""
    at, weight = int(noise_scale[0]), misfit_weight(noise_scale, x_address)
    base = noise_scale[1] + noise_scale[2] * native.vector(x_address, at + 1)[at]
    for i in range(len(outputs)):
        outputs[i] = base - outputs[i] * weight


@callback
def _emulate(
    x_address: int, out_address: int, predict: int, table: int, terms: Terms, noise_scale: np.ndarray,
    level: float,
) -> None:  # fmt: skip
    count = len(terms.target.terms)
    out, total = native.vector(out_address, count + 1), 0.0
    native.call_back(predict, table, x_address, out_address + count * out.itemsize)
    if len(noise_scale):
        _add_noise_scale(noise_scale, x_address, terms.outputs)
    terms.cursor[0] = 0
    native.call_back(terms.target.callback, terms.target.table, x_address, out_address)
    prior_power, power, ceiling, likelihood = terms.tempering[0], terms.tempering[1], terms.tempering[2], 0.0
    for i in range(count + 1):
        if not abs(out[i]) < np.inf:
            out[i] = -np.inf
        elif i < count:
            out[i] *= prior_power if terms.is_prior[i] else power
            likelihood += 0.0 if terms.is_prior[i] else out[i]
        total += out[i]
    if likelihood > ceiling - _SOFTNESS:
        out[count] -= max(likelihood - ceiling, 0.0) + math.log1p(math.exp(-abs(likelihood - ceiling)))
    if total < level:
        out[count] += min(_FLATTENING * (level - total), _MOST_LIFT)


@callback
def _highest(x_address: int, out_address: int, parts: np.ndarray, terms: int) -> None:
    """Evaluate the part of the emulator that gives the highest log density at this point.

    Each part falls away beyond its own calls. The winner runs last, so that its outputs are left in place.
    """
    out, best, winner = native.vector(out_address, terms), -np.inf, 0
    for k in range(len(parts)):
        native.call_back(parts[k, 0], parts[k, 1], x_address, out_address)
        total = 0.0
        for i in range(terms):
            total += out[i]
        if total > best:
            best, winner = total, k
    if winner != len(parts) - 1:
        native.call_back(parts[winner, 0], parts[winner, 1], x_address, out_address)


@callback
def _force(
    x_address: int, out_address: int, entries: tuple[int, int, int, int], gradient: Target, given: np.ndarray,
    tempering: np.ndarray, noise_scale: np.ndarray, slots: Slots,
) -> None:  # fmt: skip
    """The chain rule: from the model's terms to the outputs, and through the surrogate to the point."""
    outputs, slopes = slots.outputs, slots.slopes
    d = len(gradient.terms) - len(outputs)
    out = native.vector(out_address, d)
    native.call_back(entries[0], entries[1], x_address, out_address)
    copy(native.vector(x_address, d), given)
    copy(outputs, given[d:])
    if len(noise_scale):
        _add_noise_scale(noise_scale, x_address, given[d : len(gradient.terms)])
    copy(tempering, given[len(gradient.terms) :])
    native.call_back(gradient.callback, gradient.table, given.ctypes.data, gradient.terms.ctypes.data)
    copy(gradient.terms[:d], out)
    copy(gradient.terms[d:], slopes)
    if len(noise_scale):
        weight = misfit_weight(noise_scale, x_address)
        for i in range(len(slopes)):
            out[int(noise_scale[0])] += slopes[i] * (noise_scale[2] + noise_scale[3] * weight * outputs[i])
            slopes[i] *= -weight
    native.call_back(entries[2], entries[3], x_address, out_address)
