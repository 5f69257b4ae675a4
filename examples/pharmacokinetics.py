"""A population pharmacokinetic model with a Python solver, fitted with `auto_blocks`.

Twelve subjects took one oral dose of theophylline, and had its concentration measured 11 times in a day.
The data are from a study by Robert Upton, reported in Boeckmann, Sheiner and Beal (1994), NONMEM Users
Guide, Part V, and distributed with R as `Theoph`. Doses are in mg/kg, and concentrations in mg/L.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.integrate import odeint

from pymc_ram import auto_blocks, black_box

DATA = pd.read_csv(Path(__file__).parent / "data" / "theophylline.csv")
ROW_SUBJECT, SUBJECTS = pd.factorize(DATA["subject"])
HOURS, ROW_HOUR = np.unique(DATA["hour"], return_inverse=True)
DOSE = DATA.groupby("subject", sort=False)["dose"].first().to_numpy()
TRAITS = ["absorption", "elimination", "clearance"]


@black_box(shape=len(DATA))
def concentration(theta):
    """One solve serves all subjects. `theta` has each one's log rates per hour, and log L/kg per hour."""
    absorption, elimination, clearance = np.exp(theta.clip(-8, 5).T)
    inflow = absorption * DOSE * elimination / clearance

    def slope(level, hour):
        return inflow * np.exp(-absorption * hour) - elimination * level

    # The subjects share the solver's time steps, which couples them as much as its tolerance allows.
    # They share nothing else, so the Jacobian is diagonal.
    levels = odeint(slope, np.zeros(len(theta)), HOURS, rtol=1e-8, atol=1e-8, ml=0, mu=0)
    return levels[ROW_HOUR, ROW_SUBJECT]


def build():
    with pm.Model(coords={"subject": SUBJECTS, "trait": TRAITS}) as model:
        # Swapping the two rates gives the same curve. These priors say that absorption is the quicker.
        mu = pm.Normal("mu", [0, -2, -3], 1, dims="trait", initval=np.array([0.5, -2.5, -3]))
        tau = pm.HalfNormal("tau", 0.5, dims="trait")
        theta = pm.Normal("theta", mu, tau, dims=("subject", "trait"))
        pm.Normal("measured", concentration(theta), pm.HalfNormal("sigma", 1), observed=DATA["concentration"])
    return model


if __name__ == "__main__":
    with build():
        idata = pm.sample(step=auto_blocks(), random_seed=1)
    print(az.summary(idata, var_names=["mu", "tau", "sigma"]))
