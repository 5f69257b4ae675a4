"""Ten posteriors of posteriordb as PyMC models.

The data and the reference draws are the work of posteriordb's contributors
(https://github.com/stan-dev/posteriordb). They are read from a clone, and none is kept here.
"""

import json
import zipfile

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy.integrate import odeint


def read_zipped_json(path):
    with zipfile.ZipFile(path) as archive:
        name = next(n for n in archive.namelist() if n.endswith(".json") and "MACOSX" not in n)
        return json.loads(archive.read(name))


def load_reference(database, posterior):
    """Map "beta[1]" (one-based) to its reference mean and sd, from a file of moments or from the draws."""
    if (moments := database / "reference_moments.json").exists():
        return json.loads(moments.read_text())[posterior]
    chains = read_zipped_json(
        database / f"posterior_database/reference_posteriors/draws/draws/{posterior}.json.zip"
    )
    draws = {label: np.concatenate([chain[label] for chain in chains]) for label in chains[0]}
    return {label: {"mean": values.mean(), "sd": values.std()} for label, values in draws.items()}


def flat_regression(y, *columns):
    design = np.column_stack([np.ones(len(y)), *columns])
    beta = pm.Flat("beta", shape=design.shape[1])
    pm.Normal("y", design @ beta, pm.HalfFlat("sigma"), observed=y)


def earn_height(d):
    flat_regression(d["earn"].astype(float), d["height"])


def kilpisjarvi(d):
    alpha = pm.Normal("alpha", d["pmualpha"], d["psalpha"])
    beta = pm.Normal("beta", d["pmubeta"], d["psbeta"])
    pm.Normal("y", alpha + beta * d["x"], pm.HalfFlat("sigma"), observed=d["y"])


def eight_schools(d):
    offset = pm.Normal("offset", shape=int(d["J"]))
    theta = pm.Deterministic("theta", pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * offset)
    pm.Normal("y", theta, d["sigma"], observed=d["y"])


def autoregression(d):
    order, y = int(d["K"]), d["y"]
    lags = np.column_stack([y[order - k : len(y) - k] for k in range(1, order + 1)])
    mean = pm.Normal("alpha", 0, 10) + lags @ pm.Normal("beta", 0, 10, shape=order)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y[order:])


def diamonds(d):
    design = d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0)
    slopes = pm.Normal("b", shape=design.shape[1])
    mean = pm.StudentT("Intercept", nu=3, mu=8, sigma=10) + design @ slopes
    pm.Normal("y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=d["Y"])


def linear_regression(d):
    beta = pm.Normal("beta", 0, 10, shape=int(d["D"]))
    pm.Normal("y", d["X"] @ beta, pm.HalfNormal("sigma", 10), observed=d["y"])


def garch(d):
    y = d["y"]
    mu, alpha0 = pm.Flat("mu"), pm.HalfFlat("alpha0")
    alpha1 = pm.Uniform("alpha1", 0, 1)
    beta1 = pm.Uniform("beta1", 0, 1 - alpha1)
    pm.Potential("flat_on_triangle", pt.log1p(-alpha1))
    first = pt.as_tensor(np.float64(d["sigma1"]) ** 2)
    variance = pytensor.scan(
        lambda shock, last, weight: shock + weight * last,
        sequences=[alpha0 + alpha1 * (y[:-1] - mu) ** 2],
        outputs_info=[first],
        non_sequences=[beta1],
        return_updates=False,
    )
    pm.Normal("y", mu, pt.sqrt(pt.concatenate([first[None], variance])), observed=y)


def gaussian_mixture(d):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=[-1.0, 1.0])
    theta = pm.Beta("theta", 5, 5)
    sigma = pm.HalfNormal("sigma", 2, shape=2)
    pm.NormalMixture("y", pt.stack([theta, 1 - theta]), mu=mu, sigma=sigma, observed=d["y"])


def gp_regression(d):
    x = d["x"]
    rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    kernel = alpha**2 * pt.exp(-0.5 * (np.subtract.outer(x, x) / rho) ** 2)
    cov = kernel + pm.HalfNormal("sigma", 1) * np.eye(len(x))
    pm.MvNormal("y", np.zeros(len(x)), cov=cov, observed=d["y"])


class PredatorPrey(Op):
    """A black box: SciPy's ODE solver, with no gradient and no compiled form."""

    itypes = (pt.dvector, pt.dvector)
    otypes = (pt.dmatrix,)

    def __init__(self, times):
        self.times = times

    @staticmethod
    def rates(z, _t, a, b, c, d):
        return (a - b * z[1]) * z[0], (d * z[0] - c) * z[1]

    def perform(self, node, inputs, outputs):
        theta, start = inputs
        path, info = odeint(
            self.rates, start, self.times, tuple(theta), rtol=1e-6, atol=1e-6, full_output=True
        )
        solved = info["message"].startswith("Integration successful")
        outputs[0][0] = path if solved else np.full_like(path, np.nan)


def lotka_volterra(d):
    centre, width = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    theta = pm.TruncatedNormal("theta", centre, width, lower=0, initval=centre)
    start = pm.LogNormal("z_init", np.log(10), 1, shape=2, initval=d["y_init"].astype(float))
    sigma = pm.LogNormal("sigma", -1, 1, shape=2)
    path = PredatorPrey(np.r_[0.0, d["ts"]])(theta, start)
    pm.LogNormal("y", pt.log(path), sigma, observed=np.vstack([d["y_init"], d["y"]]))


POSTERIORS = {
    "earnings-earn_height": earn_height,
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "eight_schools-eight_schools_noncentered": eight_schools,
    "arK-arK": autoregression,
    "sblrc-blr": linear_regression,
    "garch-garch11": garch,
    "low_dim_gauss_mix-low_dim_gauss_mix": gaussian_mixture,
    "gp_pois_regr-gp_regr": gp_regression,
    "hudson_lynx_hare-lotka_volterra": lotka_volterra,
    "diamonds-diamonds": diamonds,
}


def load_data(database, name):
    data = read_zipped_json(database / f"posterior_database/data/data/{name}.json.zip")
    return {key: np.asarray(value) for key, value in data.items()}


def build(database, posterior):
    with pm.Model() as model:
        POSTERIORS[posterior](load_data(database, posterior.split("-")[0]))
    return model
