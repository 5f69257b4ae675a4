"""Calibration problems, as PyMC models around a solver. `data/README.md` says where their data are from."""

import os
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from solvers import PROBLEMS

jit = numba.njit(error_model="numpy")


def box_cox(flow):
    return ((flow + 0.1) ** 0.2 - 1) / 0.2


def observe_flows(predicted, observed):
    """AR(1) errors on transformed flows, given the first day's error."""
    z, y = box_cox(predicted), box_cox(observed)
    rho, sigma = pm.Uniform("rho", 0, 1), pm.Uniform("sigma", 0.01, 3)
    pm.Normal("y", z[1:] + rho * (y[:-1] - z[:-1]), sigma, observed=y[1:])


WARM_UP = 366  # days: 2012, before the three years that are observed
LITRES_PER_SECOND = 1.783e6 / 86400  # of a millimetre a day on 1.783 square kilometres
HYMOD_BOUNDS = {
    "cmax": (1, 500),
    "bexp": (0.1, 2),
    "alpha": (0.1, 0.99),
    "Ks": (0.001, 0.1),
    "Kq": (0.1, 0.99),
}


@jit
def run_hymod(cmax, bexp, alpha, slow_rate, quick_rate, rain, evaporation):
    power = bexp + 1
    capacity = cmax / power
    soil, slow, quick, flow = 0.0, 0.0, np.zeros(3), np.empty(len(rain))
    for day in range(len(rain)):
        excess = 0.0
        if rain[day] > 0:
            unfilled = max(abs(1 - soil / capacity) ** (1 / power) - rain[day] / cmax, 0.0)
            wetted = capacity * (1 - unfilled**power)
            excess, soil = max(rain[day] - (wetted - soil), 0.0), wetted
        soil *= max(1 - evaporation[day] / capacity, 0.0)
        slow += (1 - alpha) * excess
        routed = alpha * excess
        for tank in range(3):
            quick[tank] += routed
            routed = quick_rate * quick[tank]
            quick[tank] -= routed
        flow[day] = routed + slow_rate * slow
        slow *= 1 - slow_rate
    return flow[WARM_UP:] * LITRES_PER_SECOND


def hymod(box):
    """HYMOD on three years of a small catchment, with spotpy's bounds. `cmax` has a long lower tail."""
    days = pd.read_csv(Path(__file__).parent / "data" / "hymod.csv", sep=";", index_col=0)
    rain, evaporation, flow = days.to_numpy()[:1461].T.copy()
    parameters = [pm.Uniform(name, *bounds) for name, bounds in HYMOD_BOUNDS.items()]
    observe_flows(box(flow[WARM_UP:].shape)(run_hymod)(*parameters, rain, evaporation), flow[WARM_UP:])


BOEHM_RATES = ("epo_deg", "exp_het", "exp_hom", "imp_het", "imp_hom", "k_phos")
BOEHM_NOISE = ("sd_A", "sd_B", "sd_r")
TOLERANCE, MOST_STEPS = 1e-5, 5000


@jit
def stat5_rates(y, k, out):
    """States: A and B; the dimers AA, AB and BB in the cytoplasm and in the nucleus; the Epo left.

    All are amounts per volume of cytoplasm, so that the volumes drop out."""
    epo_deg, exp_het, exp_hom, imp_het, imp_hom, k_phos = k
    aa, ab, bb = k_phos * y[8] * y[0] ** 2, k_phos * y[8] * y[0] * y[1], k_phos * y[8] * y[1] ** 2
    out[0] = 2 * (exp_hom * y[5] - aa) + exp_het * y[6] - ab
    out[1] = 2 * (exp_hom * y[7] - bb) + exp_het * y[6] - ab
    out[2], out[5] = aa - imp_hom * y[2], imp_hom * y[2] - exp_hom * y[5]
    out[3], out[6] = ab - imp_het * y[3], imp_het * y[3] - exp_het * y[6]
    out[4], out[7] = bb - imp_hom * y[4], imp_hom * y[4] - exp_hom * y[7]
    out[8] = -epo_deg * y[8]


