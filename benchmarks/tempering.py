"""`RAM` against `TemperedRAM`, on Gaussian mixtures with ever more modes."""

import logging
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from measuring import QUIET, in_new_process, smallest_ess, table

import pymc_ram

CASES = (2, 1, 8), (3, 2, 8), (4, 3, 3), (5, 4, 4)  # places in a coordinate, coordinates with them, and all
GAP, SEEDS = 10.0, (1, 2, 3)


class Heard(logging.Handler):
    has_warned = False

    def emit(self, record):
        self.has_warned |= record.levelno >= logging.WARNING and "RAM(" in record.getMessage()


def measure(kind, places, split, d):
    """The weights of the places in each coordinate rise as 1, 2, 3..."""
    weights, centres = (
        np.arange(1, places + 1) / sum(range(places + 1)),
        GAP * (np.arange(places) - places / 2),
    )
    with pm.Model():
        x = pm.Normal("x", 0, width := GAP * places / 2, shape=d)
        heights = np.log(weights) - (x[:split, None] - centres) ** 2 / 2
        pm.Potential("modes", (pt.logsumexp(heights, axis=1) + (x[:split] / width) ** 2 / 2).sum())
        step, rows = getattr(pymc_ram, kind)(), []
        (log := logging.getLogger("pymc")).setLevel(logging.WARNING)
        pm.sample(50, step=step, chains=1, random_seed=0, **QUIET)  # fills the compile caches
        for seed in SEEDS:
            log.handlers, began = [heard := Heard()], time.perf_counter()
            idata = pm.sample(step=step, chains=4, random_seed=seed, **QUIET)
            seconds, draws = time.perf_counter() - began, idata.posterior["x"].values[..., :split, None]
            error = np.abs((np.abs(draws - centres) < GAP / 2).mean(axis=(0, 1)) - weights).max()
            rows.append((error, smallest_ess(idata) / seconds, heard.has_warned))
    errors, rates, warned = np.array(rows).T
    return [f"{errors.max():.2f}" + " (warned)" * bool(warned.all()), np.median(rates)]


if __name__ == "__main__":
    header = ["Modes", "d", "RAM: error", "ESS a second", "TemperedRAM: error", "ESS a second"]
    print(table(header, []), end="")
    for case in CASES:
        cells = [cell for kind in ("RAM", "TemperedRAM") for cell in in_new_process(measure, kind, *case)]
        print(table(header, [[case[0] ** case[1], case[2], *cells]]).splitlines()[-1], flush=True)
