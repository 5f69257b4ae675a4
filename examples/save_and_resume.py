"""Sample, save, load, plot, resume with checkpoints, and analyse with ArviZ.

The model is a robust regression with a kink: a broken line with Laplace errors.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_ram import RAM, plot_adaptation, plot_proposal, proposal_cov, resume

rng = np.random.default_rng(0)
dose = rng.uniform(0, 10, 80)
response = rng.laplace(2 + 1.5 * np.maximum(dose - 4, 0), 0.5)

with pm.Model() as model:
    rise = pm.Normal("slope", 0, 5) * pm.math.maximum(dose - pm.Uniform("threshold", 0, 10), 0)
    pm.Laplace("response", pm.Normal("baseline", 0, 5) + rise, pm.HalfNormal("noise", 2), observed=response)

output = Path("output")
output.mkdir(exist_ok=True)
checkpoint = output / "broken_line.nc"


def save(idata):
    """Write to another file first, so that a crash cannot destroy the last checkpoint."""
    idata.to_netcdf(unfinished := checkpoint.with_suffix(".part"), engine="h5netcdf")
    unfinished.replace(checkpoint)


with model:
    step = RAM()
    if not checkpoint.exists():
        save(pm.sample(500, step=step, chains=4, cores=1, discard_tuned_samples=False, random_seed=1))
    idata = az.from_netcdf(checkpoint)

    print(proposal_cov(idata).mean("chain").to_pandas().round(4))
    plot_adaptation(idata)
    plt.savefig(output / "adaptation.png", dpi=90)
    plot_proposal(idata)
    plt.savefig(output / "proposal.png", dpi=80)

    # Stop this script at any time: it goes on from the last checkpoint, and never tunes again.
    while idata.posterior.sizes["draw"] < 1500:
        idata = resume(idata, step, draws=500, cores=1, random_seed=1)
        save(idata)

    pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=1)
    pm.compute_log_likelihood(idata)

print(az.summary(idata))
print(az.loo(idata))
az.plot_rank(idata)
plt.savefig(output / "ranks.png", dpi=70)
low, high = idata.posterior_predictive["response"].quantile([0.05, 0.95], ("chain", "draw")).values
print(
    f"{np.mean((low < response) & (response < high)):.0%} of the data lie in their 90% predictive intervals"
)
