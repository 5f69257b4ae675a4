"""What the benchmarks share: fresh processes, memory, ESS and tables."""

import logging
import multiprocessing
import os
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def _quietly(function, arguments):
    import pymc  # noqa: F401  (it sets its logger's level on import)

    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", ".*calls the log density through Python")
    return function(*arguments)


def in_new_process(function, *arguments, **environment):
    """Call `function` in a process of its own with one thread, so that memory and start-up are its own."""
    before = dict(os.environ)
    os.environ.update({"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", **environment})
    # A fork server saves importing PyMC each time, but would not see a new environment.
    context = multiprocessing.get_context("spawn" if environment else "forkserver")
    context.set_forkserver_preload(["pymc", "arviz", "matplotlib.pyplot", "pymc_ram"])
    try:
        with ProcessPoolExecutor(1, context) as pool:
            return pool.submit(_quietly, function, arguments).result()
    finally:
        os.environ.clear()
        os.environ.update(before)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def has_converged(result):
    return bool(result["ess"] >= 400 and result["rhat"] <= 1.02)


def smallest_ess(idata):
    import arviz as az

    return min(float(values.min()) for values in az.ess(idata).data_vars.values())


def table(header, rows):
    """Markdown, with numbers to three figures."""

    def cell(value):
        return value if isinstance(value, str) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines) + "\n"
