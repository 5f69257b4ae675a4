"""Compare RAM with the other samplers on curved posteriors, tails included. Run it on PyMC 6."""

import time

import arviz as az
import numpy as np
from curved_posteriors import POSTERIORS, build
from measuring import cell, has_converged, in_new_process, table
from samplers import SAMPLERS

TAILS = np.array([0.01, 0.05, 0.95, 0.99])
PATIENCE = 20  # the seconds that a longer retry may take


def judge(draws, exact):
    """The smallest bulk ESS, the largest R-hat, and the largest error of a tail's mass."""
    rows = []
    for name, truth in exact.items():
        found = draws[name].reshape(*draws[name].shape[:2], -1)
        for i, cuts in enumerate(np.quantile(truth.reshape(len(truth), -1), TAILS, axis=0).T):
            values = found[..., i]
            error = np.abs((values[..., None] < cuts).mean(axis=(0, 1)) - TAILS).max()
            rows.append((float(az.ess(values)), float(az.rhat(values)), 100 * error))
    ess, rhat, error = np.array(rows).T
    return {"ess": ess.min(), "rhat": rhat.max(), "error": error.max()}


def measure(name, sampler):
    (model, exact), (run, length) = build(name), SAMPLERS[sampler]
    run(model, 300, 0)  # fills the compile caches, that for a transport map too
    while True:
        start = time.perf_counter()
        draws, _ = run(model, length, 1)
        seconds, result = time.perf_counter() - start, judge(draws, exact)
        if has_converged(result) or 4 * seconds > PATIENCE:
            return f"{cell(result['ess'] / seconds, result)}; {result['error']:.1f}"
        length *= 4


if __name__ == "__main__":
    rows = [[name, *(in_new_process(measure, name, sampler) for sampler in SAMPLERS)] for name in POSTERIORS]
    print(table(["", *SAMPLERS], rows))
