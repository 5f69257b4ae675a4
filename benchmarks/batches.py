"""The time that the sampler itself adds to each round of a batch run, as the workers and the outputs grow."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
from measuring import in_new_process, peak_megabytes, table

from pymc_ram import black_box, sample_until

INPUTS = 10
SIZES = (64, 1_000), (512, 1_000), (64, 10_000), (512, 10_000)  # workers, and outputs
DELAY = 1.0  # seconds of a call: so long that all those of a round overlap


class Stopwatch:
    """Slows a solver down, and notes when each call has ended and when it began."""

    def __init__(self, delay):
        self.delay, self.spans = delay, []

    def box(self, shape):
        def wrap(function):
            @functools.wraps(function)
            def slowed(*args):
                began = time.monotonic()
                time.sleep(self.delay)
                outputs = function(*args)
                self.spans.append((time.monotonic(), began))
                return outputs

            return black_box(shape)(slowed)

        return wrap

    def rounds(self):
        """The longest sequence in which each began after the last had ended."""
        ends = [0.0]
        for end, began in sorted(self.spans):
            if began >= ends[-1]:
                ends.append(end)
        return len(ends) - 1


def pulses(heights_and_rates, hours):
    heights, rates = np.exp(heights_and_rates).reshape(2, -1, 1)
    since = np.maximum(hours - np.arange(len(rates))[:, None], 0.0)
    return (heights * since * np.exp(-rates * since)).sum(axis=0)


def measure(workers, outputs):
    rng, hours, watch = np.random.default_rng(0), np.linspace(0, 10, outputs), Stopwatch(DELAY)
    observed = rng.normal(pulses(rng.normal(0, 0.3, INPUTS), hours), 0.002 * outputs**0.5)
    with pm.Model(), ThreadPoolExecutor(workers) as threads:
        mean = watch.box(outputs)(pulses)(pm.Normal("x", 0, 0.5, shape=INPUTS), hours)
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=observed)
        idata = sample_until(batch=workers, executor=threads, random_seed=1, progressbar=False)
    assert idata.attrs["stop_reason"] == "converged"
    rounds, seconds = watch.rounds(), max(watch.spans)[0] - min(began for _, began in watch.spans)
    return [workers, outputs, idata.attrs["calls"], rounds, seconds / rounds - DELAY, peak_megabytes()]


if __name__ == "__main__":
    header = ["Workers", "Outputs", "Calls", "Rounds", "Own seconds a round", "Peak memory (MB)"]
    print(table(header, [in_new_process(measure, *size) for size in SIZES]))
