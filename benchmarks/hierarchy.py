"""Blocked Gibbs with groups against nutpie and Metropolis, and its cost from 1,000 to 10,000 groups."""

import argparse
import time

import numpy as np
import pymc as pm
from measuring import QUIET, in_new_process, peak_megabytes, smallest_ess, table

from pymc_ram import RAM


def growth_curves(subjects, visits=20, seed=0):
    """Each subject has a log plateau and a log rate; rows come shuffled, unevenly spread."""
    rng = np.random.default_rng(seed)
    truth = rng.normal([1.0, -0.5], [0.3, 0.4], size=(subjects, 2))
    subject = rng.integers(subjects, size=subjects * visits)
    age = rng.uniform(0, 5, size=subject.size)
    height = np.exp(truth[subject, 0]) * -np.expm1(-np.exp(truth[subject, 1]) * age)

    with pm.Model(coords={"subject": range(subjects), "trait": ["plateau", "rate"]}) as model:
        mu = pm.Normal("mu", 0, 2, dims="trait")
        tau = pm.HalfNormal("tau", 1, dims="trait")
        theta = pm.Normal("theta", mu, tau, dims=("subject", "trait"))
        plateau, rate = pm.math.exp(theta[subject, 0]), pm.math.exp(theta[subject, 1])
        curve = plateau * (1 - pm.math.exp(-rate * age))
        pm.Normal("y", curve, pm.HalfNormal("sigma", 1), observed=rng.normal(height, 0.2))
    return model


def three_blocks(model):
    with model:
        return [
            RAM([model["theta"]], groups="subject", jumps=False),
            RAM([model["mu"], model["tau"]], jumps=False),
            RAM([model["sigma"]], jumps=False),
        ]


def whole_call(sampler, subjects, draws):
    """Return the seconds and the smallest bulk ESS of 4 chains, with warm compile caches."""
    model = growth_curves(subjects)
    for length in (5, draws):
        start = time.perf_counter()
        options = {"step": three_blocks(model)} if sampler == "RAM" else {"nuts_sampler": sampler}
        idata = pm.sample(length, tune=length, chains=4, random_seed=1, model=model, **QUIET, **options)
        seconds = time.perf_counter() - start
    return seconds, smallest_ess(idata)


def cost(sampler, subjects, draws):
    """Return the seconds of set-up, the milliseconds per draw, and the megabytes that the steps add."""

    def build(size):
        model = growth_curves(size)
        start = time.perf_counter()
        step = pm.CompoundStep(three_blocks(model)) if sampler == "RAM" else pm.Metropolis(model=model)
        point, _ = step.step(model.initial_point())
        return step, point, time.perf_counter() - start

    build(10)  # loads the libraries and the loop
    before = peak_megabytes()
    step, point, set_up = build(subjects)
    start = time.perf_counter()
    for _ in range(draws):
        point, _ = step.step(point)
    return set_up, 1000 * (time.perf_counter() - start) / draws, peak_megabytes() - before


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    subjects, draws = options.subjects, options.draws

    cases = [("RAM", subjects * times, draws // 5) for times in (1, 3, 10)] + [("Metropolis", subjects, 3)]
    rows = [(sampler, size, *in_new_process(cost, sampler, size, count)) for sampler, size, count in cases]
    print(table(["sampler", "groups", "set-up (s)", "ms per draw", "added memory (MB)"], rows))
    print(f"A draw is {rows[-1][3] / rows[0][3]:.0f} times faster than Metropolis's.\n", flush=True)

    runs = {sampler: in_new_process(whole_call, sampler, subjects, draws) for sampler in ("RAM", "nutpie")}
    rows = [(sampler, seconds, ess, ess / seconds) for sampler, (seconds, ess) in runs.items()]
    print(table(["sampler", "seconds", "smallest ESS", "ESS per second"], rows))
    print(f"RAM gives {rows[0][3] / rows[1][3]:.1f} times nutpie's ESS per second.")
