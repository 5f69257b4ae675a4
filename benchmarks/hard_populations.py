"""Two simulated trials that are hard to sample, each in its centred and its non-centred form.

    python benchmarks/hard_populations.py [--seeds 3] [sparse] [correlated]

Each solver is a formula in Python, so the seconds are nearly all the sampler's own. nutpie samples the same
formula in PyTensor, and gives the draws to compare with.
"""

import argparse
import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from measuring import in_new_process, table

from pymc_ram import auto_blocks, black_box, sample_until


def saturable(theta, hours, xp):
    """The log level after an injection, from the logs of the volume, the top rate and its half-way level.

    Newton's method solves y + exp(y) = z, where y is the log of the level over that half-way level.
    """
    volume, top, half = (theta[:, i, None] for i in range(3))
    first = np.log(100.0) - volume - half
    z = first + xp.exp(first) - xp.exp(top - volume - half) * hours
    y = xp.where(z > 1, xp.log(xp.maximum(z, 1)), z)
    for _ in range(5):
        y = y - (y + xp.exp(y) - z) / (1 + xp.exp(y))
    return y + half


def lagged(theta, hours, xp):
    """An oral dose's level, from the logs of the clearance, the volume, absorption's lead and a lag time."""
    clearance, volume, lead, lag = (xp.exp(theta[:, i, None]) for i in range(4))
    rate, since = clearance / volume, xp.maximum(hours - lag, 0)
    return 100 / volume * (1 + rate / lead) * xp.exp(-rate * since) * (1 - xp.exp(-lead * since))


def solved(formula, theta, hours, counts):
    """By a black box that counts its calls, or in PyTensor if there are no `counts`."""
    if counts is None:
        return formula(theta, hours, pt)

    def solve(theta):
        counts.append(1)
        return formula(theta.clip(-10, 10), hours, np)

    return black_box(hours.shape)(solve)(theta)


def sparse(is_centred, counts, subjects=200):
    """Three effects and four samples for each subject. The data say little of the third effect."""
    rng, centre = np.random.default_rng(0), np.log([10.0, 6.0, 3.0])
    hours = rng.uniform([0.2, 2, 6, 14], [2, 6, 14, 24], (subjects, 4))
    truth = saturable(rng.normal(centre, [0.2, 0.3, 0.4], (subjects, 3)), hours, np)
    mu, tau = pm.Normal("mu", centre, 1), pm.HalfNormal("tau", 0.5, shape=3)
    if is_centred:
        theta = pm.Normal("theta", mu, tau, shape=(subjects, 3))
    else:
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=(subjects, 3)))
    mean = solved(saturable, theta, hours, counts)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 0.3), observed=rng.normal(truth, 0.12))


def correlated(is_centred, counts, subjects=32):
    """Four correlated effects, of which two grow with body weight. Levels below 0.5 are censored."""
    rng, centre = np.random.default_rng(0), np.log([0.13, 8.0, 1.0, 0.8])
    hours = np.tile([0.5, 1, 2, 3, 6, 9, 12, 24, 48, 72, 96, 120], (subjects, 1))
    by_weight = np.outer(rng.normal(0, 0.2, subjects), [1, 1, 0, 0])
    widths = np.array([0.3, 0.15, 0.6, 0.4])
    effects = rng.multivariate_normal(centre, (0.3 + 0.7 * np.eye(4)) * np.outer(widths, widths), subjects)
    levels = rng.normal(lagged(effects + 0.9 * by_weight, hours, np), 0.6).clip(0.5)
    loc = pm.Normal("mu", centre, 1) + pm.Normal("slope", 1, 0.5) * by_weight
    L = pm.LKJCholeskyCov("L", n=4, eta=2, sd_dist=pm.HalfNormal.dist(0.5, size=4))[0]
    if is_centred:
        theta = pm.MvNormal("theta", loc, chol=L)
    else:
        theta = pm.Deterministic("theta", loc + pm.Normal("z", shape=(subjects, 4)) @ L.T)
    law = pm.Normal.dist(solved(lagged, theta, hours, counts), pm.HalfNormal("sigma", 1))
    pm.Censored("y", law, lower=0.5, upper=None, observed=levels)


MODELS = {build.__name__: build for build in (sparse, correlated)}


def summary(idata):
    """Each mean, and its Monte Carlo error."""
    names = sorted(set(idata.posterior.data_vars) & {"mu", "tau", "slope", "L", "sigma", "theta"})
    parts = idata.posterior.mean(["chain", "draw"]), az.mcse(idata, var_names=names)
    return [np.concatenate([each[name] for name in names], None) for each in parts]


def reference(name):
    with pm.Model():
        MODELS[name](False, None)
        return summary(pm.sample(nuts_sampler="nutpie", chains=4, cores=1, random_seed=0, progressbar=False))


def run(name, is_centred, seed):
    with pm.Model():
        MODELS[name](is_centred, counts := [])
        start = time.perf_counter()
        idata = sample_until(auto_blocks, ess=1000, cores=1, random_seed=seed, progressbar=False)
    assert idata.attrs["stop_reason"] == "converged"
    return (len(counts), time.perf_counter() - start), summary(idata)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=MODELS)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    print(table(["Trial", "Form", "Solves of each", "At worst", "Seconds", "Error"], []), end="", flush=True)
    for name in given.names:
        means, errors = in_new_process(reference, name)
        for form in ("centred", "non-centred"):
            runs = [in_new_process(run, name, form == "centred", 1 + seed) for seed in range(given.seeds)]
            (solves, seconds), most = np.median([r[0] for r in runs], axis=0), max(r[0][0] for r in runs)
            scores = [(own - means) / np.hypot(error, errors) for _, (own, error) in runs]
            row = [name, form, solves, most, seconds, np.sqrt(np.mean(np.square(scores)))]
            print(table(row, []).splitlines()[0], flush=True)
