"""The learned proposal travels inside the result, and a run can be continued from it."""

import copy
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from harness import (
    SEED,
    assert_mean,
    assert_reference,
    factor,
    messages,
    reference_model,
    sample,
    stored,
    walk,
)
from models import affine, hierarchy, hierarchy_posterior, pair, rotated, suboptimality
from scipy import stats

from pymc_ram import AM, ASWAM, RAM, _compat, proposal_cov, resume
from pymc_ram._results import record

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
LABELS = ["x[left]", "x[right]", "y_log__[0]", "y_log__[1]", "y_log__[2]"]


def squared(step):
    return factor(step) @ factor(step).swapaxes(1, 2)


def assert_whole(idata, draws):
    for name, group in _compat.groups_of(idata).items():
        assert group.sizes.get("draw", draws) == draws or name.startswith("prior")
        assert not any(values.isnull().any() for values in group.data_vars.values())


@pytest.fixture(scope="module")
def whole():
    step = RAM(model=pair())
    idata = sample(pair(), step, 20, 200)
    return step, idata, squared(step)[0]


@pytest.fixture(scope="module")
def gibbs():
    with hierarchy() as model:
        steps = [RAM([model["theta"]], groups="subject"), RAM([model["mu"]])]
    return steps, sample(model, steps, 20, 300), squared(steps[0])


def test_the_last_chains_proposal_comes_back_exactly_with_labels(whole):
    _, idata, expected = whole
    cov = proposal_cov(idata)
    assert cov.dims == ("chain", "parameter", "parameter_2")
    assert list(cov["parameter"].values) == list(cov["parameter_2"].values) == LABELS
    np.testing.assert_allclose(cov.sel(chain=1), expected, rtol=1e-13)
    assert not np.allclose(cov.sel(chain=0), expected)


def test_it_comes_from_workers_and_survives_files(whole, tmp_path, zarr_trace):
    step, idata, _ = whole
    idata.to_netcdf(tmp_path / "run.nc")
    xr.DataTree.from_dict(_compat.groups_of(idata)).to_zarr(tmp_path / "run.zarr")
    for other in (
        sample(pair(), step, 20, 200, cores=2),
        sample(pair(), step, 20, 200, trace=zarr_trace),
        az.from_netcdf(tmp_path / "run.nc"),
        xr.open_datatree(tmp_path / "run.zarr", engine="zarr"),
    ):
        xr.testing.assert_equal(proposal_cov(other), proposal_cov(idata))
    assert len(az.summary(idata, group="sample_stats", kind="stats")) > 5


def test_blocks_and_groups(gibbs):
    _, idata, expected = gibbs
    cov = proposal_cov(idata, "theta")
    assert list(cov["subject"].values) == list("abcdef")
    np.testing.assert_allclose(cov.sel(chain=1), expected, rtol=1e-13)
    assert proposal_cov(idata, hierarchy()["mu"]).shape == (2, 1, 1)
    with pytest.raises(ValueError, match="several blocks"):
        proposal_cov(idata)
    with pytest.raises(ValueError, match="No block holds 'tau'"):
        proposal_cov(idata, "tau")


def test_a_draw_costs_order_d_and_a_short_or_thinned_run_says_so():
    model = affine("normal", rotated(np.geomspace(0.1, 10, 100)))
    idata = sample(model, RAM(model=model, steps_per_draw=1, fast_start=False), 200, 50, chains=1)
    assert idata.sample_stats.nbytes / 200 < 8 * 4 * 100
    xr.testing.assert_equal(proposal_cov(idata.isel(draw=slice(None, None, 2))), proposal_cov(idata))
    for draws in (slice(50), slice(None, None, 5)):
        with pytest.raises(ValueError, match="too short or too thinned.* 97 consecutive"):
            proposal_cov(idata.isel(draw=draws))