@jit
def stat5_implicit(y, k, g, r, x):
    """Solve (g - Jacobian) x = r. Eliminating the dimers leaves two equations, for A and B."""
    epo_deg, exp_het, exp_hom, imp_het, imp_hom, k_phos = k
    x[8] = r[8] / (g + epo_deg)
    a, b, c, e = y[0], y[1], k_phos * y[8], k_phos * x[8]
    in_hom, in_het, out_hom, out_het = (
        1 / (g + imp_hom),
        1 / (g + imp_het),
        1 / (g + exp_hom),
        1 / (g + exp_het),
    )
    back_hom, back_het = imp_hom * in_hom * exp_hom * out_hom, imp_het * in_het * exp_het * out_het
    hom, het = 1 - back_hom, 1 - back_het
    shared = exp_het * out_het * r[6] + back_het * r[3] - e * het * a * b
    r_a = r[0] + 2 * (exp_hom * out_hom * r[5] + back_hom * r[2] - e * hom * a * a) + shared
    r_b = r[1] + 2 * (exp_hom * out_hom * r[7] + back_hom * r[4] - e * hom * b * b) + shared
    m_aa, m_ab, m_ba, m_bb = (
        g + c * (4 * hom * a + het * b),
        c * het * a,
        c * het * b,
        g + c * (4 * hom * b + het * a),
    )
    determinant = m_aa * m_bb - m_ab * m_ba
    x[0], x[1] = (m_bb * r_a - m_ab * r_b) / determinant, (m_aa * r_b - m_ba * r_a) / determinant
    x[2] = (r[2] + 2 * c * a * x[0] + e * a * a) * in_hom
    x[3] = (r[3] + c * (b * x[0] + a * x[1]) + e * a * b) * in_het
    x[4] = (r[4] + 2 * c * b * x[1] + e * b * b) * in_hom
    x[5] = (r[5] + imp_hom * x[2]) * out_hom
    x[6] = (r[6] + imp_het * x[3]) * out_het
    x[7] = (r[7] + imp_hom * x[4]) * out_hom


@jit
def run_stat5(k, minutes):
    """The states at each time, by the Rosenbrock method RODAS3. NaN if the steps run out."""
    y, z, f, r, k1, k2, k3, k4 = np.zeros((8, 9))
    y[0], y[1], y[8] = 207.6 * 0.693, 207.6 * 0.307, 1.0
    path, done, t, proposed = np.full((9, len(minutes)), np.nan), 0, 0.0, 0.01
    for _ in range(MOST_STEPS):
        if t > minutes[done] - 1e-12:
            for i in range(9):
                path[i, done] = y[i]
            done += 1
            if done == len(minutes):
                break
        h = min(proposed, minutes[done] - t)
        stat5_rates(y, k, f)
        stat5_implicit(y, k, 2 / h, f, k1)
        for i in range(9):
            r[i], z[i] = f[i] + 4 * k1[i] / h, y[i] + 2 * k1[i]
        stat5_implicit(y, k, 2 / h, r, k2)
        stat5_rates(z, k, f)
        for i in range(9):
            r[i] = f[i] + (k1[i] - k2[i]) / h
        stat5_implicit(y, k, 2 / h, r, k3)
        for i in range(9):
            z[i] += k3[i]
        stat5_rates(z, k, f)
        for i in range(9):
            r[i] = f[i] + (k1[i] - k2[i] - 8 / 3 * k3[i]) / h
        stat5_implicit(y, k, 2 / h, r, k4)
        error = 1e-12
        for i in range(9):
            error = max(error, abs(k4[i]) / (TOLERANCE * (abs(y[i]) + 0.1)))
        if error < 1:
            t += h
            for i in range(9):
                y[i] = z[i] + k4[i]
        proposed = h * min(5.0, max(0.1, 0.9 * error ** (-1 / 3)))
    return path


@jit
def stat5_observables(log_rates, minutes):
    k = 10.0**log_rates
    path = run_stat5((k[0], k[1], k[2], k[3], k[4], 1.25e-7 * k[5]), minutes)
    out, share = np.empty((3, len(minutes))), 0.107
    for j in range(len(minutes)):
        active_a, active_b = path[3, j] + 2 * share * path[2, j], path[3, j] + 2 * (1 - share) * path[4, j]
        all_a, all_b = active_a + share * path[0, j], active_b + (1 - share) * path[1, j]
        out[0, j], out[1, j], out[2, j] = (
            100 * active_a / all_a,
            100 * active_b / all_b,
            100 * all_a / (all_a + all_b),
        )
    return out


def boehm(box):
    """Stiff STAT5 dimerisation, in log10 with PEtab's bounds. Two rates are bounded on one side only."""
    data = pd.read_csv(os.environ["STAT5_DATA"], sep="\t")
    minutes, percentages = data.time.to_numpy()[:16].copy(), data.measurement.to_numpy().reshape(3, 16)
    rates, noise = (
        pt.stack([pm.Uniform(name, -5, 5) for name in names]) for names in (BOEHM_RATES, BOEHM_NOISE)
    )
    pm.Normal(
        "y", box((3, 16))(stat5_observables)(rates, minutes), 10 ** noise[:, None], observed=percentages
    )


def outbreak(box):
    """An SEIR model with simulated data. It is smooth, and has one mode."""
    problem = PROBLEMS["outbreak"]()
    x = pm.Normal("x", problem.mean, problem.sd)
    pm.Normal("y", box(problem.y.shape)(problem.solve)(x[:-1]), pt.exp(x[-1]), observed=problem.y)


SOLVERS = {"SEIR": outbreak, "HYMOD": hymod} | ({"STAT5": boehm} if "STAT5_DATA" in os.environ else {})
