"""Calibration problems with 14 to 128 inputs. `data/README.md` says where their data are from."""

import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
from field_models import jit
from scipy.linalg.lapack import dpbtrf, dpbtrs

STIFFNESS = (
    np.array([[4, -1, -2, -1], [-1, 4, -1, -2], [-2, -1, 4, -1], [-1, -2, -1, 4]]) / 6
)  # of one element


class Square:
    """-div(a grad u) = load on the unit square, with u = 0 on its edge, by n x n bilinear elements."""

    def __init__(self, n):
        self.n, inner = n, n - 1
        node = np.full((n + 1, n + 1), -1)
        node[1:-1, 1:-1] = np.arange(inner**2).reshape(inner, inner)
        self.corners = np.stack([node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]], -1).reshape(
            -1, 4
        )
        row, column = np.broadcast_arrays(self.corners[:, :, None], self.corners[:, None, :])
        element, lower = (
            np.broadcast_to(np.arange(n * n)[:, None, None], row.shape),
            (column >= 0) & (row >= column),
        )
        place = (column * (inner + 2) + row - column)[lower], element[lower]
        entries = np.broadcast_to(STIFFNESS, row.shape)[lower]
        self.to_bands = scipy.sparse.csr_matrix((entries, place), shape=(inner**2 * (inner + 2), n * n))

    def at(self, points):
        """The matrix that takes the nodes' values to those at (x, y) points."""
        x, y = (
            np.maximum(1 - abs(axis[:, None] * self.n - np.arange(1, self.n)), 0)
            for axis in np.transpose(points)
        )
        return scipy.sparse.csr_matrix((y[:, :, None] * x[:, None, :]).reshape(len(x), -1))

    def solver(self, a):
        """A function from loads to solutions, for a coefficient in each element."""
        factor, failed = dpbtrf((self.to_bands @ a).reshape(-1, self.n + 1).T, lower=1, overwrite_ab=1)
        return lambda loads: np.full(loads.shape, np.nan) if failed else dpbtrs(factor, loads, lower=1)[0]


MEMBRANE = Square(32)
GAUGES = MEMBRANE.at([(x / 14, y / 14) for x in range(1, 14) for y in range(1, 14)])
PRESSURE = np.full(31**2, 10 / 32**2)


def deflections(stiffness):
    return GAUGES @ MEMBRANE.solver(np.kron(np.reshape(stiffness, (8, 8)), np.ones((4, 4))).ravel())(PRESSURE)


def measured_deflections():
    return np.loadtxt(os.environ["MEMBRANE_DATA"])


def membrane(box):
    """Aristoff and Bangerth's (2023) benchmark: 64 stiffnesses, many of them bounded on one side only."""
    predicted = box(169)(deflections)(pm.LogNormal("stiffness", 4, 2, shape=64))
    pm.Normal("y", predicted, 0.05, observed=measured_deflections())


def cosines(n, count, length):
    """The first terms of a random field of variance 1, at the elements of an n x n square."""
    waves = np.array(sorted(np.ndindex(n, n), key=lambda k: (k[0] ** 2 + k[1] ** 2, k))[:count])
    amplitudes = 1 / (1 + (np.pi * length) ** 2 * (waves**2).sum(1))
    y, x = (
        np.cos(np.pi * np.outer((np.arange(n) + 0.5) / n, k)) * np.where(k, np.sqrt(2), 1) for k in waves.T
    )
    return (y[:, None] * x[None]).reshape(n * n, count) * amplitudes / np.linalg.norm(amplitudes)


SITE = np.random.RandomState(3)  # its stream is the same in every version of NumPy
AQUIFER, TERMS = Square(24), cosines(24, 128, 0.2)
GRID = np.linspace(0.15, 0.85, 5)
WELLS = AQUIFER.at(np.array([(x, y) for x in GRID for y in GRID]) + SITE.uniform(-0.04, 0.04, (25, 2)))
PUMPS = 10 * AQUIFER.at([(0.25, 0.4), (0.6, 0.75), (0.75, 0.25)]).T.toarray()


def drawdowns(terms):
    return (WELLS @ AQUIFER.solver(np.exp(TERMS @ terms))(PUMPS)).ravel()


TRUE_DRAWDOWNS = drawdowns(SITE.normal(size=128))
DRAWDOWNS = TRUE_DRAWDOWNS * (1 + 0.05 * SITE.normal(size=75))


def aquifer(box):
    """Three simulated pumping tests, seen in 25 wells, and a log conductivity of 128 terms."""
    predicted = box(75)(drawdowns)(pm.Normal("terms", shape=128))
    pm.Normal("y", predicted, 0.05 * TRUE_DRAWDOWNS, observed=DRAWDOWNS)


WEEKS, PEOPLE = 40, 2e6


