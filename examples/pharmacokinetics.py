"""A population pharmacokinetic model with a black-box solver, fitted to data that it simulates.

Each subject absorbs an oral dose and eliminates it by a saturable (Michaelis-Menten) route, so the
concentration has no closed form. One call to the solver serves all subjects.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from scipy.integrate import odeint

from pymc_ram import RAM

DOSE, HALF_SATURATION = 100.0, 2.0
HOURS = np.array([0, 0.25, 0.5, 1, 2, 3, 5, 8, 12.0])
TRAITS = ["absorption", "elimination", "volume"]
TRUTH = {"mu": np.log([1.2, 0.8, 15.0]), "tau": np.array([0.3, 0.25, 0.2]), "sigma": 0.15}


def solve(theta):
    """Return the concentrations by subject and time, given each subject's log parameters."""
    absorption, elimination, volume = np.exp(theta.clip(-8, 8).T)
    inflow = absorption * DOSE / volume

    def slope(level, hour):
        return inflow * np.exp(-absorption * hour) - elimination * level / (HALF_SATURATION + abs(level))

    # The subjects share the solver's time steps, which couples them as much as its tolerance allows.
    # They share nothing else, so the Jacobian is diagonal.
    return odeint(slope, np.zeros(len(theta)), HOURS, rtol=1e-8, atol=1e-8, ml=0, mu=0)[1:].T


@wrap_py(itypes=[pt.dmatrix], otypes=[pt.dmatrix])
def concentration(theta):
    return solve(theta)


def fit(subjects=40, draws=500, seed=0):
    rng = np.random.default_rng(seed)
    theta_true = rng.normal(TRUTH["mu"], TRUTH["tau"], (subjects, 3))
    measured = rng.normal(solve(theta_true), TRUTH["sigma"])

    with pm.Model(coords={"subject": range(subjects), "trait": TRAITS, "hour": HOURS[1:]}):
        mu = pm.Normal("mu", [0, 0, 3], 1, dims="trait")
        tau = pm.HalfNormal("tau", 0.5, dims="trait")
        theta = pm.Normal("theta", mu, tau, dims=("subject", "trait"))
        sigma = pm.HalfNormal("sigma", 0.5)
        pm.Normal("measured", concentration(theta), sigma, observed=measured, dims=("subject", "hour"))

        steps = [
            RAM([theta], groups="subject"),  # one solve per sweep, for all subjects
            RAM([mu, tau]),  # never solves
            RAM([sigma]),  # solves once per draw
        ]
        idata = pm.sample(draws, tune=draws, chains=2, step=steps, random_seed=rng)
    return idata, theta_true


if __name__ == "__main__":
    idata, theta_true = fit()
    summary = az.summary(idata, var_names=list(TRUTH))
    summary.insert(0, "truth", np.hstack(list(TRUTH.values())).round(2))
    print(summary)
    low, high = idata.posterior["theta"].quantile([0.05, 0.95], ("chain", "draw")).values
    print(f"{np.mean((low < theta_true) & (theta_true < high)):.0%} of the 90% intervals hold the truth")
