"""What 1,000 effective draws cost on the problems of `field_models.py`: python field.py FOLDER [SEEDS]"""

import functools
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pymc as pm
from field_models import SOLVERS
from measuring import in_new_process, table

from pymc_ram import black_box, sample_until

WORKERS = 64
DELAY = 0.1  # seconds that are added to each call, so that those of one round overlap


def timed_box(spans, shape, **options):
    """A `black_box` that notes when each call has ended, and when it began."""

    def wrap(function):
        @functools.wraps(function)
        def slowed(*args):
            began = time.monotonic()
            time.sleep(DELAY)
            outputs = function(*args)
            spans.append((time.monotonic(), began))
            return outputs

        return black_box(shape, **options)(slowed)

    return wrap


def rounds_of(spans):
    """The longest sequence of calls in which each began after the last had ended."""
    ends = [0.0]
    for end, began in sorted(spans):
        if began >= ends[-1]:
            ends.append(end)
    return len(ends) - 1


def measure(name, folder, seed):
    options, spans = {"random_seed": seed, "progressbar": False}, []
    with pm.Model():
        SOLVERS[name](black_box, folder)
        idata = sample_until(cores=1, **options)
    with pm.Model(), ThreadPoolExecutor(WORKERS) as threads:
        SOLVERS[name](functools.partial(timed_box, spans), folder)
        batched = sample_until(batch=WORKERS, executor=threads, **options)
    assert idata.attrs["stop_reason"] == batched.attrs["stop_reason"] == "converged"
    last, rounds = idata.sample_stats.isel(draw=-1).sum(), rounds_of(spans)
    purposes = (int(last[f"{purpose}_calls"]) for purpose in ("search", "training", "draw"))
    own_time = batched.posterior.attrs["sampling_time"] / rounds - DELAY
    return [name, str(seed), *purposes, idata.attrs["calls"], rounds, own_time]


if __name__ == "__main__":
    folder, seeds = Path(sys.argv[1]), int([*sys.argv, 3][2])
    rows = [in_new_process(measure, name, folder, seed) for name in SOLVERS for seed in range(1, seeds + 1)]
    header = ["", "Seed", "Search", "Training", "Draws", "All calls", f"Rounds of {WORKERS}", "Own s a round"]
    print(table(header, rows))
