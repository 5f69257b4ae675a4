"""Running many replications of one algorithm on one of `pymc_ram.targets`.

The paper's algorithms run their replications side by side as `groups`: each has its own chain, its
own S and its own covariance, and PyMC's cost per draw is paid once for all.
"""

from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph import vectorize_graph

from pymc_ram import AM, ASWAM, RAM, TemperedRAM, proposal_cov

PAPER_STEPS = {
    "AM": AM.paper,
    "ASWAM": ASWAM.paper,
    "AM†": partial(AM.paper, gamma=1),
    "ASWAM†": partial(ASWAM.paper, gamma=1),
    "RAM": RAM.paper,
}
DEFAULT_STEPS = {"RAM()": RAM, "TemperedRAM()": TemperedRAM}
BURN_IN = 0.2  # 100,000 of 500,000 iterations


def side_by_side(target, starts, covs=None):
    """A model of independent copies of `target`, each with its own start and perhaps its own covariance."""
    with pm.Model(coords={"copy": range(len(starts)), "i": range(starts.shape[1])}) as model:
        x = pm.Flat("x", dims=("copy", "i"), shape=starts.shape, initval=starts)
        batched = {target.value_vars[0]: x}
        if covs is not None:
            batched[target["cov"]] = pm.Data("cov", covs, shape=covs.shape)
        pm.Potential("target", vectorize_graph(target.logp(sum=False)[0], batched))
    return model


def _after_burn_in(step, start, iterations, rng, cost):
    """Drive a step directly: `pm.sample` would also store statistics that the tables do not need."""
    step.set_rng(rng)
    point, spent, kept = {"x": start}, 0, []
    while spent < BURN_IN * iterations:
        point, (statistics,) = step.step(point)
        spent += cost(statistics)
    step.stop_tuning()
    while spent < iterations:
        point, (statistics,) = step.step(point)
        spent += cost(statistics)
        kept.append(point["x"])
    return np.array(kept)


def draws(algorithm, target, starts, covs, scale, iterations, rng):
    """Return each replication's draws after the burn-in."""
    if algorithm in PAPER_STEPS:
        thinning = 2 * starts.shape[1] + 2  # about half the autocorrelation time
        model = side_by_side(target, starts, covs)
        step = PAPER_STEPS[algorithm](model=model, groups="copy", cov=scale**2, steps_per_draw=thinning)
        return _after_burn_in(step, starts, iterations, rng, lambda _: thinning).swapaxes(0, 1)

    step, chains = DEFAULT_STEPS[algorithm](model=target), []
    for i, start in enumerate(starts):
        if covs is not None:
            pm.set_data({"cov": covs[i]}, model=target)
        chains.append(_after_burn_in(step, start, iterations, rng, lambda statistics: statistics["n_evals"]))
    return chains


def history(algorithm, target, starts, covs, iterations, rng, draws):
    """Return the draws, 50 evenly spaced iteration counts, and each replication's S S^T at those."""
    thinning = max(1, iterations // draws)
    with side_by_side(target, starts, covs):
        step = PAPER_STEPS[algorithm](groups="copy", steps_per_draw=thinning)
        idata = pm.sample(
            draws, tune=0, chains=1, step=step, random_seed=rng,
            progressbar=False, compute_convergence_checks=False,
        )  # fmt: skip
    ends = np.linspace(draws // 50, draws, 50).astype(int)
    learned = [proposal_cov(idata.isel(draw=slice(end))).values[0] for end in ends]
    return idata.posterior["x"].values[0].swapaxes(0, 1), ends * thinning, np.stack(learned, axis=1)
