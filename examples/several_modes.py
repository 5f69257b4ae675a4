"""Find a frequency from a few noisy readings. The likelihood has many modes, of which three matter."""

from pathlib import Path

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

labels, frequencies = runs["RAM"].sample_stats["mode"], runs["RAM"].posterior["frequency"]
for label in np.unique(labels):
    place, weight = frequencies.where(labels == label).mean(), (labels == label).mean()
    print(f"mode {label}: a frequency of {place:.2f}, with a weight of {weight:.2f}")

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