@pytest.mark.parametrize("d", [10, 13, 17, 21, 30])
def test_a_thinned_run_holds_its_proposal_and_resumes(d):
    model = affine("normal", np.eye(d))
    step = RAM(model=model)
    idata = sample(model, step, 300, 30, chains=1)
    for thinning in (2, 3, 5, 7, 10):
        thinned = idata.isel(draw=slice(None, None, thinning))
        xr.testing.assert_equal(proposal_cov(thinned), proposal_cov(idata))
    longer = resume(thinned, step, 20, model=model, **QUIET)
    assert_whole(longer, 50)
    xr.testing.assert_equal(proposal_cov(longer.isel(draw=slice(30, None))), proposal_cov(idata))


def test_a_foreign_newer_or_altered_run_is_refused(whole):
    groups = _compat.groups_of(whole[1])
    statistics = groups["sample_stats"]
    for message, changed in {
        "no step of pymc_ram": statistics[["lp"]],
        f"format {2 * record.VERSION}.*Upgrade": statistics * 2,
        "altered": statistics.astype("float32"),
    }.items():
        with pytest.raises(ValueError, match=message):
            proposal_cov(_compat.from_groups({**groups, "sample_stats": changed}, {}))


def test_labels_align_a_warm_start_or_refuse_it(whole, gibbs):
    cov = proposal_cov(whole[1]).mean("chain")
    step = RAM(model=pair(), cov=cov.isel(parameter=[4, 2, 0, 1, 3]))
    assert not messages(walk(step, pair().initial_point(), 3))
    np.testing.assert_allclose(squared(step)[0], cov)
    with pytest.raises(ValueError, match=r"labels of `cov`.*\['z'\] to spare.*x\[left\]"):
        RAM(model=pair(), cov=cov.assign_coords(parameter=["z", *LABELS[1:]]))
    with pytest.raises(ValueError, match='mean\\("chain"\\)'):
        RAM(model=pair(), cov=proposal_cov(whole[1]))

    by_subject = proposal_cov(gibbs[1], "theta").mean("chain")
    step = RAM([hierarchy()["theta"]], model=hierarchy(), groups="subject", cov=by_subject[::-1])
    list(walk(step, hierarchy().initial_point(), 1))
    np.testing.assert_allclose(squared(step), by_subject)


@pytest.mark.parametrize(("centre", "tune"), [(0.0, 20), (3.0, 200)])
def test_the_fast_start_keeps_a_warm_start(centre, tune):
    """Curvature cannot recover this kinked shape, and the second start is far from the mode."""
    root = rotated(np.geomspace(1e-3, 10, 5))
    model, found = affine("laplace", root, centre), []
    for cov in (root @ root.T, None):
        step = RAM(model=model, cov=cov)
        runs = ([*walk(step, {"x": np.zeros(5)}, 1, tune, seed)] for seed in range(5))
        found.append(np.median([suboptimality(factor(step)[0], root @ root.T) for _ in runs]))
    assert found[0] < 1.1
    assert tune > 20 or found[1] > 1.5


def test_resume_extends_each_chain_with_its_own_proposal(whole):
    step, idata, _ = whole
    before = copy.deepcopy(idata)
    longer = resume(idata, step, 30, random_seed=SEED, model=pair(), **QUIET)
    assert type(longer) is type(idata)
    for name, group in _compat.groups_of(idata).items():
        xr.testing.assert_identical(group, _compat.groups_of(before)[name])
        xr.testing.assert_equal(
            _compat.groups_of(longer)[name].isel(draw=slice(20), missing_dims="ignore"), group
        )
    assert list(longer.posterior["draw"]) == list(range(50))
    xr.testing.assert_equal(proposal_cov(longer.isel(draw=slice(20, None))), proposal_cov(idata))
    in_workers = resume(idata, step, 30, random_seed=SEED, model=pair(), **{**QUIET, "cores": 2})
    np.testing.assert_array_equal(in_workers.posterior["y"], longer.posterior["y"])
    xr.testing.assert_equal(
        proposal_cov(sample(pair(), step, 20, 200)), proposal_cov(idata)
    )  # nothing lingers


