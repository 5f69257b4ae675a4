"""Count the solver calls that each sampler needs for an effective draw. It needs the `peers` extra."""

import sys

import arviz as az
import numpy as np
import pymc as pm
from curved import TAILS
from curved_posteriors import REGRESSIONS, build
from measuring import QUIET, has_converged, in_new_process, table
from scipy import optimize, stats
from solvers import PROBLEMS, as_model

from pymc_ram import RAM

MOST_CALLS = 4_000_000  # a chain that has not converged is run again, four times as long, up to here


def of_chains(draws):
    columns = np.moveaxis(draws, -1, 0)
    found = {"ess": min(float(az.ess(c)) for c in columns), "rhat": max(float(az.rhat(c)) for c in columns)}
    points = draws.reshape(-1, len(columns))
    return points, np.ones(len(points)), found


def of_weights(points, weights):
    return points, weights, {"ess": weights.sum() ** 2 / (weights @ weights), "rhat": 1.0}


def ram(form, **options):
    def run(problem, scale):
        model = as_model(problem, form)
        step = RAM(model=model, **options)
        idata = pm.sample(1000 * scale, chains=4, step=step, model=model, random_seed=1, **QUIET)
        return of_chains(idata.posterior["x"].values)

    return run


def de_metropolis_z(problem, scale):
    """PyMC's solves twice for each proposal. It is charged once, as that is what the algorithm needs."""
    model, length = as_model(problem, "outputs"), 10_000 * scale
    step = pm.DEMetropolisZ(model=model)
    idata = pm.sample(length, tune=length, chains=4, step=step, model=model, random_seed=1, **QUIET)
    points, weights, found = of_chains(idata.posterior["x"].values)
    return points, weights, found | {"calls": 8 * length}


def emcee(problem, scale):
    """From a small ball round the mode, as its documentation advises, with the differential-evolution move.

    The snooker move, which that adds, narrows the tails.
    """
    import emcee

    d, mode = len(problem.mean), optimize.minimize(lambda x: -problem.logp(x), problem.mean).x
    sampler = emcee.EnsembleSampler(32, d, problem.logp, moves=emcee.moves.DEMove())
    sampler.random_state = np.random.RandomState(1).get_state()  # noqa: NPY002
    sampler.run_mcmc(np.random.default_rng(1).normal(mode, 1e-4, (32, d)), 2000 * scale)
    return of_chains(sampler.get_chain(discard=1000 * scale).swapaxes(0, 1))


def nautilus(problem, _scale):
    """Its defaults, and the exploration discarded, as its documentation advises for final results."""
    from nautilus import Sampler

    prior = stats.norm(problem.mean, problem.sd)
    sampler = Sampler(prior.ppf, problem.loglike, len(problem.mean), seed=1)
    sampler.run(discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    return of_weights(points, np.exp(log_weights))


def pocomc(problem, _scale):
    """Its defaults, less the calls that only serve the evidence."""
    import pocomc

    prior = pocomc.Prior(list(map(stats.norm, problem.mean, problem.sd)))
    sampler = pocomc.Sampler(prior, problem.loglike, random_state=1)
    sampler.run(n_evidence=0, progress=False)
    return of_weights(*sampler.posterior()[:2])


SAMPLERS = {
    "RAM, predictions": ram("outputs"),
    "RAM, log likelihood": ram("loglike"),
    "RAM, no emulator": ram("outputs", emulate=False),
    "nautilus": nautilus,
    "pocoMC": pocomc,
    "emcee": emcee,
    "DEMetropolisZ": de_metropolis_z,
}


def measure(name, sampler, cuts):
    problem, calls, scale = PROBLEMS[name](), 0, 1

    def counted(x):
        nonlocal calls
        calls += 1
        return problem.solve(x)

    problem.logp(problem.mean)
    while True:
        calls = 0
        points, weights, found = SAMPLERS[sampler](problem._replace(solve=counted), scale)
        found = {"calls": calls} | found
        if has_converged(found) or 4 * found["calls"] > MOST_CALLS:
            shares = np.average(points[:, None] < cuts, axis=0, weights=weights)
            return found | {"error": 100 * np.abs(shares - TAILS[:, None]).max()}
        scale *= 4


MEASURES = {
    "Solver calls per effective draw": lambda run: run["calls"] / run["ess"],
    "Largest error of a 1% or 5% tail, in percentage points": lambda run: run["error"],
}


if __name__ == "__main__":
    from report import cell

    runs = {}
    for name in REGRESSIONS:  # these have exact draws
        cuts, runs[name] = np.quantile(np.hstack(list(build(name)[1].values())), TAILS, axis=0), []
        for sampler in SAMPLERS:
            runs[name].append(run := in_new_process(measure, name, sampler, cuts))
            run["converged"] = has_converged(run)
            print(name, sampler, run, file=sys.stderr)
    for title, value in MEASURES.items():
        rows = [[name, *(cell(value, run) for run in row)] for name, row in runs.items()]
        print(f"### {title}\n\n{table(['', *SAMPLERS], rows)}")
