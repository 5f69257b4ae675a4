"""Log densities that are invalid, walled, flat or isolated."""

import re
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_follows, factor, messages, walk
from models import affine
from pymc.exceptions import SamplingError
from scipy import stats

from pymc_ram import RAM

START = {"x": np.zeros(2)}


@cache
def _cut_normal():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("cut", pt.switch(x[0] > 2, pm.Data("beyond", 0.0), 0.0))
        return model, RAM()


def cut_normal(beyond):
    model, step = _cut_normal()
    pm.set_data({"beyond": beyond}, model=model)
    return step


@pytest.mark.parametrize("beyond", [np.nan, np.inf, -np.inf])
def test_proposals_beyond_a_cut_are_rejected(beyond):
    step = cut_normal(beyond)
    run = list(walk(step, START, 4000, 1000))
    x = np.array([point["x"][0] for point, _ in run[1000:]])
    assert x.max() <= 2
    assert_follows(x[None], stats.truncnorm(-np.inf, 2))
    assert np.isfinite(factor(step)).all()

    invalid, evaluations = (sum(draw[name] for _, draw in run[1000:]) for name in ("n_invalid", "n_evals"))
    if beyond == -np.inf:
        assert invalid == 0
        assert not messages(run)
    else:
        (message,) = messages(run)  # its share comes from some hundreds of proposals, and is good to 15%
        assert float(re.search(r"at ([\d.]+)%", message)[1]) == pytest.approx(
            100 * invalid / evaluations, rel=0.6
        )


def test_a_start_outside_the_support_is_an_error():
    with pytest.raises(SamplingError, match="starting point"):
        list(walk(cut_normal(-np.inf), {"x": np.full(2, 3.0)}, 1))


@pytest.mark.parametrize("kind", ["flat", "half flat", "ridge"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_improper_posterior_stays_finite_and_warns(kind):
    with pm.Model() as model:
        used = pm.Flat("used")
        unused = pm.HalfFlat("unused") if kind == "half flat" else pm.Flat("unused")
        pm.Normal("y", used + unused if kind == "ridge" else used, observed=0.0)
        step = RAM()
    run = list(walk(step, model.initial_point(), 100, 1000))
    assert np.isfinite([list(point.values()) for point, _ in run]).all()
    assert np.isfinite([draw["proposal_scale"] for _, draw in run]).all()
    assert re.search("improper.*unused", messages(run)[0])


def test_a_wide_but_proper_posterior_is_not_called_improper():
    assert not messages(walk(RAM(model=affine("normal", np.diag([1.0, 1e12]))), START, 10, 1000))


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("options", [{}, {"fast_start": False, "gamma": 0.51}])
def test_an_isolated_start_warns_and_keeps_its_factor(start, options):
    with pm.Model():
        x = pm.Flat("x", shape=2)
        pm.Potential("spike", pt.switch(pt.eq(x, pm.Data("at", start)).all(), 0.0, -np.inf))
        step = RAM(**options)
    (message,) = messages(walk(step, {"x": np.full(2, start)}, 10, 1000))
    assert "never moved" in message
    assert (np.diag(factor(step)[0]) > 0.01).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_huge_gain_keeps_the_acceptance_rate_a_probability():
    step = RAM.paper(model=affine("normal", np.eye(2) / 1000, 100.0))
    run = [draw for _, draw in walk(step, START, 50)]
    assert np.diff([draw["lp"] for draw in run]).max() > 1e4
    assert all(0 <= draw["acceptance_rate"] <= 1 for draw in run)
