"""How the calls, the sampler's own time and its memory grow with a solver's inputs and outputs."""

import time

import arviz as az
import numpy as np
import pymc as pm
from measuring import in_new_process, peak_megabytes, table

from pymc_ram import black_box, sample_until

SIZES = (10, 100), (50, 100), (200, 100), (50, 10_000)  # inputs, and outputs


def measure(inputs, outputs):
    """Steady flow through layers of soil, whose log conductivity is a sum of cosines."""
    rng, orders, seconds = np.random.default_rng(0), np.arange(1, inputs + 1), [0.0]
    basis = np.cos(np.pi * np.outer((np.arange(outputs + 1) + 0.5) / (outputs + 1), orders)) / orders

    def heads(terms):
        began, drop = time.process_time(), np.cumsum(np.exp(-basis @ terms))
        seconds[0] += time.process_time() - began
        return drop[:-1] / drop[-1]

    noise = 0.001 * outputs**0.5  # so that the data say as much at each size
    observed, began = rng.normal(heads(rng.standard_normal(inputs)), noise), time.process_time()
    with pm.Model():
        pm.Normal("y", black_box(outputs)(heads)(pm.Normal("terms", shape=inputs)), noise, observed=observed)
        idata = sample_until(cores=1, random_seed=1, progressbar=False)
    assert idata.attrs["stop_reason"] == "converged"
    own, ess = time.process_time() - began - seconds[0], az.ess(idata)["terms"].min().item()
    return [inputs, outputs, idata.attrs["calls"], ess, own, peak_megabytes()]


if __name__ == "__main__":
    header = ["Inputs", "Outputs", "Calls", "Smallest ESS", "Own seconds", "Peak memory (MB)"]
    print(table(header, [in_new_process(measure, *size) for size in SIZES]))
