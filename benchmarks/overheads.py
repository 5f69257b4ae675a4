"""What the sampler adds to the log density: per iteration, at construction, and as d grows."""

import time
import timeit

import numba
import numpy as np
import posteriors
import pymc as pm
from measuring import QUIET, smallest_ess
from samplers import flat_logp

from pymc_ram import RAM, targets


def iteration_time(model):
    """Return the microseconds of the bare logp in a compiled loop, and of one iteration after tuning.

    The iteration includes its share of the step's work per draw, but not `pm.sample`'s.
    """
    step, point = RAM(model=model, rng=1), model.initial_point()
    for _ in range(1000):
        point, _ = step.step(point)
    step.stop_tuning()
    point, (statistics,) = step.step(point)
    state = [point]

    def draw():
        state[0], _ = step.step(state[0])

    logp, _ = flat_logp(model)
    x = np.concatenate(list(point.values()), axis=None)
    iterations = statistics["n_evals"]
    draws = max(3, int(0.05 / timeit.timeit(draw, number=1)))
    jitted = logp.vm.jit_fn
    bare = numba.njit(lambda x, count: [jitted(x)[0].item() for _ in range(count)][-1])
    bare(x, 1)
    # Alternate, and keep each one's best, so that a busy machine affects both alike.
    times = [
        (timeit.timeit(lambda: bare(x, draws * iterations), number=1), timeit.timeit(draw, number=draws))
        for _ in range(9)
    ]
    return np.min(times, axis=0) / (draws * iterations) * 1e6


def on_posterior(database, name):
    """Return the two times of `iteration_time`, and the seconds to build RAM and DEMetropolisZ."""
    builds = []
    for kind in (RAM, pm.DEMetropolisZ):
        times = []
        for _ in range(3):
            model = posteriors.build(database, name)
            start = time.perf_counter()
            kind(model=model).step(model.initial_point())  # DEMetropolisZ compiles at its first call
            times.append(time.perf_counter() - start)
        builds.append(min(times))
    return [*iteration_time(model), *builds]


def on_gaussian(d):
    """Return microseconds per iteration, and evaluations per effective draw with and without jumps."""
    rotation = np.linalg.qr(np.random.default_rng(d).normal(size=(d, d)))[0]
    model = targets.gaussian((rotation * np.geomspace(0.01, 100, d)) @ rotation.T)
    row = []
    for jumps in ("auto", False):
        step = RAM(model=model, jumps=jumps)
        pm.sample(5, tune=5, step=step, chains=1, model=model, **QUIET)  # compiles
        idata = pm.sample(
            step=step, chains=2, model=model, random_seed=d, discard_tuned_samples=False, **QUIET
        )
        evaluations = int(idata.sample_stats["n_evals"].sum() + idata.warmup_sample_stats["n_evals"].sum())
        if jumps:
            row.append(idata.sample_stats.attrs["sampling_time"] / evaluations * 1e6)
        row.append(evaluations / smallest_ess(idata))
    return row
