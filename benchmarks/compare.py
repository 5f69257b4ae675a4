"""Compare RAM with the other samplers on posteriordb's posteriors. Run it on PyMC 6."""

import argparse
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import posteriors
from measuring import cell, has_converged, in_new_process, table
from samplers import SAMPLERS

HAS_LOCAL_MODE = "hudson_lynx_hare-lotka_volterra"
PATIENCE = 30  # the seconds that a longer retry may take


def judge(draws, reference):
    """Return the smallest bulk ESS, the largest R-hat, and the largest error of a mean in reference sds."""
    rows = []
    for label, truth in reference.items():
        name, _, index = label.rstrip("]").partition("[")
        values = draws[name][:, :, int(index) - 1] if index else draws[name]
        rows.append(
            (float(az.ess(values)), float(az.rhat(values)), abs(values.mean() - truth["mean"]) / truth["sd"])
        )
    ess, rhat, error = np.array(rows).T
    return {"ess": ess.min(), "rhat": rhat.max(), "error": error.max()}


def timed(database, name, sampler, length):
    model = posteriors.build(database, name)
    start = time.perf_counter()
    draws, evaluations = SAMPLERS[sampler].run(model, length, 1)
    return draws, evaluations, time.perf_counter() - start


def start_up(database, name, sampler):
    """The seconds of a run of five draws, as the first in a process."""
    return timed(database, name, sampler, 5)[2]


def measure(database, name, sampler):
    """Run with warm caches, and again four times as long while it has not converged and time allows."""
    timed(database, name, sampler, 300 if sampler == "RAM" else 5)  # RAM may need its code for a map
    length = SAMPLERS[sampler].length
    while True:
        draws, evaluations, seconds = timed(database, name, sampler, length)
        run = judge(draws, posteriors.load_reference(database, name))
        if has_converged(run) or 4 * seconds > PATIENCE:
            return run | {
                "a second": run["ess"] / seconds,
                "1,000 evaluations": 1000 * run["ess"] / evaluations,
            }
        length *= 4


def cold_and_warm(database, name, sampler):
    with tempfile.TemporaryDirectory() as empty:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
        return [in_new_process(start_up, database, name, sampler, **caches) for _ in range(2)]


def lead(runs, sampler):
    """RAM's ESS per second over the sampler's, as the median over the posteriors where that converged."""
    pairs = [(by["RAM"], by[sampler]) for by in runs.values() if has_converged(by[sampler])]
    return float(np.median([own["a second"] / other["a second"] for own, other in pairs]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", type=Path, help="a clone of posteriordb")
    database = parser.parse_args().database
    names = [name for name in posteriors.POSTERIORS if name != HAS_LOCAL_MODE]
    runs = {name: {s: in_new_process(measure, database, name, s) for s in SAMPLERS} for name in names}
    rows = [
        [
            name,
            *(
                "; ".join(cell(run[per], run) for per in ("a second", "1,000 evaluations"))
                for run in by.values()
            ),
        ]
        for name, by in runs.items()
    ]
    rows.append(["RAM's median lead", *(lead(runs, sampler) for sampler in SAMPLERS)])
    errors = ([by[s]["error"] for by in runs.values() if has_converged(by[s])] for s in SAMPLERS)
    rows.append(["Largest error of a mean", *map(max, errors)])
    starts = np.transpose([cold_and_warm(database, names[0], sampler) for sampler in SAMPLERS])
    print(table(["", *SAMPLERS], [*rows, ["Cold start (s)", *starts[0]], ["Warm start (s)", *starts[1]]]))
