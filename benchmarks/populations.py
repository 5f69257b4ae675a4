"""The solves that 1,000 effective draws take in a population, from 12 subjects to 200.

The solver is a formula in Python, so the seconds are nearly all the sampler's own. The same formula in
PyTensor gives the draws to compare with.
"""

import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from measuring import in_new_process, peak_megabytes, table

from pymc_ram import auto_blocks, black_box, sample_until

HOURS = np.array([0.25, 0.5, 1, 2, 4, 6, 9, 12, 24])
SIZES, SEEDS = (12, 50, 200), (1, 2, 3)


def levels(theta, exp=np.exp):
    """An oral dose, with the logs of the elimination rate, the volume, and absorption's lead in rate."""
    elimination, volume, lead = (exp(theta[..., i, None]) for i in range(3))
    return 4 * (1 + elimination / lead) / volume * exp(-elimination * HOURS) * (1 - exp(-lead * HOURS))


def population(subjects, form, counts):
    def solve(theta):
        counts.append(theta.size // 3)
        return levels(theta.clip(-10, 10))

    rng, centre = np.random.default_rng(0), [-2.5, -0.7, 0.3]
    truth = levels(rng.normal(centre, [0.2, 0.2, 0.6], (subjects, 3)))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", centre, 1), pm.HalfNormal("tau", 0.5, shape=3)
        theta = pm.Normal("theta", mu, tau, shape=(subjects, 3))
        if form == "one for all":
            mean = black_box(truth.shape)(solve)(theta)
        elif form == "one for each":
            box = black_box(len(HOURS))(solve)
            mean = pt.stack([box(theta[i]) for i in range(subjects)])
        else:
            mean = levels(theta, pt.exp)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=rng.normal(truth, 0.6))
    return model


def run(subjects, form, seed):
    """Return the solves of each subject, the seconds, the megabytes, and each mean with its error."""
    with population(subjects, form, counts := []):
        start = time.perf_counter()
        idata = sample_until(auto_blocks, ess=1000, cores=1, random_seed=seed, progressbar=False)
    figures = sum(counts) / subjects, time.perf_counter() - start, peak_megabytes()
    assert idata.attrs["stop_reason"] == "converged"
    parts = idata.posterior.mean(["chain", "draw"]), az.mcse(idata)
    return figures, [np.concatenate([each[name] for name in ("mu", "tau", "theta")], None) for each in parts]


if __name__ == "__main__":
    header = ["Subjects", "Calls", "Solves of each", "At worst", "Seconds", "Peak memory (MB)", "Error"]
    print(table(header, []), end="")
    for subjects in SIZES:
        _, (means, errors) = in_new_process(run, subjects, "compiled", 0)
        for form in ("one for all", "one for each"):
            figures, found = zip(*(in_new_process(run, subjects, form, seed) for seed in SEEDS), strict=True)
            scores = [(own - means) / np.hypot(error, errors) for own, error in found]
            solves, *costs = np.median(figures, axis=0)
            row = [
                subjects,
                form,
                solves,
                np.max(figures, axis=0)[0],
                *costs,
                np.sqrt(np.mean(np.square(scores))),
            ]
            print(table(row, []).splitlines()[0], flush=True)