def test_resume_starts_at_the_last_draw_and_never_replays():
    """Steps this short are all accepted, so the increments are the random numbers themselves."""
    step = RAM(model=pair(), cov=1e-12, adapt="never", steps_per_draw=1)
    idata = sample(pair(), step, 20, 0, initvals=[{"y": np.full(3, level)} for level in (0.5, 7.0)])
    for _ in range(2):
        idata = resume(idata, step, 20, random_seed=SEED, model=pair(), **QUIET)
    increments = np.diff(np.log(idata.posterior["y"]), axis=1)
    assert np.abs(increments).max() < 1e-5
    assert len(np.unique(increments.round(14))) >= increments.size - 1


@pytest.mark.parametrize("kind", [RAM, AM, ASWAM])
def test_a_chain_that_always_adapts_keeps_its_counters(kind):
    step = kind.paper(model=pair(), steps_per_draw=7)
    idata = sample(pair(), step, 300, 100, chains=1)
    old, new = (stored(run) for run in (idata, resume(idata, step, 1, model=pair(), **QUIET)))
    assert new.arrays["n"] == old.arrays["n"] + 7 == 1 + 401 * 7
    assert kind is not ASWAM or new.arrays["scale_n"] == old.arrays["scale_n"] + 7
    assert np.linalg.norm(new.S - old.S) < np.linalg.norm(new.S - np.eye(5))  # and not from the start again


def test_a_resumed_run_passes_the_harness_and_keeps_its_log_likelihood(gibbs):
    model = reference_model()
    step = RAM(model=model)
    assert_reference(resume(sample(model, step, 10), step, 3000, random_seed=SEED, model=model, **QUIET))

    idata = copy.deepcopy(gibbs[1])
    with hierarchy.__wrapped__() as model:
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        observed = list(model.observed_RVs)
        steps = [RAM([model["theta"]], groups="subject"), RAM([model["mu"]])]
        with pytest.warns(UserWarning, match="lacks posterior_predictive.y"):
            longer = resume(idata, steps, 2000, random_seed=SEED, **QUIET)
    assert model.observed_RVs == observed  # PyMC 5.28 has just listed y twice, and that is its affair
    assert longer.log_likelihood.sizes["draw"] == 2020
    for g, mean in enumerate(hierarchy_posterior()[0][1:]):
        assert_mean(longer.posterior["theta"][..., g], mean)


@pytest.mark.parametrize(
    ("prior", "ends"),
    [
        (lambda: pm.VonMises("x", np.pi, 1), [3.3, -3.0, 3.0, -3.3]),
        (lambda: pm.Beta("x", 0.05, 0.05), [45.0, 60.0, 36.5, 36.9]),
        (lambda: pm.Beta("x", 0.001, 0.05), [-800.0, -900.0, 0.0, 1e-9]),
        (lambda: pm.Dirichlet("x", [0.001, 0.001]), [200.0, 300.0, -200.0, -300.0]),
    ],
    ids=["wraps", "rounds to one", "rounds to zero", "simplex"],
)
@pytest.mark.slow
def test_each_chain_goes_on_with_its_own_state(prior, ends):
    with pm.Model() as model:
        prior()
        step = RAM(steps_per_draw=1, jumps=False)
    idata = sample(model, step, 5, 100, chains=4)
    rows = idata.sample_stats[step._block.header.name].values
    for chain, end in enumerate(ends):  # as if the chains had ended there, with very short steps
        rows[chain, -1, len(record.PREFIX)] = end
        point = {name: np.full_like(value, end) for name, value in model.initial_point().items()}
        rows[chain, -1, record.COLUMN["lp"]] = step._block.log_density(point)
        rows[chain, :, -5] = 1e-6 * (chain + 1)
    for cores in (1, 2):
        longer = resume(idata, step, 5, model=model, **{**QUIET, "cores": cores})
        xr.testing.assert_equal(proposal_cov(longer.isel(draw=slice(5, None))), proposal_cov(idata))
        gaps = np.array([stored(longer, chain).x.item() for chain in range(4)]) - ends
        np.testing.assert_allclose(np.exp(1j * gaps), 1, atol=1e-3)


