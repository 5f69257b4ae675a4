"""What the emulator saves in calls, and what it costs in the sampler's own time."""

import time

import numpy as np
import pymc as pm
from measuring import QUIET, in_new_process, smallest_ess, table
from solvers import PROBLEMS, as_model

from pymc_ram import RAM

SEEDS = 1, 2, 3


def run(model, seed, chains=4, **options):
    """Return the calls, the smallest ESS and the seconds."""
    step, start = RAM(model=model, **options), time.perf_counter()
    idata = pm.sample(step=step, chains=chains, model=model, random_seed=seed, **QUIET)
    seconds = time.perf_counter() - start
    return float(idata.sample_stats["total_calls"][:, -1].sum()), smallest_ess(idata), seconds


def row(name):
    outputs, loglike = (as_model(PROBLEMS[name](), form) for form in ("outputs", "loglike"))
    run(outputs, 0, chains=1)  # fills the compile caches
    cases = (outputs, "auto"), (loglike, "auto"), (outputs, False)
    runs = [[run(model, seed, emulate=emulate) for seed in SEEDS] for model, emulate in cases]
    calls, ess, seconds = np.transpose(runs, (2, 0, 1))
    break_even = 1000 * np.median((seconds[0] - seconds[2]) / (calls[2] - calls[0]))
    return [name, *np.median(calls / ess, axis=1), max(break_even, 0.0)]


if __name__ == "__main__":
    header = ["", "Predictions", "Log likelihood", "No emulator", "Break-even (ms)"]
    print(table(header, [in_new_process(row, name) for name in PROBLEMS]))
