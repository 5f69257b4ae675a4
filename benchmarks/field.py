"""Solver calls, rounds of calls and errors, beside nautilus and PyVBMC.

    python benchmarks/field.py FOLDER [SAMPLER ...]

The peers need the `peers` extra. Each run is kept in the folder, and is not made again.
"""

import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from field_models import SOLVERS
from measuring import Stopwatch, in_new_process, table
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph import graph_replace

from pymc_ram import RAM, black_box, sample_until

WORKERS, SEEDS = 64, (1, 2, 3)
LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
BUDGETS = 1000, 3000  # of an approximate run, beside PyVBMC's own
REFERENCE_ESS = 10_000
DELAY = 0.1  # seconds that are added to each call, so that those of one round overlap


def build(name, box=black_box):
    with pm.Model() as model:
        SOLVERS[name](box)
    return model


def points_of(values, model):
    """From arrays whose first axis is the draw."""
    return np.column_stack([values[rv.name] for rv in model.free_RVs])


def draws_of(idata, model):
    return points_of({k: np.concatenate(v.values) for k, v in idata.posterior.data_vars.items()}, model)


def reference(name):
    """Quantiles of a long run with no emulator. An emulated one tells it where the best mode is."""
    with build(name) as model:
        options = {"cores": 1, "progressbar": False, "random_seed": 0}
        last = sample_until(ess=200, **options).posterior.isel(draw=-1)
        starts = [{rv.name: last[rv.name].values[i] for rv in model.free_RVs} for i in range(4)]
        idata = sample_until(lambda: RAM(emulate=False), ess=REFERENCE_ESS, initvals=starts, **options)
    assert idata.attrs["stop_reason"] == "converged"
    return np.quantile(draws_of(idata, model), LEVELS, axis=0).tolist()


def result(calls, rounds, points, cuts, weights=None, **more):
    shares = np.average(points[:, None] < cuts, axis=0, weights=weights)
    return {"calls": int(calls), "rounds": rounds, "error": np.abs(shares - LEVELS[:, None]).max(), **more}


def tuning_calls(idata):
    return idata.attrs["calls"] - int(idata.sample_stats["draw_calls"][:, -1].sum())


def refit(name, earlier, cuts, seed):
    """Its tuning's calls, as a share of the earlier run's. A further prior pulls each parameter up."""
    with build(name) as model:
        x = pt.concatenate([rv.ravel() for rv in model.free_RVs])
        pm.Potential("pull", pm.logp(pm.Normal.dist(cuts[-2], cuts[-2] - cuts[1]), x))
        idata = sample_until(lambda: RAM(emulate=earlier), random_seed=seed, cores=1, progressbar=False)
    assert idata.attrs["stop_reason"] == "converged"
    return tuning_calls(idata) / tuning_calls(earlier)


def exact(name, cuts, seed, watch=None, **options):
    with build(name, watch.box if watch else black_box) as model:
        idata = sample_until(random_seed=seed, progressbar=False, **options)
    assert idata.attrs["stop_reason"] == "converged"
    calls, more = idata.attrs["calls"], {} if watch else {"refit": refit(name, idata, cuts, seed)}
    yield result(calls, watch.rounds() if watch else calls, draws_of(idata, model), cuts, **more)


def ram(name, cuts, seed):
    return exact(name, cuts, seed, cores=1)


def ram_in_batches(name, cuts, seed):
    with ThreadPoolExecutor(WORKERS) as threads:
        yield from exact(name, cuts, seed, Stopwatch(DELAY), batch=WORKERS, executor=threads)


def ram_approximate(name, cuts, seed):
    for budget in (50 * (cuts.shape[1] + 2), *BUDGETS):
        with build(name) as model:
            idata = sample_until(max_calls=budget, exact=False, cores=1, random_seed=seed, progressbar=False)
        calls, is_doubted = idata.attrs["calls"], idata.attrs["stop_reason"] != "approximate"
        yield result(calls, calls, draws_of(idata, model), cuts, is_doubted=is_doubted)


