"""Four hierarchies, each centred or not. The data of three are posteriordb's, read from a clone."""

import numpy as np
import pymc as pm
from posteriors import load_data


def effects(name, mu, tau, is_centred, **shape):
    if is_centred:
        return pm.Normal(name, mu, tau, **shape)
    return pm.Deterministic(name, mu + tau * pm.Normal(f"{name}_offset", **shape))


def growth_curves(is_centred, subjects=1000, visits=20):
    """Each subject has a log plateau and a log rate; rows come shuffled, unevenly spread."""
    rng = np.random.default_rng(0)
    truth = rng.normal([1.0, -0.5], [0.3, 0.4], size=(subjects, 2))
    subject = rng.integers(subjects, size=subjects * visits)
    age = rng.uniform(0, 5, size=subject.size)
    height = np.exp(truth[subject, 0]) * -np.expm1(-np.exp(truth[subject, 1]) * age)

    with pm.Model(coords={"subject": range(subjects), "trait": ["plateau", "rate"]}) as model:
        mu, tau = pm.Normal("mu", 0, 2, dims="trait"), pm.HalfNormal("tau", 1, dims="trait")
        theta = effects("theta", mu, tau, is_centred, dims=("subject", "trait"))
        plateau, rate = pm.math.exp(theta[subject, 0]), pm.math.exp(theta[subject, 1])
        curve = plateau * (1 - pm.math.exp(-rate * age))
        pm.Normal("y", curve, pm.HalfNormal("sigma", 1), observed=rng.normal(height, 0.2))
    return model


def radon(is_centred, database):
    d = load_data(database, "radon_mn")
    county = d["county_idx"] - 1
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("tau", 1, shape=2)
        theta = effects("theta", mu, tau, is_centred, shape=(int(d["J"]), 2))
        mean = theta[county, 0] + theta[county, 1] * d["floor_measure"]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=d["log_radon"])
    return model


def rats(is_centred, database):
    d = load_data(database, "rats_data")
    rat, count = d["rat"] - 1, int(d["N"])
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 300, shape=2), pm.HalfNormal("tau", 50, shape=2)
        weight = effects("weight", mu[0], tau[0], is_centred, shape=count)
        growth = effects("growth", mu[1], tau[1], is_centred, shape=count)
        mean = weight[rat] + growth[rat] * (d["x"] - d["xbar"])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=d["y"])
    return model


def seeds(is_centred, database):
    d = load_data(database, "seeds_data")
    design = np.column_stack([np.ones(int(d["I"])), d["x1"], d["x2"], d["x1"] * d["x2"]])
    with pm.Model() as model:
        beta, tau = pm.Normal("beta", 0, 10, shape=4), pm.HalfNormal("tau", 1)
        theta = effects("theta", 0, tau, is_centred, shape=len(design))
        pm.Binomial("y", d["N"], logit_p=design @ beta + theta, observed=d["n"])
    return model


HIERARCHIES = {
    "radon": radon,
    "rats": rats,
    "seeds": seeds,
    "growth curves": lambda is_centred, _: growth_curves(is_centred),
}
