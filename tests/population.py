"""A population with a nonlinear solver. The model undoes that, so given `tau` its posterior is Gaussian."""

import threading
from collections import Counter

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import assert_follows
from scipy import stats

from pymc_ram import black_box

SUBJECT = np.array([0, 0, 1, 2, 2, 2, 3, 4, 4])
TIME = np.array([0.0, 1.0, 0.5, -1.0, 0.0, 1.0, 0.3, -0.5, 0.8])
Y = np.array([0.9, 1.4, -0.6, -0.2, 0.4, 0.7, 1.5, -0.9, -0.1])
DOSE = np.array([1.0, 0.8, 1.2, 0.9, 1.1])
COUNT, NOISE, TAU = len(DOSE), 0.7, stats.lognorm(0.5, scale=0.6)


class Solver:
    """It counts the calls that this process makes for each subject, at each point."""

    def __init__(self, fails=lambda theta, subject: False):
        self.points, self._fails = Counter(), fails

    _lock = threading.Lock()

    @property
    def calls(self):
        return self.points.total()

    def one(self, theta, slope, dose, subject):
        with self._lock:
            self.points[subject, f"{theta:.11g}", f"{slope:.11g}"] += 1
        if self._fails(theta, subject):
            raise FloatingPointError("it has diverged")
        return np.sinh((dose * theta + slope * TIME[subject == SUBJECT]).clip(-50, 50) / 2)

    def all(self, theta, slope):
        return np.concatenate([self.one(theta[g], slope, DOSE[g], g) for g in range(COUNT)])


def build(solver, is_joint=False, has_slope=False, is_centred=True, weight=1, **options):
    """In the model in context."""

    def one(theta, slope, dose, subject):
        return solver.one(theta, slope, dose, subject)

    def everyone(theta, slope):
        return solver.all(theta, slope)

    mu, tau = pm.Normal("mu"), pm.LogNormal("tau", np.log(0.6), 0.5)
    slope = pm.Normal("slope") if has_slope else 0.0
    if is_centred:
        theta = pm.Normal("theta", mu, tau, shape=COUNT)
    else:
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("offset", shape=COUNT))
    if is_joint:
        level = black_box(len(Y), **options)(everyone)(theta, slope)
    else:
        boxes = [black_box(size, **options)(one) for size in np.bincount(SUBJECT).tolist()]
        level = pt.concatenate([box(theta[g], slope, DOSE[g], g) for g, box in enumerate(boxes)])
    pm.Normal("y", 2 * pt.arcsinh(level), NOISE * weight, observed=Y)


def _given_tau(tau, has_slope):
    """The prior covariance of mu, the slope and the levels, and their matrix in the data."""
    prior = np.ones((*np.shape(tau), COUNT + 2, COUNT + 2))
    prior[..., 1, :] = prior[..., 1] = 0.0
    prior += np.multiply.outer(tau**2, np.diag([0, 0] + [1] * COUNT)) + np.diag([0, has_slope] + [0] * COUNT)
    design = np.c_[0 * Y, TIME, np.eye(COUNT)[SUBJECT] * DOSE]
    return prior, design, design @ prior @ design.T + NOISE**2 * np.eye(len(Y))


def law_of_tau(has_slope=False):
    edges = np.linspace(0, 8, 2001)
    middles = edges[1:] - edges[1] / 2
    likelihoods = [stats.multivariate_normal(cov=each).pdf(Y) for each in _given_tau(middles, has_slope)[2]]
    return stats.rv_histogram((TAU.pdf(middles) * likelihoods, edges), density=True)


def log_evidence(has_slope=False):
    tau = np.linspace(0.002, 8, 4000)
    likelihoods = [stats.multivariate_normal(cov=each).pdf(Y) for each in _given_tau(tau, has_slope)[2]]
    return np.log(TAU.pdf(tau) @ likelihoods * (tau[1] - tau[0]))


def assert_posterior(draws, min_ess=200):
    """`draws` has each variable's, by chain and draw."""
    tau, has_slope = np.asarray(draws["tau"]), "slope" in draws
    assert_follows(tau, law_of_tau(has_slope), min_ess, "tau")
    prior, design, marginal = _given_tau(tau, has_slope)
    gain = prior @ design.T @ np.linalg.inv(marginal)
    means, variances = gain @ Y, np.diagonal(prior - gain @ design @ prior, axis1=-2, axis2=-1)
    columns = {0: draws["mu"], **{2 + g: draws["theta"][..., g] for g in range(COUNT)}}
    for i, values in (columns | ({1: draws["slope"]} if has_slope else {})).items():
        scores = (np.asarray(values) - means[..., i]) / np.sqrt(variances[..., i])
        assert_follows(scores, stats.norm(), min_ess, f"column {i}")
