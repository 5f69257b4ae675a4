"""The plots show what the run holds."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from harness import sample
from models import hierarchy, pair

from pymc_ram import RAM, plot_adaptation, plot_proposal, proposal_cov


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def idata():
    return sample(pair(), RAM(model=pair(), target_accept=0.3), 50, 100, discard_tuned_samples=False)


def test_adaptation_runs_through_the_warm_up(idata):
    ((left, right),) = plot_adaptation(idata)
    scales = [idata[group]["proposal_scale"][1] for group in ("warmup_sample_stats", "sample_stats")]
    np.testing.assert_array_equal(right.lines[1].get_data(), [np.arange(-100, 50), np.concatenate(scales)])
    assert left.lines[-1].get_ydata()[0] == pytest.approx(0.3)


def test_an_ellipse_is_the_proposals_contour_over_the_unconstrained_draws(idata):
    ax = plt.gca()
    assert plot_proposal(idata, ["x[left]", "y_log__[2]"], ax=ax)[0, 0] is ax
    draws = np.c_[idata.posterior["x"][1, :, 0], np.log(idata.posterior["y"][1, :, 2])]
    np.testing.assert_allclose(ax.collections[1].get_offsets(), draws)
    offsets = ax.lines[1].get_xydata() - np.median(draws, axis=0)
    cov = proposal_cov(idata).values[1][np.ix_([0, 4], [0, 4])]
    np.testing.assert_allclose((offsets @ np.linalg.inv(cov) * offsets).sum(axis=1), 4)


def test_a_dashed_line_follows_the_learned_curve():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") ** 2, 0.1)
    ((ax,),) = plot_proposal(sample(model, RAM(model=model), 50, chains=1))
    x, y = ax.lines[1].get_data()
    np.testing.assert_allclose(np.hypot(x, (y - x**2) / 0.1), 2, atol=1)  # an ellipse would be off by tens
    assert np.ptp(x) > 3


def test_choosing_variables(idata):
    assert plot_proposal(idata).shape == (4, 4)
    assert plot_proposal(idata, "y").shape == (2, 2)
    with pytest.raises(ValueError, match="'z'"):
        plot_proposal(idata, "z")


def test_blocks_and_groups():
    with hierarchy() as model:
        idata = sample(model, [RAM([model["theta"]], groups="subject"), RAM([model["mu"]])], 30, 50)
    assert sorted(row[0].get_title() for row in plot_adaptation(idata)) == ["mu", "theta"]
    assert plot_proposal(idata, "mu")[0, 0].get_xlabel() == "mu"
    with pytest.warns(UserWarning, match="6 of 7"):
        assert "(subject a)" in "".join(ax.get_xlabel() for ax in plot_proposal(idata)[-1])
