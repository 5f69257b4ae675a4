"""Find a frequency from a few noisy readings. The likelihood has many modes, and RAM stays in the first."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

from pymc_ram import RAM, TemperedRAM

NOISE = 0.25
rng = np.random.default_rng(0)
times = np.arange(12) + rng.normal(0, 0.015, 12)  # nearly even, so aliases fit nearly as well
readings = rng.normal(np.cos(1.2 * times), NOISE)

with pm.Model():
    frequency = pm.Uniform("frequency", 0, 10)
    pm.Normal(
        "readings", pm.Normal("amplitude", 1, 0.3) * pm.math.cos(frequency * times), NOISE, observed=readings
    )
    runs = {
        kind.__name__: pm.sample(step=kind(), chains=4, cores=1, random_seed=1) for kind in (RAM, TemperedRAM)
    }

tempered = runs["TemperedRAM"]
print(az.summary(tempered))
print("round trips by chain:", tempered.sample_stats["round_trips"].sum("draw").values)

# The amplitude can be integrated out, which gives the exact posterior of the frequency on a grid.
grid = np.linspace(0, 10, 2001)
waves = np.cos(grid[:, None] * times)
exact = np.array(
    [stats.multivariate_normal.pdf(readings, w, NOISE**2 * np.eye(12) + 0.09 * np.outer(w, w)) for w in waves]
)

plt.figure(figsize=(8, 3.5), layout="constrained")
plt.plot(grid, exact.cumsum() / exact.sum(), color="0.75", lw=5, label="exact")
for name, idata in runs.items():
    below = idata.posterior["frequency"].values.reshape(-1, 1) < grid
    plt.plot(grid, below.mean(axis=0), label=name)
plt.gca().set(xlabel="frequency", ylabel="cumulative posterior probability")
plt.legend()
Path("output").mkdir(exist_ok=True)
plt.savefig("output/several_modes.png", dpi=90)
