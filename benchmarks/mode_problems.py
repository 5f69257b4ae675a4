"""Calibrations with several modes, in the forms that each sampler needs, and their true answers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_ram import black_box

HOURS = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
MONTHS = np.arange(16) + 0.03 * np.cos(np.arange(16) ** 3.0)


class Counted:
    def __init__(self, curve):
        self.curve, self.calls = curve, 0

    def __call__(self, b):
        self.calls += 1
        with np.errstate(all="ignore"):
            return self.curve(b)


class Problem(NamedTuple):
    """A prior is ("log", the median, sd of the logarithm) or ("flat", low, high). The noise's is last."""

    curve: Callable  # of parameters whose first axis is the parameter
    priors: list
    truth: list
    side: Callable  # whether each point lies in the first mode

    @property
    def y(self):
        return np.random.default_rng(0).normal(self.curve(np.array(self.truth[:-1])), self.truth[-1])

    def model(self, solver):
        with pm.Model() as model:
            *b, noise = (
                pm.LogNormal(f"b{i}", np.log(p), q) if kind == "log" else pm.Uniform(f"b{i}", p, q)
                for i, (kind, p, q) in enumerate(self.priors)
            )
            mean = black_box(self.y.shape)(lambda b: solver(b))(pt.stack(b))
            pm.Normal("y", mean, noise, observed=self.y)
        return model

    def points(self, idata):
        return np.column_stack([idata.posterior[f"b{i}"].values.ravel() for i in range(len(self.priors))])

    def constrained(self, x):
        columns = zip(self.priors, x.T, strict=True)
        return np.array(
            [np.exp(v) if k == "log" else p + (q - p) * special.expit(v) for (k, p, q), v in columns]
        ).T

    def from_unit(self, u):
        columns = zip(self.priors, u.T, strict=True)
        return np.array(
            [p * np.exp(q * special.ndtri(v)) if k == "log" else p + (q - p) * v for (k, p, q), v in columns]
        ).T

    def loglike(self, solver):
        y = self.y

        def of(b):
            squares = (((y - solver(b.T[:-1, ..., None])) / b[..., -1:]) ** 2).sum(axis=-1)
            return np.nan_to_num(-squares / 2 - len(y) * np.log(b[..., -1] * (2 * np.pi) ** 0.5), nan=-1e300)

        return of


def reference(problem, count=400_000):
    """The first mode's weight and the log evidence, by importance sampling with tempering.

    It works on the normal scores of the prior, with a Student law on each side of the mode's boundary.
    """
    rng, d, loglike = np.random.default_rng(0), len(problem.priors), problem.loglike(Counted(problem.curve))
    laws = [prior := stats.multivariate_normal(np.zeros(d))]
    for beta in [*np.geomspace(0.003, 1, 9), 1, 1]:
        z = np.vstack([law.rvs(count // len(laws), random_state=rng) for law in laws])
        points = problem.from_unit(special.ndtr(z).clip(1e-15, 1 - 1e-15))
        proposal = special.logsumexp([law.logpdf(z) for law in laws], axis=0) - np.log(len(laws))
        log_weights, side = beta * loglike(points) + prior.logpdf(z) - proposal, problem.side(points)
        weights = special.softmax(log_weights)
        laws = [prior] + [
            stats.multivariate_t(
                np.average(z[own], 0, weights[own]), np.cov(z[own].T, aweights=weights[own]), df=4
            )
            for own in (side, ~side)
        ]
    assert 1 / (weights @ weights) > 10_000
    return weights @ side, special.logsumexp(log_weights) - np.log(len(z))


def _dose(b):
    return 10 * b[0] * (np.exp(-b[1] * HOURS) - np.exp(-b[0] * HOURS)) / (b[2] * (b[0] - b[1]))


PROBLEMS = {
    "An oral dose": Problem(  # absorption and elimination can change places
        _dose, [("log", 0.5, 1), ("log", 0.3, 1), ("log", 1, 1), ("log", 0.15, 0.5)], [0.9, 0.15, 2, 0.15],
        lambda b: b[:, 0] > b[:, 1],
    ),
    "Two pools": Problem(
        lambda b: b[0] * np.exp(-b[1] * HOURS) + b[2] * np.exp(-b[3] * HOURS),
        [("log", 3, 1), ("log", 0.4, 1), ("log", 3, 1), ("log", 0.3, 1), ("log", 0.05, 0.5)],
        [5, 0.9, 2, 0.08, 0.05], lambda b: b[:, 1] > b[:, 3],
    ),
    "A season's peak at New Year": Problem(
        lambda b: b[0] + b[1] * np.exp(np.cos((MONTHS - b[2]) * np.pi / 6)),
        [("log", 1, 1), ("log", 1, 1), ("flat", 0, 12), ("log", 0.3, 0.5)], [1, 1.5, 0.05, 0.3],
        lambda b: b[:, 2] < 6,
    ),
}  # fmt: skip
