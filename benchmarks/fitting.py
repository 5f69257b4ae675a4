"""What fitting the transport map costs one chain, as the dimension and the length of tuning grow."""

import time
import tracemalloc
from unittest.mock import patch

import numpy as np
import pymc as pm
from curved_posteriors import build
from measuring import QUIET, in_new_process, table

from pymc_ram import RAM, targets
from pymc_ram._adaptation.transport.adaptation import MapAdaptation

CASES = [
    ("Gaussian", 5, 1000), ("Gaussian", 20, 1000),
    ("valleys", 4, 1000), ("valleys", 10, 1000), ("valleys", 20, 1000), ("hierarchy", 20, 1000),
    ("valleys", 40, 1000), ("valleys", 100, 1000),
    ("valleys", 10, 10_000), ("valleys", 10, 100_000), ("valleys", 20, 10_000),
]  # fmt: skip


def _model(name, d):
    if name == "Gaussian":
        return targets.gaussian(np.diag(np.geomspace(0.1, 10, d)))
    return build(name, **({"count": d // 2} if name == "valleys" else {"groups": d - 2}))[0]


def measure(name, d, tune):
    """Return the seconds of fitting, their share of the call, and the most that one window allocates."""
    model, fit, seconds, peaks = _model(name, d), MapAdaptation._fit, [0.0], [0]

    def timed(*arguments):
        start = time.perf_counter()
        fit(*arguments)
        seconds.append(time.perf_counter() - start)

    def traced(*arguments):
        tracemalloc.start()
        fit(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    for wrapper in (traced, timed):  # the first also fills the compile caches
        with patch.object(MapAdaptation, "_fit", wrapper):
            start = time.perf_counter()
            pm.sample(tune=tune, step=RAM(model=model), chains=1, model=model, random_seed=1, **QUIET)
    return sum(seconds), f"{sum(seconds) / (time.perf_counter() - start):.0%}", max(peaks) / 2**20


if __name__ == "__main__":
    rows = [[name, d, tune, *in_new_process(measure, name, d, tune)] for name, d, tune in CASES]
    print(table(["Posterior", "d", "tune", "fitting (s)", "share of the call", "peak memory (MB)"], rows))
