"""Calls and errors on problems with many parameters, beside pocoMC and an ensemble smoother.

    python benchmarks/large.py FOLDER [SAMPLER ...]

pocoMC needs the `peers` extra. Each run is kept in the folder, and is not made again.
"""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pymc as pm
from field import kept, on_unit_cube
from large_models import problems
from measuring import peak_megabytes, table
from scipy import special, stats

from pymc_ram import black_box, sample_until

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
QUANTILES = Path(__file__).parent / "data" / "large_quantiles.json"
MEMBERS, ASSIMILATIONS = 2000, 10  # of the smoother, for about as many calls as RAM makes
MOST_CALLS = 500_000  # at which pocoMC is stopped, and judged by the weighted points that it has
MOST_FOR_A_FLOW = 40  # dimensions. With 43, pocoMC was still training its flows after 25 minutes


class Meter:
    """Counts the solver's calls and seconds."""

    calls, seconds = 0, 0.0

    def timed(self, function):
        def metered(*inputs):
            began = time.process_time()
            with np.errstate(all="ignore"):
                outputs = function(*inputs)
            self.calls, self.seconds = self.calls + 1, self.seconds + time.process_time() - began
            return outputs

        return metered

    def box(self, shape):
        return lambda function: black_box(shape)(self.timed(function))


def ram(model, _problem, _meter, seed):
    idata = sample_until(model=model, cores=1, random_seed=seed, progressbar=False)
    assert idata.attrs["stop_reason"] == "converged"
    return np.column_stack([np.concatenate(idata.posterior[rv.name].values) for rv in model.free_RVs]), None


class OutOfCalls(Exception):
    pass


def pocomc(model, _problem, meter, seed):
    """Its defaults, less the calls that only serve the evidence. It sees standard normal priors."""
    import pocomc

    dimensions, point, loglike = on_unit_cube(model)

    def limited(scores):
        if meter.calls >= MOST_CALLS:
            raise OutOfCalls
        return loglike(special.ndtr(scores))

    prior = pocomc.Prior([stats.norm()] * dimensions)
    sampler = pocomc.Sampler(prior, limited, precondition=dimensions <= MOST_FOR_A_FLOW, random_state=seed)
    with suppress(OutOfCalls):
        sampler.run(n_evidence=0, progress=False)
    scores, weights = sampler.posterior()[:2]
    return np.array(list(map(point, special.ndtr(scores)))), weights


def smoother(model, problem, meter, seed):
    """ES-MDA (Emerick and Reynolds, 2013) on standard normal priors, with ever less inflated errors."""
    (dimensions, point, _), rng = on_unit_cube(model), np.random.default_rng(seed)
    scores, residuals = rng.standard_normal((MEMBERS, problem.inputs)), meter.timed(problem.residuals)

    def points():
        levels = special.ndtr(np.pad(scores, [(0, 0), (0, dimensions - problem.inputs)]))
        return np.array(list(map(point, levels)))[:, : problem.inputs]

    shares = 2.0 ** np.arange(ASSIMILATIONS)
    for inflation in shares.sum() / shares:
        misfits = np.array(list(map(residuals, points())))
        x, y = (each - each.mean(axis=0) for each in (scores, misfits))
        gain = np.linalg.solve(y.T @ y + (MEMBERS - 1) * inflation * np.eye(y.shape[1]), y.T @ x)
        scores = scores - (misfits + inflation**0.5 * rng.standard_normal(misfits.shape)) @ gain
    return points(), None


SAMPLERS = {"RAM": (ram, 3), "smoother": (smoother, 3), "pocoMC": (pocomc, 1)}  # with their seeds


def measure(name, sampler, seed):
    problem, meter, began = problems()[name], Meter(), time.process_time()
    with pm.Model() as model:
        problem.define(meter.box)
    points, weights = SAMPLERS[sampler][0](model, problem, meter, seed)
    cuts = np.transpose(json.loads(QUANTILES.read_text())[name])[:, : points.shape[1]]
    error = np.abs(np.average(points[:, None] < cuts, axis=0, weights=weights) - LEVELS[:, None]).max()
    return meter.calls, error, time.process_time() - began - meter.seconds, peak_megabytes()


def row(folder, name, sampler):
    seeds = range(1, 1 + SAMPLERS[sampler][1])
    runs = np.array([kept(folder / f"{name} {sampler} {s}.json", measure, name, sampler, s) for s in seeds])
    columns = zip(runs.T, (",.0f", ".3f", ",.0f", ",.0f"), strict=True)
    return [name, sampler, *(f"{np.median(each):{form}} ({each.max():{form}})" for each, form in columns)]


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    rows = [row(folder, name, sampler) for name in problems() for sampler in sys.argv[2:] or SAMPLERS]
    print(table(["", "Sampler", "Calls", "Error", "Own seconds", "Peak memory (MB)"], rows))
