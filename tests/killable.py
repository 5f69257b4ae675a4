"""A script that can be killed and run again: python killable.py FOLDER CORES [CALLS]

Every call is logged. Once the log holds CALLS of them, the whole process group gets SIGKILL.
"""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pymc as pm

from pymc_ram import RAM, black_box

folder, cores, limit = Path(sys.argv[1]), int(sys.argv[2]), float([*sys.argv, "inf"][3])


@black_box(2, catch=OverflowError, cache=folder / "calls.db")
def solve(rate, start):
    with open(folder / "log", "ab") as log:
        log.write(np.array([rate, start]).tobytes())
        if log.tell() >= 16 * limit:
            log.flush()
            os.killpg(0, signal.SIGKILL)
    if rate > 2:
        raise OverflowError
    return [start * rate, start + rate]


if __name__ == "__main__":
    with pm.Model():
        pm.Normal("y", solve(pm.LogNormal("rate"), pm.Uniform("start", 0, 3)), 0.3, observed=[1.0, 2.0])
        options = {"random_seed": 1, "progressbar": False, "idata_kwargs": {"include_transformed": True}}
        idata = pm.sample(300, tune=200, step=RAM(), chains=2, cores=cores, **options)
    np.save(folder / "draws.npy", idata.posterior["rate_log__"].values)  # PyMC's modes differ in their exp
