"""One coordinate of the map: its mean and its scale given the earlier ones, and then its marginal."""

from typing import NamedTuple

import numpy as np

from ..._kernels.transport import LOG_SCALE_LIMIT, ONE, SCALE
from .marginal import Marginal
from .sample import effective_size
from .stepwise import Sum, select

_MOST_IN_MEAN = 40  # the most terms that are chosen for a mean, beside the linear ones
_DEGREE = 6  # the highest degree of a term. Cubics are too stiff for the ridges of nonlinear regressions
_MOST_IN_SCALE = 8  # the most terms that are chosen for a log scale, beside the constant
_OUTLIER = 16.0  # the cap on a squared standardised residual in the fit of the scale
_SCORING_STEPS = 3  # steps of Fisher scoring on a log scale's coefficients
_BENDS = (-1, -2, -3)  # the codes of the log cosh terms in `_kernels.transport.TERM`

Terms = list[tuple[int, int, float]]


class EarlierSlots:
    """The values of the slots that a coordinate's terms may read."""

    def __init__(self, n: int, first_term: int) -> None:
        self.first_term = first_term
        self.slots, self.values, self.linear = [ONE], [np.ones(n)], [0]
        self.scale_pairs, self.scale_values = [(ONE, ONE)], [np.ones(n)]

    def add_to_means(self, slot: int, values: np.ndarray, is_linear: bool) -> None:
        """Let later means use this slot. If `is_linear`, every one of them has a linear term in it."""
        self.linear += [len(self.slots)] * is_linear
        self.slots.append(slot)
        self.values.append(values)

    def add_to_scales(self, slot: int, values: np.ndarray) -> None:
        self.scale_pairs += [(slot, right) for right in (ONE, *_BENDS)]
        distances = [np.abs(values - (bend + 2)) for bend in _BENDS]
        self.scale_values += [values, *(t + np.log1p(np.exp(-2 * t)) for t in distances)]


class Conditional(NamedTuple):
    """The fitted law of one coordinate given the earlier ones, and its standardised residuals."""

    scale_terms: Terms
    mean_terms: Terms
    marginal: Marginal
    residual: np.ndarray
    score: float  # the mean log density, less a penalty for the parameters


def _fit_mean(earlier: EarlierSlots, w: np.ndarray, weights: np.ndarray, scale: np.ndarray | None) -> Sum:
    """Choose the terms of the mean of w.

    The scale s is itself a factor, since in a hierarchy a group's mean leaves the common one as s^2 grows.
    """
    factors = np.array(earlier.values if scale is None else [*earlier.values, scale])
    return select(
        factors,
        earlier.linear,
        w,
        weights,
        1.0 if scale is None else scale,
        most=_MOST_IN_MEAN,
        degree=_DEGREE,
    )


def _working_response(error: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
    """What Fisher scoring regresses on the factors of a log scale."""
    return np.asarray(log_scale + (np.minimum((error / np.exp(log_scale)) ** 2, _OUTLIER) - 1) / 2)


def _fit_scale(factors: np.ndarray, error: np.ndarray, weights: np.ndarray, response: np.ndarray) -> Sum:
    """Choose the terms by least squares on `response`, and then bring them nearer maximum likelihood."""
    found = select(factors, [0], response, weights, most=_MOST_IN_SCALE, degree=1)
    design, coefficients = factors[[factor for _, factor in found.pairs]], found.coefficients
    projection = np.linalg.solve((design * weights) @ design.T, design * weights)
    for _ in range(_SCORING_STEPS * bool(found.chosen)):
        coefficients[0] += np.log((error / np.exp(coefficients @ design)) ** 2 @ weights) / 2
        coefficients = projection @ _working_response(error, coefficients @ design)
    coefficients[0] += np.log((error / np.exp(coefficients @ design)) ** 2 @ weights) / 2
    fitted = np.clip(coefficients @ design, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
    return found._replace(coefficients=coefficients, fitted=fitted)


def fit_conditional(earlier: EarlierSlots, w: np.ndarray, weights: np.ndarray) -> Conditional:
    mean = _fit_mean(earlier, w, weights, None)
    slots, scale_factors = earlier.slots, np.array(earlier.scale_values)
    # Logarithms cope with a scale that spans decades. The second pass is the more precise.
    error = np.abs(w - mean.fitted)
    response = np.log(error + 0.01 * np.median(error))
    for _ in range(2):
        scale = _fit_scale(scale_factors, w - mean.fitted, weights, response)
        if scale.chosen or slots is not earlier.slots:
            mean, slots = _fit_mean(earlier, w, weights, np.exp(scale.fitted)), [*earlier.slots, SCALE]
        response = _working_response(w - mean.fitted, scale.fitted)

    r = (w - mean.fitted) / np.exp(scale.fitted)
    size = effective_size(r, weights)
    marginal = Marginal.of(r, weights, size)
    cost = (len(earlier.linear) / 2 + (mean.chosen + scale.chosen) * np.log(size) / 2) / size
    slots = [*slots, *range(earlier.first_term, earlier.first_term + len(mean.pairs))]
    return Conditional(
        [(*earlier.scale_pairs[b], c) for (_, b), c in zip(scale.pairs, scale.coefficients, strict=True)],
        [(slots[a], slots[b], c) for (a, b), c in zip(mean.pairs, mean.coefficients, strict=True)],
        marginal,
        r,
        float(marginal.score - scale.fitted @ weights - cost),
    )
