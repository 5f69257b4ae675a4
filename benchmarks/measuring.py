"""What the benchmarks share: fresh processes, rounds of calls, memory, ESS and tables."""

import functools
import logging
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import arviz as az

from pymc_ram import black_box

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def _quietly(function, arguments):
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


class Stopwatch:
    """Slows a solver down, and notes when each call has ended and when it began."""

    def __init__(self, delay):
        self.delay, self.spans = delay, []

    def box(self, shape):
        def wrap(function):
            @functools.wraps(function)
            def slowed(*args):
                began = time.monotonic()
                time.sleep(self.delay)
                outputs = function(*args)
                self.spans.append((time.monotonic(), began))
                return outputs

            return black_box(shape)(slowed)

        return wrap

    def rounds(self):
        """The longest sequence in which each began after the last had ended."""
        ends = [0.0]
        for end, began in sorted(self.spans):
            if began >= ends[-1]:
                ends.append(end)
        return len(ends) - 1


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def has_converged(result):
    return bool(result["ess"] >= 400 and result["rhat"] <= 1.02)


def smallest_ess(idata):
    return min(float(values.min()) for values in az.ess(idata).data_vars.values())


def cell(value, run):
    """The value, in brackets if its run has not converged."""
    text = f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
    return text if has_converged(run) else f"({text})"


def table(header, rows):
    """Markdown, with numbers to three figures."""

    def text(value):
        return value if isinstance(value, str) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(text, line)) + " |" for line in lines) + "\n"