@jit
def run_waves(log_reproduction, log_seed):
    """SEIR by Euler steps, with a reproduction number for each week. Returns the daily onsets."""
    exposed = infectious = np.exp(log_seed)
    susceptible, onsets = PEOPLE, np.zeros(7 * WEEKS)
    for day in range(7 * WEEKS):
        contacts = np.exp(log_reproduction[day // 7]) / 5
        for _ in range(4):
            infected = -susceptible * np.expm1(-contacts * infectious / PEOPLE / 4)
            onset = exposed / 3 / 4
            susceptible, exposed = susceptible - infected, exposed + infected - onset
            infectious += onset - infectious / 5 / 4
            onsets[day] += onset
    return onsets


def onsets(log_reproduction, log_seed):
    return run_waves(np.array(log_reproduction, dtype=float), float(log_seed))


OUTBREAK = np.random.RandomState(5)
TRUE_ONSETS = run_waves.py_func(0.15 + 0.45 * np.cos(np.arange(WEEKS) / 2.7), np.log(50))
CASES = OUTBREAK.negative_binomial(20, 20 / (20 + 0.3 * TRUE_ONSETS))


def waves(box):
    """A simulated epidemic: a random walk of 40 reproduction numbers, and negative binomial counts."""
    walk = pm.Normal("first", 0.5, 0.3) + pt.cumsum(pm.Normal("changes", 0, 0.15, shape=WEEKS))
    predicted = box(7 * WEEKS)(onsets)(walk, pm.Normal("log_seed", 4, 1))
    pm.NegativeBinomial("y", mu=0.3 * predicted, alpha=pm.LogNormal("dispersion", 3, 1), observed=CASES)


ASSAYS = np.array(
    [(10, 0.1), (10, 0.2), (10, 0.4), (10, 1), (10, 3), (10, 10), (3, 0.4), (5, 0.4), (10, 0.4)]
)  # IP3, Ca
BEST_RATES = np.log10(
    [3.73, 1e5, 15.7, 9.99e4, 0.924, 1e-3, 1.91, 3080, 0.94, 2.86, 1e5, 0.348, 0.0139, 1e-3]
)


@jit
def multiply(a, b, out):
    """Of two transition matrices. Rows are scaled to a sum of 1 again, so that rounding cannot build up."""
    for i in range(6):
        total = 0.0
        for j in range(6):
            entry = 0.0
            for k in range(6):
                entry += a[i, k] * b[k, j]
            out[i, j], total = entry, total + entry
        for j in range(6):
            out[i, j] /= total


@jit
def run_receptor(log_rates):
    """A Markov chain on the states R, O, I1, A, I2 and S, by squaring a short step."""
    k1, k2, k3, k4, k_1, k_2, k_3, k_4, l2, l4, l6, l_2, l_4, l_6 = 10.0**log_rates
    L1, L3, L5 = k_1 * l2 / (k1 * l_2), k_2 * l4 / (k2 * l_4), k_4 * l6 / (k4 * l_6)
    out, (rates, step, other), (state, after) = np.empty((9, 15)), np.zeros((3, 6, 6)), np.zeros((2, 6))
    for assay in range(9):
        ip3, ca = ASSAYS[assay]
        rates[0, 1], rates[1, 0] = (
            ip3 * (k2 * L3 + l4 * ca) / (L3 + ca * (1 + L3 / L1)),
            (k_2 + l_4 * ca) / (1 + ca / L5),
        )
        rates[0, 2], rates[2, 0] = (k1 * L1 + l2) * ca / (L1 + ca * (1 + L1 / L3)), k_1 + l_2
        rates[1, 3], rates[3, 1] = (k4 * L5 + l6) * ca / (L5 + ca), L1 * (k_4 + l_6) / (L1 + ca)
        rates[3, 4], rates[4, 3] = (k1 * L1 + l2) * ca / (L1 + ca), k_1 + l_2
        rates[1, 5], rates[5, 1] = k3 * L5 / (L5 + ca), k_3
        halvings = max(int(np.log2(rates.max() * 0.07)) + 5, 20)
        for i in range(6):
            for j in range(6):
                step[i, j] = rates[i, j] * 0.07 * 0.5**halvings
            step[i, i] = 1 - step[i].sum()
        for _ in range(halvings):
            multiply(step, step, other)
            step, other = other, step
        state[:], state[0] = 0.0, 1.0
        for time in range(15):
            out[assay, time] = (0.9 * state[3] + 0.1 * state[1]) ** 4
            for j in range(6):
                after[j] = 0.0
                for i in range(6):
                    after[j] += state[i] * step[i, j]
            state, after = after, state
    return out


def open_probabilities(log_rates):
    return run_receptor(np.array(log_rates, dtype=float))


def measured_openings():
    return pd.read_csv(os.environ["RECEPTOR_DATA"], sep="\t").measurement.to_numpy().reshape(9, 15)


def receptor(box):
    """The IP3 receptor of Sneyd and Dufour (2002), with each rate within a decade of its published value."""
    rates = pm.Uniform("log_rates", BEST_RATES - 1, BEST_RATES + 1)
    predicted = box((9, 15))(open_probabilities)(rates)
    pm.Normal("y", predicted, 10 ** pm.Uniform("log_noise", -5, 3), observed=measured_openings())


class Problem(NamedTuple):
    define: Callable
    inputs: int  # the first so many parameters feed the solver
    residuals: Callable  # of those, as about standard normal errors. An ensemble smoother needs that form


def _wave_residuals(x):
    counts = np.maximum(CASES, 1.0)
    expected = np.maximum(0.3 * onsets(x[0] + np.cumsum(x[1:-1]), x[-1]), 0.5)
    return np.log(expected / counts) / np.sqrt(1 / 20 + 1 / counts)


def problems():
    """Without those whose data are missing."""
    found = {}
    if "RECEPTOR_DATA" in os.environ:
        openings = measured_openings()
        found["receptor"] = Problem(
            receptor, 14, lambda x: (open_probabilities(x) - openings).ravel() / 0.0237
        )
    found["waves"] = Problem(waves, 42, _wave_residuals)
    if "MEMBRANE_DATA" in os.environ:
        measured = measured_deflections()
        found["membrane"] = Problem(membrane, 64, lambda x: (deflections(x) - measured) / 0.05)
    found["aquifer"] = Problem(aquifer, 128, lambda x: (drawdowns(x) - DRAWDOWNS) / (0.05 * TRUE_DRAWDOWNS))
    return found
