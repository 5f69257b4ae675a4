"""The calls that the weights of two modes and the evidence take, beside nautilus, dynesty and PyMC's SMC.

    python benchmarks/modes.py [SAMPLER ...]

It needs the `peers` extra. RAM and nautilus run at rising efforts, until all seeds are within both
tolerances. The other two have their defaults.
"""

import sys

import numpy as np
import pymc as pm
from measuring import in_new_process, table
from mode_problems import PROBLEMS, Counted, reference

from pymc_ram import evidence, sample_until

SEEDS = 1, 2, 3
TOLERANCES = 0.03, 0.05  # of a weight, and of the log evidence


def ram(problem, solver, ess, seed):
    with problem.model(solver):
        idata = sample_until(ess=ess, cores=1, random_seed=seed, progressbar=False)
        calls, found = solver.calls, evidence(idata, random_seed=seed, progressbar=False)
    return np.mean(problem.side(problem.points(idata))), found.log, calls


def nautilus(problem, solver, live, seed):
    from nautilus import Sampler

    sampler = Sampler(problem.from_unit, problem.loglike(solver), len(problem.priors), n_live=live, seed=seed)
    sampler.run(n_eff=2000, discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    return np.exp(log_weights) @ problem.side(points), sampler.log_z, solver.calls


def dynesty(problem, solver, live, seed):
    from dynesty import NestedSampler

    given = problem.loglike(solver), problem.from_unit, len(problem.priors)
    sampler = NestedSampler(*given, nlive=live, rstate=np.random.default_rng(seed))
    sampler.run_nested(print_progress=False)
    found = sampler.results
    return found.importance_weights() @ problem.side(found.samples), found.logz[-1], solver.calls


def smc(problem, solver, particles, seed):
    """Its stages run here, since `pm.sample_smc` would call the solver in a process of its own."""
    with problem.model(solver):
        kernel = pm.smc.IMH(draws=particles, random_seed=seed)
        run = getattr(kernel, "initialize", None)
        run(None, np.random.default_rng(seed)) if run else kernel._initialize_kernel()
        kernel.setup_kernel()
        while kernel.beta < 1:
            kernel.update_beta_and_weights()
            kernel.resample()
            kernel.tune()
            kernel.mutate()
    points = problem.constrained(np.asarray(kernel.tempered_posterior))
    return np.mean(problem.side(points)), kernel.log_marginal_likelihood, solver.calls


SAMPLERS = {
    "RAM": (ram, (400, 1000, 3000)),
    "nautilus": (nautilus, (100, 400)),
    "dynesty": (dynesty, (500,)),
    "SMC": (smc, (2000,)),
}


def measure(name, sampler):
    """The median calls at the least effort that is within each tolerance, or else beyond the greatest."""
    problem, (run, efforts) = PROBLEMS[name], SAMPLERS[sampler]
    truth, cells = reference(problem), [None, None]
    for effort in efforts:
        counts, holds = [], np.array([not cell for cell in cells])
        for seed in SEEDS:
            *found, for_weights = run(problem, solver := Counted(problem.curve), effort, seed)
            counts.append((for_weights, solver.calls))
            holds &= np.abs(np.subtract(found, truth)) <= TOLERANCES
            if not holds.any():
                break
        calls = np.median(counts, axis=0)
        cells = [
            f"{count:,.0f}" if is_new else cell
            for cell, count, is_new in zip(cells, calls, holds, strict=True)
        ]
        if all(cells):
            break
    return [cell or f"over {count:,.0f}" for cell, count in zip(cells, calls, strict=True)]


if __name__ == "__main__":
    print(table(["Sampler", "Problem", "Calls for the weights", "For the evidence"], []), end="")
    for sampler in sys.argv[1:] or SAMPLERS:
        for name in PROBLEMS:
            print("|", " | ".join([sampler, name, *in_new_process(measure, name, sampler)]), "|", flush=True)
