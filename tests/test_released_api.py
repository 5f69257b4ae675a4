"""What released programs and saved runs rely on. Add to this file; never change what it already asks."""

import inspect
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from harness import SEED, assert_follows, sample
from models import pair
from pymc.step_methods.arraystep import ArrayStepShared
from released_runs import FIRST_RUNS, RUNS
from scipy import stats

import pymc_ram
from pymc_ram import AM, ASM, ASWAM, RAM, TemperedRAM, proposal_cov, resume, targets

PYMC = "model initial_point compile_kwargs rng blocked"
SHARED = f"steps_per_draw proposal df cov fast_start gamma {PYMC}"
SIGNATURES = {  # the arguments that may be given by position, then those by keyword
    "RAM": (
        "vars",
        f"{SHARED} target_accept adapt eigenvalue_bounds groups jumps emulate interweave take_turns",
    ),
    "ASM": ("vars", f"{SHARED} target_accept adapt eigenvalue_bounds groups jumps interweave take_turns"),
    "AM": ("vars", f"{SHARED} adapt eigenvalue_bounds groups"),
    "ASWAM": ("vars", "gamma scale_gamma"),
    "TemperedRAM": ("vars", f"{SHARED} target_accept levels"),
    "proposal_cov": ("idata var", ""),
    "resume": ("idata step draws", "random_seed model batch executor max_calls"),
    "plot_adaptation": ("idata", "ax figsize"),
    "plot_proposal": ("idata var_names", "ax figsize"),
    "sample_on": ("executor make_step", "draws tune chains initvals random_seed model progressbar"),
    "black_box": ("shape", "catch cache timeout isolate random"),
    "sample_until": (
        "make_step",
        "ess rhat max_draws max_time executor tune chains cores initvals random_seed model progressbar "
        "batch max_calls exact",
    ),
    "evidence": ("idata", "model random_seed batch executor progressbar max_calls"),
    "auto_blocks": ("vars", "model"),
    "plot_emulator": ("idata", "ax figsize"),
    "targets.student": ("mu cov df", ""),
    "targets.gaussian": ("cov", ""),
    "targets.mixture": ("d", ""),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_names_and_arguments(name):
    positional, keywords = (names.split() for names in SIGNATURES[name])
    assert name.partition(".")[0] in pymc_ram.__all__
    found = eval(name, vars(pymc_ram))
    given = inspect.signature(found.__init__ if inspect.isclass(found) else found).parameters.values()
    parameters = [each.name for each in given if each.name != "self" and each.kind != each.VAR_KEYWORD]
    assert parameters[: len(positional)] == positional
    assert set(keywords) == set(parameters[len(positional) :])


def test_every_public_name_is_listed():
    assert set(SIGNATURES) == {*pymc_ram.__all__, *(f"targets.{name}" for name in targets.__all__)} - {
        "targets"
    }


ALWAYS = {"acceptance_rate": "f", "n_evals": "i", "n_invalid": "i", "proposal_scale": "f", "lp": "f"}
OF_JUMPS = {"jump_share": "f", "jump_acceptance_rate": "f"}
OF_LADDER = {"swap_rate": "f", "swap_rate_min": "f", "round_trips": "i", "n_levels": "i", "beta_min": "f"}
WALK = {"adapt": "tune", "eigenvalue_bounds": (1e-6, 1e6), "groups": None}


@pytest.mark.parametrize(
    ("make", "own", "statistics", "state"),
    [
        (RAM, {**WALK, "target_accept": 0.3, "jumps": True}, OF_JUMPS, "a485fe6f"),
        (RAM.paper, {"jumps": False}, {}, "a485fe6f"),
        (AM, WALK, {}, "961a446b"),
        (AM.paper, {}, {}, "961a446b"),
        (ASM, {**WALK, "target_accept": 0.3, "jumps": True}, OF_JUMPS, "c35e6ab7"),
        (ASM.paper, {}, {}, "c35e6ab7"),
        (ASWAM, {**WALK, "target_accept": 0.3, "jumps": True, "scale_gamma": 0.7}, OF_JUMPS, "fe50ba35"),
        (ASWAM.paper, {}, {}, "fe50ba35"),
        (TemperedRAM, {"levels": 3, "target_accept": 0.3}, OF_LADDER, "2f523ba1"),
    ],
)
def test_a_step_with_every_argument(make, own, statistics, state):
    model = pair()
    step = make(
        [model["x"], model["y"]], steps_per_draw=30, proposal="student", df=5.0, cov=np.full(5, 0.5),
        fast_start=True, gamma=0.9, model=model, initial_point=model.initial_point(), compile_kwargs={},
        rng=1, blocked=True, **own,
    )  # fmt: skip
    assert isinstance(step, ArrayStepShared)
    idata = sample(model, step, 1500, 500)
    assert_follows(idata.posterior["x"][..., 1], stats.norm(1))
    kinds = {name: values.dtype.kind for name, values in idata.sample_stats.data_vars.items()}
    assert kinds.items() >= {**ALWAYS, **statistics, f"ram_state_{state}": "f"}.items()
    assert proposal_cov(idata).dims == ("chain", "parameter", "parameter_2")


def test_the_functions_with_every_argument():
    with ThreadPoolExecutor(1) as executor:
        idata = pymc_ram.sample_on(
            executor, make_step=RAM, draws=20, tune=100, chains=2, random_seed=SEED, model=pair(),
            progressbar=False,
        )  # fmt: skip
    longer = resume(idata=idata, step=RAM(model=pair()), draws=5, random_seed=SEED, model=pair(), cores=1)
    assert dict(longer.posterior["x"].sizes) == {"chain": 2, "draw": 25, "side": 2}
    assert proposal_cov(idata=longer, var="y").shape == (2, 5, 5)
    axes = plt.subplots(1, 2)[1]
    assert pymc_ram.plot_adaptation(idata=longer, ax=axes, figsize=None)[0, 0] is axes[0]
    assert pymc_ram.plot_proposal(idata=longer, var_names=["y"], ax=None, figsize=(4, 4)).shape == (2, 2)
    plt.close("all")
    for model in (
        targets.student(mu=[1, 2], cov=np.eye(2), df=3),
        targets.gaussian(cov=np.eye(2)),
        targets.mixture(d=2),
    ):
        assert isinstance(model, pm.Model)
        assert model.initial_point()["x"].shape == (2,)


@pytest.mark.slow
def test_a_program_that_passes_every_argument_of_every_name():
    called = set()

    def call(name, **given):
        assert set(given) == set(" ".join(SIGNATURES[name]).split())
        called.add(name)
        return eval(name, vars(pymc_ram))(**given)

    solve = call(
        "black_box", shape=2, catch=ValueError, cache=None, timeout=None, isolate=False, random=False
    )
    with pm.Model() as model:
        pm.Normal("y", solve(np.sinh)(pm.Normal("x", shape=2)), observed=[0.5, 1.0])
    common = {
        "vars": None, "steps_per_draw": "auto", "proposal": "normal", "df": 1.0, "cov": 0.5, "gamma": 0.8,
        "fast_start": True, "model": model, "initial_point": {}, "compile_kwargs": {}, "rng": 1,
        "blocked": True,
    }  # fmt: skip
    scan = dict(**common, **WALK, target_accept=0.3, jumps=True, interweave=None, take_turns=False)
    with model:
        steps = [
            call("AM", **common, **WALK),
            call("ASM", **scan),
            call("ASWAM", vars=None, gamma=0.9, scale_gamma=0.7),
            call("TemperedRAM", **common, target_accept=0.3, levels=2),
            *call("auto_blocks", vars=None, model=model),
        ]
    assert all(isinstance(each, ArrayStepShared) for each in steps)

    step, run = (
        call("RAM", **scan, emulate=True),
        {"random_seed": SEED, "model": model, "batch": 1, "executor": None},
    )
    chains = {
        "make_step": lambda: step,
        "tune": 300,
        "chains": 2,
        "initvals": {"x": [0.1, 0.2]},
        "progressbar": False,
    }
    idata = call(
        "sample_until", **chains, **run, ess=300, rhat=1.05, max_draws=2000, max_time=3600, cores=1,
        max_calls=10_000, exact=True,
    )  # fmt: skip
    assert idata.attrs["stop_reason"] == "converged"
    longer = call("resume", idata=idata, step=step, draws=10, **run, max_calls=1000)
    assert longer.posterior.sizes["draw"] == idata.posterior.sizes["draw"] + 10
    with ThreadPoolExecutor(1) as executor:
        few = call("sample_on", executor=executor, draws=5, **chains, random_seed=SEED, model=model)
    assert few.posterior["x"].shape == (2, 5, 2)

    found, grid = (
        call("evidence", idata=idata, **run, progressbar=False, max_calls=400),
        np.linspace(-6, 6, 1201),
    )
    each = stats.norm.pdf([[0.5], [1.0]], np.sinh(grid)) @ stats.norm.pdf(grid) * 0.01
    assert abs(found.log - np.log(each).sum()) < 5 * found.error
    assert call("proposal_cov", idata=idata, var="x").shape == (2, 2, 2)
    for name, own in (
        ("plot_adaptation", {}),
        ("plot_proposal", {"var_names": ["x"]}),
        ("plot_emulator", {}),
    ):
        assert np.ravel(call(name, idata=idata, ax=None, figsize=(4, 4), **own))[0].has_data()
    plt.close("all")
    call("targets.student", mu=[1, 2], cov=np.eye(2), df=3)
    call("targets.gaussian", cov=np.eye(2))
    call("targets.mixture", d=2)
    assert called == set(SIGNATURES)


QUICK = [
    (1, "pieces"),
    (1, "blocks"),
    (3, "solver"),
    (4, "ladder"),
    (5, "curve"),
    (8, "solver"),
    (9, "network"),
]
SAVED = [
    *((1, name) for name in FIRST_RUNS),
    *((2, name) for name in ("curve", "blocks", "solver")),
    (3, "solver"),
    (4, "ladder"),
    *((5, name) for name in ("woven", "blocks", "curve", "solver", "ladder")),
    (6, "solver"),
    (7, "modes"),
    *((5, name) for name in ("subjects", "truncated")),
    *((8, name) for name in ("subjects", "peaks", "solver")),
    *((9, name) for name in ("solver", "network", "subjects", "curve", "ladder", "modes", "peaks")),
]


@pytest.mark.parametrize(
    ("version", "name"),
    [run if run in QUICK else pytest.param(*run, marks=pytest.mark.slow) for run in SAVED],
)
def test_a_saved_run_opens_and_resumes(version, name):
    """Releases wrote these files, with each block's `proposal_cov` beside them. Never remake one."""
    idata = az.from_netcdf(Path(__file__).parent / "data" / f"format-{version}-{name}.nc")
    with pm.Model(coords={"subject": list("abc")}):
        steps, variable, truth = RUNS[name]()
        for step in steps:
            block = step.vars[0].name
            # The product of the stored factors rounds differently on another processor.
            np.testing.assert_allclose(proposal_cov(idata, block), idata.constant_data[f"cov_{block}"], 1e-10)
        if truth is None:
            with pytest.raises(TypeError, match="only the cold replica"):
                resume(idata, steps)
            return
        more = 2000 if name == "simulator" else 1000
        longer = resume(idata, steps, more, random_seed=SEED, cores=1, progressbar=False)
    for group in ("posterior", "sample_stats"):
        for key, old in idata[group].data_vars.items():
            xr.testing.assert_equal(longer[group][key].isel(draw=slice(old.sizes["draw"])), old)
            assert longer[group][key].sizes["draw"] == old.sizes["draw"] + more
    draws = longer.posterior[variable].values
    assert_follows(draws.reshape(*draws.shape[:2], -1)[..., 0], truth, 650 if name == "curve" else 200)
    if (name in ("solver", "network") and version > 2) or (name == "subjects" and version > 7):
        assert longer.sample_stats["emulator_share"][:, -more:].mean() > 0.5
    if name != "always":
        np.testing.assert_array_equal(proposal_cov(longer, variable), proposal_cov(idata, variable))


@pytest.mark.parametrize(("version", "name"), [(8, "solver"), (9, "solver"), (9, "network")])
@pytest.mark.slow
def test_a_saved_run_serves_a_refit(version, name, caplog):
    earlier = Path(__file__).parent / "data" / f"format-{version}-{name}.nc"
    with pm.Model() as model, caplog.at_level("INFO", "pymc"):
        _, variable, truth = RUNS[name]()
        idata = sample(model, RAM(emulate=earlier), 1000, 100, chains=1)
    assert "cannot be used" not in caplog.text
    assert idata.sample_stats["training_calls"][0, -1] < 100
    assert_follows(idata.posterior[variable].values[..., 0], truth, 400)
