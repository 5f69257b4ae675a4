"""A script with an isolated function and an exception of its own: python unforked.py METHOD SEED FILE

It saves a chain's first draws. Once that file is there, the exception is raised.
"""

import multiprocessing
import os
import sys

import numpy as np
import pymc as pm

from pymc_ram import RAM, black_box


class Unbalanced(Exception):
    def __init__(self, *, error):
        super().__init__(f"off by {error}")


@black_box(timeout=60, catch=ChildProcessError)
def solve(x, result):
    if os.path.exists(result):
        raise Unbalanced(error=0.25)
    if x > 2 and not os.path.exists(f"{result}.crashed"):  # once, since a new process takes seconds
        open(f"{result}.crashed", "w").close()
        os._exit(0)
    return np.nan if x > 2 else x


def save(trace, draw):
    if not draw.tuning and draw.chain == 0:
        draws.append(draw.point["x"])
        if len(draws) == 400:
            np.save(sys.argv[3], [draws])


if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    draws = []
    with pm.Model():
        pm.Normal("y", solve(pm.Flat("x"), sys.argv[3]), observed=0.0)
        pm.sample(10_000, tune=50, step=RAM(), chains=2, cores=2, random_seed=int(sys.argv[2]), callback=save)
