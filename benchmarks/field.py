"""What a default run costs on the problems of `field_models.py`: python field.py FOLDER [SEEDS]"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from field_models import SOLVERS
from measuring import QUIET, in_new_process, smallest_ess, table

from pymc_ram import RAM, black_box


def measure(name, folder, seed):
    with pm.Model():
        SOLVERS[name](black_box, folder)
        idata = pm.sample(step=RAM(), chains=4, random_seed=seed, **QUIET)
    calls, ess = idata.sample_stats["total_calls"].values, smallest_ess(idata)
    tuning, total = np.sort(calls[:, 0]), calls[:, -1].sum()
    rhat = max(float(values.max()) for values in az.rhat(idata).data_vars.values())
    return [name, str(seed), ", ".join(f"{n:,}" for n in tuning), total, ess, f"{rhat:.3f}", total / ess]


if __name__ == "__main__":
    folder, seeds = Path(sys.argv[1]), int([*sys.argv, 3][2])
    rows = [in_new_process(measure, name, folder, seed) for name in SOLVERS for seed in range(1, seeds + 1)]
    print(
        table(["", "Seed", "Each chain's tuning calls", "All calls", "ESS", "R-hat", "Calls per ESS"], rows)
    )
