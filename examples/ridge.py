"""Sample a curved ridge with a random walk alone, and with t-pCN moves in a learned transport map."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

from pymc_ram import RAM, plot_proposal

if __name__ == "__main__":
    with pm.Model():
        pm.Normal("y", pm.Normal("x") ** 2, 0.1)
        runs = {
            title: pm.sample(step=RAM(jumps=jumps, steps_per_draw=8), chains=2, random_seed=1)
            for title, jumps in (("RAM(jumps=False)", False), ("RAM()", "auto"))
        }

    figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharex=True, sharey=True, layout="constrained")
    for ax, (title, idata) in zip(axes, runs.items(), strict=True):
        plot_proposal(idata, ax=ax)
        ax.set_title(f"{title}: ESS {float(az.ess(idata.posterior['x'].values)):,.0f} of 2,000 draws")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/ridge.png", dpi=90)
    print("The plot is in output/ridge.png")
