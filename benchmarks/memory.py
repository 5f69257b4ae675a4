"""Show that the step's memory is the same after ten times the usual run."""

import tracemalloc

import numpy as np
from measuring import in_new_process, peak_megabytes, table

from pymc_ram import RAM, targets


def measure(d, draws):
    """Return the peak kilobytes of arrays and objects, and the growth of the process in megabytes."""
    model = targets.gaussian(np.diag(np.geomspace(0.1, 10, d)))
    step = RAM(model=model, rng=1)
    point = model.initial_point()
    for _ in range(2500):  # fills Python's free lists, which would otherwise count as growth
        point, _ = step.step(point)
    step.reset_tuning()
    before = peak_megabytes()
    tracemalloc.start()
    for i in range(2 * draws):
        if i == draws:
            step.stop_tuning()
        point, _ = step.step(point)
    return tracemalloc.get_traced_memory()[1] / 1024, peak_megabytes() - before


if __name__ == "__main__":
    rows = []
    for d in (10, 20, 40):
        (usual, _), (long, growth) = (in_new_process(measure, d, draws) for draws in (1000, 10_000))
        rows.append([d, usual, usual * 1024 / 8 / d**2, long / usual, growth])
    print(
        table(
            ["d", "peak (kB)", "in d × d matrices", "ten times the run, as a ratio", "process growth (MB)"],
            rows,
        )
    )
