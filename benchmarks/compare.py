"""Compare RAM with the other samplers on posteriordb's posteriors. Run it on PyMC 6.

Each finished measurement is kept in the output folder, so an interrupted run goes on where it stopped.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import overheads
import posteriors
import report
from measuring import has_converged, in_new_process, peak_megabytes
from samplers import SAMPLERS

HAS_LOCAL_MODE = "hudson_lynx_hare-lotka_volterra"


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


def measure(database, name, sampler, patience):
    """Run with warm caches, and again four times as long while it has not converged and time allows."""
    start_up(database, name, sampler)
    length = SAMPLERS[sampler].length
    while True:
        draws, evaluations, seconds = timed(database, name, sampler, length)
        memory = peak_megabytes()
        result = judge(draws, posteriors.load_reference(database, name))
        converged = has_converged(result)
        if converged or 4 * seconds > patience:
            return result | {
                "seconds": seconds,
                "evaluations": evaluations,
                "memory": memory,
                "converged": converged,
            }
        length *= 4


def cold_and_warm(database, name, sampler):
    with tempfile.TemporaryDirectory() as empty:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
        return [in_new_process(start_up, database, name, sampler, **caches) for _ in range(2)]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", type=Path, help="a clone of posteriordb")
    parser.add_argument("names", nargs="*", help="parts of the posteriors' names; all nine by default")
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS), choices=SAMPLERS)
    parser.add_argument("--dimensions", type=int, nargs="*", default=[2, 5, 10, 20, 50, 100, 200])
    parser.add_argument(
        "--patience", type=float, default=120, help="the seconds that a longer retry may take"
    )
    parser.add_argument("--output", type=Path, default=Path("output/benchmark"))
    options = parser.parse_args(arguments)
    database = options.database
    if not (database / "posterior_database").is_dir():
        parser.error(f"{database} has no posterior_database folder")
    nine = [name for name in posteriors.POSTERIORS if name != HAS_LOCAL_MODE]
    names = (
        [n for n in posteriors.POSTERIORS if any(part in n for part in options.names)]
        if options.names
        else nine
    )
    if not names:
        parser.error(f"no posterior matches; there are: {', '.join(posteriors.POSTERIORS)}")
    (kept := options.output / "runs").mkdir(parents=True, exist_ok=True)

    def once(key, function, *arguments):
        path = kept / f"{key}.json"
        if not path.exists():
            print(key, flush=True)
            path.write_text(json.dumps(function(*arguments)))
        return json.loads(path.read_text())

    runs = {
        name: {
            sampler: once(
                f"{name} {sampler}", in_new_process, measure, database, name, sampler, options.patience
            )
            for sampler in options.samplers
        }
        for name in names
    }
    costs = {
        name: once(f"{name} overhead", in_new_process, overheads.on_posterior, database, name)
        for name in names
    }
    starts = {
        s: once(f"{names[0]} {s} start", cold_and_warm, database, names[0], s) for s in options.samplers
    }
    by_d = {d: once(f"gaussian {d}", in_new_process, overheads.on_gaussian, d) for d in options.dimensions}
    print(report.write(runs, costs, starts, by_d, options.output))


if __name__ == "__main__":
    main()