def test_a_run_with_a_log_prior_and_prior_draws_stays_whole(gibbs):
    steps, idata = gibbs[0], copy.deepcopy(gibbs[1])
    with hierarchy():
        pm.stats.compute_log_prior(idata, progressbar=False)
        prior = _compat.groups_of(pm.sample_prior_predictive(7))["prior"]
        longer = resume(
            _compat.from_groups({**_compat.groups_of(idata), "prior": prior}, {}), steps, 10, **QUIET
        )
    assert_whole(longer, 30)
    np.testing.assert_allclose(longer.log_prior["mu"], stats.norm.logpdf(longer.posterior["mu"]))
    assert longer.prior.sizes["draw"] == 7


def test_a_relabelled_run_stays_whole_or_is_refused(gibbs):
    steps, idata = gibbs[0], copy.deepcopy(gibbs[1])
    pm.compute_log_likelihood(idata, model=hierarchy(), progressbar=False)

    def resumed(group, change):
        groups = _compat.groups_of(idata)
        changed = _compat.from_groups({**groups, group: change(groups[group])}, {})
        return resume(changed, steps, 10, random_seed=SEED, model=hierarchy(), **QUIET)

    expected = resumed("posterior", lambda same: same).posterior["theta"]
    longer = resumed("posterior", lambda data: data.sortby("subject", ascending=False))
    assert_whole(longer, 30)
    xr.testing.assert_equal(longer.posterior["theta"].sortby("subject"), expected)
    for labels, message in {"ABCDEF": "along 'subject' it has", "fedcba": "in another order"}.items():
        with pytest.raises(ValueError, match=message):
            resumed("posterior", lambda data, labels=labels: data.assign_coords(subject=list(labels)))
    for change in (lambda data: data.isel(draw=slice(5)), lambda data: data.isel(y_dim_0=slice(5))):
        with pytest.warns(UserWarning, match="lacks log_likelihood.y"):
            assert_whole(resumed("log_likelihood", change), 30)


@pytest.mark.slow
@pytest.mark.contract
def test_a_zarr_trace_resumes(gibbs, zarr_trace):
    steps, idata, _ = gibbs
    in_zarr = sample(hierarchy(), steps, 20, 300, trace=zarr_trace)
    first, second = (
        resume(run, steps, 5, random_seed=1, model=hierarchy(), **QUIET) for run in (in_zarr, idata)
    )
    np.testing.assert_array_equal(first.posterior["theta"], second.posterior["theta"])
    np.testing.assert_array_equal(
        first.sample_stats["acceptance_rate"], second.sample_stats["acceptance_rate"]
    )


def test_what_cannot_be_resumed_is_refused(whole, gibbs):
    steps, idata, _ = gibbs
    with hierarchy() as model:
        for error, message, step in [
            (TypeError, "cannot restore Slice", [steps[0], pm.Slice([model["mu"]])]),
            (ValueError, "leaves out mu", steps[0]),
            (ValueError, "another order", steps[::-1]),
            (ValueError, "another model", whole[0]),
            (ValueError, r"drawn by .*, not by .*AM\(\[mu\]\)", [steps[0], AM([model["mu"]])]),
            (ValueError, "in its `groups`", [RAM([model["theta"]]), steps[1]]),
        ]:
            with pytest.raises(error, match=message):
                resume(idata, step)
    with pm.Model(coords=pair().coords):
        pm.LogNormal("y", pm.Normal("x", 1.5, 1.0, dims="side")[0], 1.0, shape=3)
        with pytest.raises(ValueError, match="model or its data have changed"):
            resume(whole[1], RAM())


@pytest.fixture(scope="module")
def against_the_models_order():
    with pm.Model() as model:
        low, high = pm.Normal("low", -50), pm.Normal("high", 50)
        steps = [RAM([high]), RAM([low])]
    return model, steps, sample(model, steps, 20, 100)


