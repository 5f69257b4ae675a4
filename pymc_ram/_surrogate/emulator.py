"""The emulated log density: the model's own terms, run on the outputs that a surrogate predicts."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels.state import copy
from .._kernels.target import UNDERVALUED, Target
from .._numba import native
from .._numba.jit import piece
from .._numba.routines import Bound, callback
from .noise_scale import NoiseScale
from .protocol import Callbacks, Slots, Surrogate

_FLATTENING = 0.5  # a flattened log density is raised by this share of its drop below the level
_MOST_LIFT = 6.0  # nats
_SCATTER = 2.5  # times the usual error
_SOFTNESS = 30.0  # nats below a ceiling, at which it is no longer felt

UNTEMPERED = 1.0, 1.0, 1e300
"""The power of the prior, that of the likelihood, and a soft ceiling on the logarithm of the second factor.
"""


class Emulator(NamedTuple):
    """All that the emulated log density needs beside the model. It is plain data."""

    parts: tuple[Surrogate, ...]  # one for each mode. At any point, the highest density counts
    script: Any  # the order and the shapes of the solver's calls, as the oracle has them
    noise_scale: NoiseScale | None = None  # if there is one, the parts predict its misfits
    usual_error: float = 0.0  # in the log density, as training has measured it
    level: float = -np.inf  # below this log density, the density is flattened
    noise: float = 0.0  # the standard deviation of the true log density, if that is a random estimate

    @property
    def undervalued(self) -> float:
        """The nats by which a place must be emulated too low, before that is more than chance.

        A chain prefers lucky estimates. Those that it keeps are too high by about their variance.
        """
        return UNDERVALUED + _SCATTER * self.usual_error + self.noise * (1 + self.noise)


class Terms(NamedTuple):
    """The model's compiled terms, which read the solver's outputs from an array."""

    target: Target
    outputs: np.ndarray
    cursor: np.ndarray  # counts the calls that have been answered from the outputs
    is_prior: np.ndarray  # by term
    tempering: np.ndarray  # as `UNTEMPERED`


def bind(emulator: Emulator, terms: Terms, slots: Slots) -> tuple[Bound, object]:
    """A callback that fills the model's terms, and then one for the surrogate's penalties.

    The second result must be kept alive.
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
    """A callback that fills the gradient of the emulated log density, given those of its only part.

    The model's `gradient` takes the point, the outputs and the tempering, and differentiates by the first
    two.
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
    """Each part falls away beyond its own calls. The winner runs last, and leaves its outputs."""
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
