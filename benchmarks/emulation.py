"""What the emulator costs: on awkward boxes, in the sampler's own time, and in memory."""

import tempfile
import time
import zlib
from pathlib import Path

import numpy as np
import pymc as pm
from measuring import QUIET, in_new_process, peak_megabytes, smallest_ess, table
from solvers import PROBLEMS, Problem, as_model

from pymc_ram import RAM

TIMES = np.linspace(0.2, 6, 15)


def decay(x):
    return np.exp(x[0] - np.exp(x[1]) * TIMES) + x[2]


def _scatter(x):
    """Noise that is a function of the inputs, as a solver's error is."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).normal(size=len(TIMES))


def _decay_by(solve):
    y = np.random.default_rng(0).normal(decay([1.1, -0.35, 0.5]), 0.1)
    return Problem(np.zeros(3), np.ones(3), solve, y, 0.1)


def _saturating(inputs, outputs):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(outputs, inputs)) / inputs**0.5
    noise = 0.2 * (outputs / inputs / 2) ** 0.5
    y = rng.normal(np.tanh(weights @ np.full(inputs, 0.5)), noise)
    return Problem(np.zeros(inputs), np.ones(inputs), lambda x: np.tanh(weights @ x), y, noise)


AWKWARD = {
    "smooth": lambda: _decay_by(decay),
    "NaN in half of the posterior": lambda: _decay_by(lambda x: decay(x) * (np.nan if x[1] < -0.38 else 1)),
    "a cliff": lambda: _decay_by(lambda x: decay(x) + 0.05 * (x[1] > -0.38)),
    "a staircase": lambda: _decay_by(lambda x: decay(np.round(20 * x) / 20)),
    "solver error of 0.4 nats": lambda: _decay_by(lambda x: decay(x) + 0.01 * _scatter(x)),
    "solver error of 0.8 nats": lambda: _decay_by(lambda x: decay(x) + 0.02 * _scatter(x)),
    "30 inputs": lambda: _saturating(30, 60),
    "40 inputs": lambda: _saturating(40, 80),
}


def run(model, chains=4, tune=1000, **options):
    step, start = RAM(model=model, **options), time.perf_counter()
    idata = pm.sample(step=step, tune=tune, chains=chains, model=model, random_seed=1, **QUIET)
    seconds = time.perf_counter() - start
    return idata, seconds / chains, float(idata.sample_stats["total_evals"][:, -1].mean())


def awkward(name):
    row = [name]
    for form in ("outputs", "loglike"):
        model = as_model(AWKWARD[name](), form)
        (idata, _, calls), (plain, _, plain_calls) = run(model), run(model, emulate=False)
        row += [calls / plain_calls, smallest_ess(idata) / smallest_ess(plain)]
    return row


def break_even(name):
    row = [name]
    for form in ("outputs", "loglike"):
        model = as_model(PROBLEMS[name](), form)
        run(model, 1)  # fills the compile caches
        (_, seconds, calls), (_, plain_seconds, plain_calls) = run(model), run(model, emulate=False)
        row += [seconds, 1000 * (seconds - plain_seconds) / (plain_calls - calls)]
    return row


def memory(chains, tune, emulate):
    idata, seconds, calls = run(as_model(_saturating(10, 10_000), "outputs"), chains, tune, emulate=emulate)
    with tempfile.TemporaryDirectory() as folder:
        idata.to_netcdf(path := Path(folder) / "run.nc", engine="h5netcdf")
        size = path.stat().st_size / 2**20
    return [str(emulate), chains, tune, calls, seconds, peak_megabytes(), size]


if __name__ == "__main__":
    header = ["Solver", "predictions: calls", "ESS", "log likelihood: calls", "ESS"]
    print(table(header, [in_new_process(awkward, name) for name in AWKWARD]), flush=True)
    header = ["", "predictions: s a chain", "break-even (ms)", "log likelihood: s a chain", "break-even (ms)"]
    print(table(header, [in_new_process(break_even, name) for name in PROBLEMS]), flush=True)
    header = [
        "emulate",
        "chains",
        "tune",
        "calls a chain",
        "s a chain",
        "peak memory (MB)",
        "saved run (MB)",
    ]
    cases = (4, 1000, False), (4, 1000, True), (1, 20_000, True)
    print(table(header, [in_new_process(memory, *case) for case in cases]))
