"""What an ESS of 400 takes with no emulator, and with a likelihood that a particle filter estimates."""

import os
import re
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import field_models
import large_models
import numpy as np
import pymc as pm
from measuring import Stopwatch, in_new_process, table

from pymc_ram import RAM, black_box, sample_until

SEEDS, WORKERS, DELAY = (1, 2, 3), 64, 0.05  # seconds of a call in a batch, so that those of a round overlap
SOLVERS = {"HYMOD": field_models.hymod, "Receptor": large_models.receptor}
TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorials" / "particle-filter.md"


def calls_of(seed, emulate, **options):
    idata = sample_until(
        lambda: RAM(emulate=emulate), ess=400, random_seed=seed, progressbar=False, **options
    )
    assert idata.attrs["stop_reason"] == "converged"
    return idata.attrs["calls"]


def without_emulator(name, seed):
    with pm.Model():
        SOLVERS[name](black_box)
        alone = calls_of(seed, False, cores=1)
    with pm.Model(), ThreadPoolExecutor(WORKERS) as threads:
        watch = Stopwatch(DELAY)
        SOLVERS[name](watch.box)
        return alone, calls_of(seed, False, batch=WORKERS, executor=threads), watch.rounds()


def with_filter(particles, seed):
    exec(re.search(r"```python\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL)[1], names := {})
    names["PARTICLES"], estimate = particles, names["log_likelihood"]
    noise = np.std([estimate(2.1, 0.55, rng=rng) for rng in np.random.default_rng(seed).spawn(300)])
    with pm.Model():
        pm.Potential("filter", estimate(pm.LogNormal("contact", 0.5, 0.5), pm.LogNormal("recovery", -1, 0.5)))
        return noise, calls_of(seed, "auto", cores=1), calls_of(seed, False, cores=1)


def row(measure, case):
    by_seed = [in_new_process(measure, case, seed) for seed in SEEDS]
    return [case, *map(statistics.median, zip(*by_seed, strict=True))]


if __name__ == "__main__":
    header = ["Particles", "Noise (sd)", "Calls", "With `emulate=False`"]
    print(table(header, [row(with_filter, particles) for particles in (40, 15, 8)]), flush=True)
    names = [name for name in SOLVERS if name == "HYMOD" or "RECEPTOR_DATA" in os.environ]
    header = ["Solver", "Calls", "Calls with `batch=64`", "Rounds"]
    print(table(header, [row(without_emulator, name) for name in names]))
