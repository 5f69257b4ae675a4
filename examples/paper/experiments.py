"""The paper's four experiments, cut into tasks. Each returns arrays with one row per replication."""

import itertools
import logging
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_ram import targets

from . import chains

MU, SIGMA = np.array([1.0, 2.0]), np.array([[0.2, 0.1], [0.1, 0.8]])
LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
SCALES = (1.0, 1e-4, 1e4)
BATCH = 50


def _random_roots(rng, count, d):
    """Return M with standard normal entries, the covariances M M^T, and one Gaussian draw from each."""
    roots = rng.normal(size=(count, d, d))
    return roots, roots @ roots.swapaxes(1, 2), (roots @ rng.normal(size=(count, d, 1)))[..., 0]


def _squared_distance(x, root):
    return ((x @ np.linalg.inv(root).T) ** 2).sum(axis=-1)


def cauchy(task, shared, rng):
    starts = np.tile(MU, (task.count, 1))
    x, times, cov = chains.history(
        task.algorithm, targets.student(MU, SIGMA), starts, None, task.iterations, rng, 10_000
    )
    burn_in = int(chains.BURN_IN * x.shape[1])
    outside = _squared_distance(x[:, burn_in:] - MU, np.linalg.cholesky(SIGMA)) > 99
    share = outside.cumsum(axis=1) / np.arange(1, outside.shape[1] + 1)
    ends = np.linspace(0, outside.shape[1] - 1, 41).astype(int)[1:]
    return {
        "log_s": np.log(cov[..., 0, 0]) / 2,
        "log_s_at": np.tile(times, (task.count, 1)),
        "share": share[:, ends],
        "share_at": np.tile((burn_in + ends + 1) * times[-1] / x.shape[1], (task.count, 1)),
    }


def suboptimality(task, shared, rng):
    _, covs, starts = _random_roots(shared, task.count, task.d)
    target = targets.student(0.0, covs[0])
    _, times, learned = chains.history("RAM", target, starts, covs, 2 * task.iterations, rng, 2500)

    def power(matrices, exponent):
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * values[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)

    # These are the eigenvalues of (S S^T)^(1/2) Sigma^(-1/2), from a symmetric matrix that is similar to it.
    quarter = power(covs, -0.25)[:, None]
    inverse = 1 / np.linalg.eigvalsh(quarter @ power(learned, 0.5) @ quarter)
    b = task.d * (inverse**2).sum(axis=-1) / inverse.sum(axis=-1) ** 2
    return {"b": b, "b_at": np.tile(times, (task.count, 1))}


def gaussian(task, shared, rng):
    roots, covs, starts = _random_roots(shared, task.count, task.d)
    runs = chains.draws(
        task.algorithm, targets.gaussian(covs[0]), starts, covs, task.scale, task.iterations, rng
    )
    bounds = stats.chi2(task.d).ppf(LEVELS)
    shares = [
        (_squared_distance(x, root)[:, None] < bounds).mean(axis=0)
        for x, root in zip(runs, roots, strict=True)
    ]
    return {"error": 100 * (np.array(shares) - LEVELS)}


def mixture(task, shared, rng):
    starts = np.zeros((task.count, task.d))  # AM's error at d = 32 is mostly the distance of its start
    runs = chains.draws(task.algorithm, targets.mixture(task.d), starts, None, 1.0, task.iterations, rng)
    return {"error": np.array([x.mean(axis=0) for x in runs])}


class Part(NamedTuple):
    experiment: Callable
    replications: int  # in the paper


PARTS = {
    "cauchy": Part(cauchy, 100),
    "suboptimality": Part(suboptimality, 100),
    "gaussian": Part(gaussian, 1000),
    "mixture": Part(mixture, 1000),
}


class Task(NamedTuple):
    part: str
    algorithm: str
    d: int
    scale: float
    iterations: int
    first: int
    count: int

    def path(self, folder):
        return folder / ("_".join(map(str, self)).replace("†", "-dagger").replace("()", "-default") + ".npz")

    def run(self, folder):
        logging.getLogger("pymc").setLevel(logging.ERROR)
        shared = np.random.default_rng([self.d, self.first])  # every algorithm meets the same targets
        rng = np.random.default_rng(zlib.crc32(repr(tuple(self)).encode()))
        unfinished = self.path(folder).with_suffix(".part")
        with unfinished.open("wb") as file:
            np.savez(file, **PARTS[self.part].experiment(self, shared, rng))
        unfinished.replace(self.path(folder))


def tasks(part, dimensions, replications, iterations):
    cells = {
        "cauchy": itertools.product(["AM", "ASWAM", "RAM"], [2], [1.0]),
        "suboptimality": itertools.product(["RAM"], [10, 20, 30], [1.0]),
        "gaussian": [
            *itertools.product(chains.PAPER_STEPS, dimensions, SCALES),
            *(("RAM()", d, 1.0) for d in dimensions),
        ],
        "mixture": itertools.product(["AM", "ASWAM", "RAM", *chains.DEFAULT_STEPS], dimensions, [1.0]),
    }[part]
    return [
        Task(part, *cell, iterations, first, min(BATCH, replications - first))
        for cell in cells
        for first in range(0, replications, BATCH)
    ]


def collect(tasks, folder):
    """Map each part, then each (algorithm, d, scale), to its arrays."""
    results = {}
    for key, batches in itertools.groupby(tasks, lambda task: task[:4]):
        files = [dict(np.load(task.path(folder))) for task in batches]
        results.setdefault(key[0], {})[key[1:]] = {
            name: np.concatenate([f[name] for f in files]) for name in files[0]
        }
    return results