def test_steps_in_any_order_resume_their_own_variables(against_the_models_order):
    model, steps, idata = against_the_models_order
    posterior = resume(idata, steps, 20, model=model, **QUIET).posterior
    assert posterior["low"].max() < -40 < 40 < posterior["high"].min()


def test_resume_takes_the_options_of_pm_sample(against_the_models_order):
    def callback(trace, draw):
        seen.append((draw.chain, draw.draw_idx, len(trace), draw.point["low"]))
        if len(seen) == 11:
            raise KeyboardInterrupt

    (model, steps, idata), seen = against_the_models_order, []
    longer = resume(idata, steps, 20, model=model, callback=callback, **QUIET)
    assert longer.posterior.sizes["draw"] == 25
    for chain, draw, length, value in seen[:10]:
        assert (length, value) == (draw + 1, longer.posterior["low"][chain, 20 + draw])
    with pytest.warns(UserWarning, match="lacks posterior.high"):
        assert list(resume(idata, steps, 5, model=model, var_names=["low"], **QUIET).posterior) == ["low"]
    with pytest.raises(ValueError, match="corse"):
        resume(idata, steps, model=model, corse=2)


FIXTURE = Path(__file__).parent / "data" / "format-1.nc"


def test_a_run_stored_in_format_1_opens_whole():
    """The file holds 12 draws by the steps of the next test, and the steps' own S S^T. Never remake it."""
    idata = az.from_netcdf(FIXTURE)
    for name in "xy":
        np.testing.assert_allclose(
            proposal_cov(idata, name)[-1], idata.constant_data[f"cov_{name}"], rtol=1e-13
        )
    assert list(proposal_cov(idata, "x")["side"].values) == ["left", "right"]
    assert list(proposal_cov(idata, "y")["parameter"].values) == LABELS[2:]


@pytest.mark.long
def test_a_new_process_resumes_from_that_file(tmp_path):
    script = f"""
import arviz as az
from models import pair
from pymc_ram import ASWAM
from pymc_ram import RAM
from pymc_ram import resume
with pair() as model:
    steps = [ASWAM([model["x"]], groups="side"), RAM([model["y"]], jumps=True)]
    longer = resume(az.from_netcdf({str(FIXTURE)!r}), steps, 2500, cores=1, random_seed={SEED})
longer.to_netcdf({str(tmp_path / "longer.nc")!r})
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parent)
    longer = az.from_netcdf(tmp_path / "longer.nc")
    assert longer.posterior.sizes["draw"] == 2512
    assert_mean(np.log(longer.posterior["y"][..., 0]), 1.0)
    xr.testing.assert_equal(proposal_cov(longer, "y"), proposal_cov(az.from_netcdf(FIXTURE), "y"))


def test_a_callback_may_change_the_data_of_every_resumed_chain():
    def change(trace, draw):
        if (draw.chain, draw.draw_idx) == (0, 10):
            pm.set_data({"data": np.tile([-1.0, 2.0], 10)}, model=model)

    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x"), 1, observed=pm.Data("data", np.zeros(20)))
        idata = sample(model, step := RAM(), 50, 200)
        x = resume(idata, step, 500, callback=change, random_seed=SEED, **QUIET).posterior["x"].values
    assert_mean(x[:, 100:], 0.5)
    assert_mean((x[:, 100:] - 0.5) ** 2, 1 / 20)


def test_resume_starts_as_many_workers_as_pm_sample_would(against_the_models_order, monkeypatch):
    """PyMC takes half of the processors for hardware threads."""
    monkeypatch.setattr("multiprocessing.cpu_count", lambda: 3)
    monkeypatch.setattr("pymc_ram._process.workers.Worker", None)
    model, steps, idata = against_the_models_order
    options = {name: value for name, value in QUIET.items() if name != "cores"}
    assert resume(idata, steps, 5, model=model, **options).posterior.sizes["draw"] == 25
