"""`auto_blocks` against nutpie on both forms of a hierarchy, and its cost at 1,000 and 10,000 groups."""

import argparse
import sys
import time
from pathlib import Path

import arviz as az
import pymc as pm
from hierarchies import HIERARCHIES, growth_curves
from measuring import QUIET, in_new_process, peak_megabytes, table
from pymc.step_methods import CompoundStep

from pymc_ram import auto_blocks

NUTPIE = {
    "nutpie": {"nuts_sampler": "nutpie"},
    "low-rank nutpie": {"nuts_sampler": "nutpie", "nuts": {"adaptation": "low_rank"}},
}
CASES = [(sampler, is_centred) for sampler in ("auto_blocks", *NUTPIE) for is_centred in (True, False)]


def whole_call(name, sampler, is_centred, database):
    """Return the seconds and the smallest bulk ESS of 4 chains, with warm compile caches."""
    model = HIERARCHIES[name](is_centred, database)
    for length, chains in ((200 if sampler == "auto_blocks" else 5, 1), (1000, 4)):
        start = time.perf_counter()
        options = NUTPIE.get(sampler) or {"step": auto_blocks(model=model)}
        idata = pm.sample(length, tune=length, chains=chains, random_seed=1, model=model, **QUIET, **options)
        seconds = time.perf_counter() - start
    names = [name for name in idata.posterior.data_vars if not name.endswith(("_offset", "__"))]
    return seconds, min(float(each.min()) for each in az.ess(idata, var_names=names).data_vars.values())


def cost(subjects, draws=100):
    """Return the seconds of set-up, the milliseconds per draw, and the megabytes that the steps add."""

    def build(size):
        model = growth_curves(True, size)
        start = time.perf_counter()
        step = CompoundStep(auto_blocks(model=model))
        point, _ = step.step(model.initial_point())
        return step, point, time.perf_counter() - start

    build(10)  # loads the libraries and the loop
    before = peak_megabytes()
    step, point, set_up = build(subjects)
    seconds = []
    for length in (3 * draws, draws):  # tuning, and then kept draws
        start = time.perf_counter()
        for _ in range(length):
            point, _ = step.step(point)
        seconds.append(1000 * (time.perf_counter() - start) / length)
        step.stop_tuning()
    return set_up, *seconds, peak_megabytes() - before


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", type=Path, help="a clone of posteriordb")
    parser.add_argument("names", nargs="*", default=list(HIERARCHIES))
    database, names = vars(parser.parse_args()).values()

    rows = [(size, *in_new_process(cost, size)) for size in (1000, 10_000)]
    print(
        table(["Groups", "Set-up (s)", "ms per tuning draw", "ms per kept draw", "Added memory (MB)"], rows),
        flush=True,
    )

    rows = []
    for name in names:
        rows.append(row := [name])
        for case in CASES:
            seconds, ess = in_new_process(whole_call, name, *case, database)
            row.append(f"{ess / seconds:.3g} ({ess:,.0f})")
            print(name, *case, seconds, ess, file=sys.stderr)
    print(
        table(
            ["", *(f"{sampler}, {'' if is_centred else 'not '}centred" for sampler, is_centred in CASES)],
            rows,
        )
    )
