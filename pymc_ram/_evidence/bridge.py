"""Bridge sampling (Meng and Wong, 1996), with its standard error.

With pi the unnormalised posterior, q a proposal, and l = log pi - log q - log Z0 for any guess Z0,

    Z / Z0 = E_q[f] / E_posterior[g],    f = e^l / (s e^l + 1 - s),    g = 1 / (s e^l + 1 - s)

for any share s. Both terms are bounded, unless s = 0, which is importance sampling.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import arviz as az
import numpy as np
from scipy.special import logsumexp

from .. import _compat

_STEPS = 100  # fixed-point iterations that bring the guess Z0 to agree with the estimate
_HEAVY = 0.7  # a Pareto shape beyond which a mean's error cannot be trusted (Vehtari and others, 2024)
_FELT = 0.01  # a tail whose largest term adds less than this share of the sum is harmless, whatever its shape
_SURE = 6.0  # standard errors by which two means must differ to count as a disagreement
_MATERIAL = 0.2  # standard deviations by which they must also differ


class Mean(NamedTuple):
    """A Monte Carlo mean, with the variance of that mean."""

    value: float
    variance: float
    pareto_k: float = 0.0  # the Pareto shape of the terms' upper tail, or 0 if the tail is harmless

    @classmethod
    def of(cls, terms: np.ndarray, size: float | None = None) -> Self:
        """Average the terms. `size` is their effective sample size, if they are not independent."""
        return cls(float(terms.mean()), float(terms.var() / (size or terms.size)), heavy_tail(terms.ravel()))

    def plus(self, other: "Mean") -> "Mean":
        return Mean(
            self.value + other.value, self.variance + other.variance, max(self.pareto_k, other.pareto_k)
        )


def heavy_tail(terms: np.ndarray) -> float:
    """Return the Pareto shape of the terms' upper tail if it makes their mean unreliable, and otherwise 0."""
    if not terms.max() - terms.mean() > _FELT * terms.sum():
        return 0.0
    k = _compat.pareto_k(terms)
    return 0.0 if k <= min(_HEAVY, 1 - 1 / math.log10(len(terms))) else k


class Estimate(NamedTuple):
    """A log evidence, its standard error, and the Pareto shape of its weights, which is 0 if harmless."""

    log: float
    error: float
    pareto_k: float


class BridgeEstimator:
    """The bridge's functions f and g, with the share s and the guess Z0 fitted to two samples.

    `proposed` holds log pi - log q at draws of q, and `posterior` holds it at the run's draws, by chain and
    draw. If `posterior` is None, the estimator is importance sampling.
    """

    def __init__(self, proposed: np.ndarray, posterior: np.ndarray | None) -> None:
        self._posterior, self._share = posterior, 0.0
        self._guess = float(logsumexp(proposed) - math.log(len(proposed)))
        if posterior is None:
            return
        size = _effective(np.exp(-np.maximum(posterior - np.median(posterior), -3.0)))
        self._share, self._guess = (
            size / (size + len(proposed)),
            float(np.median(posterior[posterior < np.inf])),
        )
        for _ in range(_STEPS if self.f(proposed).any() else 0):
            self._guess += math.log(self.f(proposed).mean() / self.g(posterior).mean())

    def f(self, ratios: np.ndarray) -> np.ndarray:
        return np.asarray(1 / (self._share + (1 - self._share) * np.exp(self._guess - ratios)))

    def g(self, ratios: np.ndarray) -> np.ndarray:
        return np.asarray(1 / (self._share * np.exp(ratios - self._guess) + 1 - self._share))

    def estimate(self, of_f: Mean) -> Estimate:
        of_g = Mean(1.0, 0.0)
        if self._posterior is not None:
            of_g = Mean.of(terms := self.g(self._posterior), _effective(terms))
        if not (of_f.value > 0 and of_g.value > 0):
            raise ValueError(
                "The evidence cannot be estimated: no law that could be fitted to the run's draws lies where "
                "the model's density does. The model may not be the run's."
            )
        error = math.sqrt(sum(each.variance / each.value**2 for each in (of_f, of_g)))
        return Estimate(
            self._guess + math.log(of_f.value / of_g.value), error, max(of_f.pareto_k, of_g.pareto_k)
        )


def _effective(values: np.ndarray) -> float:
    return float(np.fmin(az.ess(values, method="mean"), values.size))


def disagreement(
    proposed: np.ndarray, f: np.ndarray, draws: np.ndarray, g: np.ndarray, size: float, labels: Sequence[str]
) -> str | None:
    """Return the label of a coordinate in which the two weighted samples differ, or None.

    If the draws are from the model's posterior, `proposed` weighted by f and `draws` weighted by g follow the
    same distribution. `size` is the effective sample size of `draws`.
    """
    samples = (proposed[f > 0], f[f > 0] / f.sum(), 1.0), (draws, g / g.sum(), max(len(draws) / size, 1.0))
    for i, (label, ordered) in enumerate(zip(labels, np.sort(draws.T), strict=True)):
        means, variances = [], []
        for points, weights, inflation in samples:
            ranks = np.searchsorted(ordered, points[:, i]) / len(ordered) - 0.5
            features = np.array([ranks * 12**0.5, ranks**2 * 180**0.5])  # each has unit variance
            means.append(features @ weights)
            variances.append(inflation * np.maximum((features - means[-1][:, None]) ** 2, 1.0) @ weights**2)
        if (np.abs(means[0] - means[1]) > np.maximum(_SURE * np.sqrt(sum(variances)), _MATERIAL)).any():
            return label
    return None
