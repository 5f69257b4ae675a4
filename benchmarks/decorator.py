"""What `black_box` adds to a call, inside RAM's loop."""

import tempfile
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from measuring import in_new_process, table
from pytensor.compile.ops import wrap_py

from pymc_ram import RAM, black_box

TIMES, CALLS = np.linspace(0, 5, 50), 20_000


def decay(rate, start):
    return start * np.exp(-rate * TIMES)


def microseconds(function):
    """Of one evaluation, in the median tenth of a run."""
    with pm.Model() as model:
        pm.Normal("y", function(pm.LogNormal("rate"), pm.LogNormal("start")), observed=decay(1, 1))
        step = RAM(adapt="never", cov=0.1, steps_per_draw=CALLS // 10, rng=1)
    point, times = model.initial_point(), []
    for _ in range(10):
        start = time.perf_counter()
        point, _ = step.step(point)
        times.append(time.perf_counter() - start)
    return 1e7 * np.median(times) / CALLS


def measure():
    start = time.perf_counter()
    for _ in range(CALLS):
        decay(0.5, 2.0)
    rows = [["The function alone", plain := 1e6 * (time.perf_counter() - start) / CALLS, 0]]
    with tempfile.TemporaryDirectory() as folder:
        cached = black_box(len(TIMES), cache=f"{folder}/calls.db")(decay)
        for name, function in {
            "`wrap_py`": wrap_py([pt.dscalar] * 2, [pt.dvector])(decay),
            "`black_box`": black_box(len(TIMES))(decay),
            "With `isolate`": black_box(len(TIMES), isolate=True)(decay),
            "With `timeout`": black_box(len(TIMES), timeout=60)(decay),
            "With a cache": cached,
            "Replayed from it": cached,
        }.items():
            rows.append([name, each := microseconds(function), each - plain])
    return rows


if __name__ == "__main__":
    print(table(["", "µs for each evaluation", "over the function"], in_new_process(measure)))
