"""Small models that several test files share. Each is built once, since compiling dominates the time."""

from functools import cache

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Op
from pytensor.link.numba.dispatch import numba_funcify
from scipy import stats

from pymc_ram._internals.numba.native import pointer


class Box(Op):
    """A black box around a Python function of one array, which counts its calls."""

    def __init__(self, function, inputs=pt.dvector, output=pt.dscalar):
        self.function, self.calls = function, 0
        self.itypes, self.otypes = [inputs], [output]

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = self.function(inputs[0])


class CompiledCounter(Op):
    """Returns zeros, from Numba code that counts its calls."""

    itypes, otypes = [pt.dvector], [pt.dvector]

    def __init__(self):
        self.count = np.zeros(1, np.int64)

    def perform(self, node, inputs, outputs):
        raise AssertionError("this must run as compiled code")


@numba_funcify.register(CompiledCounter)
def _(op, **options):
    address = op.count.ctypes.data

    @numba.njit
    def counted(x):
        numba.carray(pointer(address), 1, np.int64)[0] += 1
        return np.zeros_like(x)

    return counted


def standard_normal(x):
    return -0.5 * x @ x


def black_box(function=standard_normal, d=2):
    """A model whose whole log density is `function`, and its Op."""
    box = Box(function)
    with pm.Model() as model:
        pm.Potential("box", box(pm.Flat("x", shape=d)))
    return model, box


PROFILES = {
    "normal": lambda z: -0.5 * (z**2).sum(),
    "cauchy": lambda z: -(z.size + 1) / 2 * pt.log1p((z**2).sum()),
    "laplace": lambda z: -abs(z).sum(),
    "staircase": lambda z: -0.5 * (pt.floor(z + 0.5) ** 2).sum(),
}


@cache
def _affine(profile, d):
    with pm.Model() as model:
        whitener, centre = pm.Data("whitener", np.eye(d)), pm.Data("centre", np.zeros(d))
        pm.Potential("profile", PROFILES[profile](whitener @ (pm.Flat("x", shape=d) - centre)))
    return model


def affine(profile, root, centre=0.0):
    """The law of centre + root z, where z has a standard profile."""
    model = _affine(profile, len(root))
    pm.set_data({"whitener": np.linalg.inv(root), "centre": centre + np.zeros(len(root))}, model=model)
    return model


def rotated(scales, seed=0):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(scales),) * 2))[0]
    return rotation * scales


@cache
def pair():
    """x of size 2, then a positive y of size 3 that depends on it."""
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        x = pm.Normal("x", 1.0, 1.0, dims="side")
        pm.LogNormal("y", x[0], 1.0, shape=3)
    return model


def suboptimality(S, cov):
    """The paper's b: 1 if S S^T is a multiple of cov, and larger otherwise."""
    inverse_lengths = 1 / np.linalg.svd(np.linalg.solve(np.linalg.cholesky(cov), S), compute_uv=False)
    return len(S) * (inverse_lengths**2).sum() / inverse_lengths.sum() ** 2


_SUBJECT = np.random.default_rng(0).permutation(np.repeat(np.arange(6), [1, 9, 0, 3, 20, 2]))
_RESPONSE = np.random.default_rng(1).normal(np.sin(_SUBJECT) + 1)


@cache
def hierarchy(discrete=False):
    """A normal hierarchy with shuffled rows, and uneven and empty groups. `flag` shifts the group means."""
    with pm.Model(coords={"subject": list("abcdef")}) as model:
        shift = pm.Bernoulli("flag", 0.5) if discrete else 0
        theta = pm.Normal("theta", pm.Normal("mu", 0, 1) + shift, 1, dims="subject")
        pm.Normal("y", theta[_SUBJECT], 1, observed=_RESPONSE)
    return model


def hierarchy_posterior(discrete=False):
    """The exact means and deviations of mu and then theta, and the probability of the flag."""
    prior = 1 + np.diag([0.0] + [1.0] * 6)
    design = np.eye(7)[_SUBJECT + 1]
    marginal = design @ prior @ design.T + np.eye(len(_SUBJECT))
    gain = prior @ design.T @ np.linalg.inv(marginal)
    centres = [np.r_[0, np.full(6, shift)] for shift in range(1 + discrete)]
    means = np.array([centre + gain @ (_RESPONSE - design @ centre) for centre in centres])
    weights = np.array(
        [stats.multivariate_normal(design @ centre, marginal).pdf(_RESPONSE) for centre in centres]
    )
    weights /= weights.sum()
    mean = weights @ means
    return mean, np.sqrt(np.diag(prior - gain @ design @ prior) + weights @ (means - mean) ** 2), weights[-1]
