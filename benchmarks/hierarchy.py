"""Blocked Gibbs with groups against nutpie and Metropolis, and its cost from 1,000 to 10,000 groups."""

import argparse
import time

import pymc as pm
from hierarchies import growth_curves
from measuring import QUIET, in_new_process, peak_megabytes, smallest_ess, table

from pymc_ram import RAM


def three_blocks(model):
    with model:
        return [
            RAM([model["theta"]], groups="subject", jumps=False),
            RAM([model["mu"], model["tau"]], jumps=False),
            RAM([model["sigma"]], jumps=False),
        ]


def whole_call(sampler, subjects, draws):
    """Return the seconds and the smallest bulk ESS of 4 chains, with warm compile caches."""
    model = growth_curves(True, subjects)
    for length in (5, draws):
        start = time.perf_counter()
        options = {"step": three_blocks(model)} if sampler == "RAM" else {"nuts_sampler": sampler}
        idata = pm.sample(length, tune=length, chains=4, random_seed=1, model=model, **QUIET, **options)
        seconds = time.perf_counter() - start
    return seconds, smallest_ess(idata)


def cost(sampler, subjects, draws):
    """Return the seconds of set-up, the milliseconds per draw, and the megabytes that the steps add."""

    def build(size):
        model = growth_curves(True, size)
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