class CountingPool:
    """What nautilus asks of a pool of workers."""

    size, rounds = WORKERS, 0

    def map(self, function, points):
        self.rounds += math.ceil(len(points) / self.size)
        return map(function, points)


def on_unit_cube(given):
    """A model's dimensions, and two functions of its priors' levels: the point, and its log likelihood."""
    unit, model, values, at = pt.dvector(), remove_value_transforms(given), {}, 0
    for rv in (model[each.name] for each in given.free_RVs):  # the copy has them in another order
        units = unit[at : (at := at + math.prod(rv.type.shape))]
        values[model.rvs_to_values[rv]] = pm.icdf(rv, units.reshape(rv.type.shape))
    loglike = pm.compile([unit], graph_replace(model.datalogp, values))
    point = pm.compile([unit], pt.concatenate([each.ravel() for each in values.values()]))
    return at, point, lambda u: found if np.isfinite(found := float(loglike(u))) else -np.inf


def nautilus(name, cuts, seed):
    """Its defaults, with the exploration discarded as it advises."""
    from nautilus import Sampler

    (dimensions, point, loglike), pool = on_unit_cube(build(name)), CountingPool()
    sampler = Sampler(lambda u: u, loglike, dimensions, pool=(pool, None), seed=seed)
    sampler.run(n_eff=1000, discard_exploration=True)
    units, log_weights, _ = sampler.posterior()
    yield result(sampler.n_like, pool.rounds, np.array(list(map(point, units))), cuts, np.exp(log_weights))


def pyvbmc(name, cuts, seed):
    """Its defaults. It should start near the mode, so it is given the median and a 90% box at no charge."""
    from pyvbmc import VBMC
    from pyvbmc.pymc import PyMCTarget

    model, start, box, at = build(name), {}, {}, 0
    for rv in model.free_RVs:
        shape = rv.type.shape
        _, low, _, start[rv.name], _, high, _ = cuts[:, at : (at := at + math.prod(shape))].reshape(
            -1, *shape
        )
        box[rv.name] = low, high
    target = PyMCTarget(model, plausible_bounds=box, start=start, seed=seed)
    posterior, report = VBMC(target, options={"display": "off"}, seed=seed).optimize()
    points = points_of(target.to_model_variables(posterior.sample(100_000)[0]), model)
    yield result(
        report["func_count"], report["func_count"], points, cuts, is_doubted=not report["success_flag"]
    )


SAMPLERS = {
    "RAM": ram,
    f"RAM, batch={WORKERS}": ram_in_batches,
    "RAM, exact=False": ram_approximate,
    "nautilus": nautilus,
    "PyVBMC": pyvbmc,
}


def measure(name, sampler, cuts, seed):
    return list(SAMPLERS[sampler](name, np.array(cuts), seed))


def kept(path, *job):
    if not path.exists():
        path.write_text(json.dumps(in_new_process(*job)))
    return json.loads(path.read_text())


def runs_of(folder, name, sampler):
    """By seed, and then by budget."""
    seeds = SEEDS[: 1 if sampler == "nautilus" else None]  # whose runs take up to half an hour
    cuts = kept(folder / f"{name} reference.json", reference, name)
    return [
        kept(folder / f"{name} {sampler} {seed}.json", measure, name, sampler, cuts, seed) for seed in seeds
    ]


def rows(folder, name, sampler):
    """A row for each budget. A cell has the median of the seeds, and the worst."""
    forms = {"calls": ",.0f", "rounds": ",.0f", "error": ".3f", "refit": ".0%"}
    for runs in zip(*runs_of(folder, name, sampler), strict=True):
        columns = (([run.get(key, np.nan) for run in runs], form) for key, form in forms.items())
        cells = [
            f"{np.median(each):{form}} ({max(each):{form}})" * bool(each[0] >= 0) for each, form in columns
        ]
        yield [name, sampler, *cells, sum(run.get("is_doubted", False) for run in runs)]


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    found = [row for name in SOLVERS for each in sys.argv[2:] or SAMPLERS for row in rows(folder, name, each)]
    print(table(["", "Sampler", "Calls", "Rounds", "Error", "A refit's tuning", "Runs that warned"], found))
