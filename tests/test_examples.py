"""The examples, and the Python in the docs and the docstrings, run, and get the right answers."""

import doctest
import logging
import re
import runpy
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pharmacokinetics
import pymc as pm
import pytest
import reproduce_paper
from harness import assert_mean, code_of, ess, sample, slow_but_the_first
from paper import experiments
from scipy.optimize import least_squares

import pymc_ram
from pymc_ram import RAM, auto_blocks, targets

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    *sorted(page for page in ROOT.glob("docs/**/*.md") if "_build" not in page.parts),
]
PREDICTION = ROOT / "docs" / "how-to" / "prediction.md"
LONG_PAGE = pytest.param(ROOT / "docs" / "tutorials" / "pharmacokinetics.md", marks=pytest.mark.long)
TESTED_APART = (
    PREDICTION,
    *LONG_PAGE.values,
    ROOT / "docs" / "how-to" / "cluster.md",
    ROOT / "docs" / "how-to" / "recipes.md",
    ROOT / "docs" / "tutorials" / "sbml.md",
)
PAGES_WITH_CODE = [page for page in PAGES if code_of(page) and page not in TESTED_APART]
PUBLIC = {
    **{name: getattr(pymc_ram, name) for name in pymc_ram.__all__},
    **{f"targets.{name}": getattr(targets, name) for name in targets.__all__},
    "RAM.paper": RAM.paper,
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def two_chains(monkeypatch):
    """Halve the time of a script that asks for four chains."""
    whole = pm.sample
    monkeypatch.setattr(
        pm, "sample", lambda *args, **options: whole(*args, **{**options, "chains": 2, "cores": 1})
    )


def run(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.parametrize(
    "page", [*slow_but_the_first(PAGES_WITH_CODE), LONG_PAGE], ids=lambda page: page.name
)
def test_the_python_in_a_page(page):
    code, names = code_of(page), {"__name__": "__main__"}
    if "examples/data" in code:
        shutil.copytree(ROOT / "examples" / "data", "examples/data")
    exec(compile(code, str(page), "exec"), names)
    if "log_factor" in names:  # as the page says
        assert abs(np.exp(names["log_factor"]) - 37) < 2
    if "covered" in names:
        assert 0.85 < names["covered"] < 0.99
        assert abs(names["log_weight_factor"] - 0.15) < 0.25
        assert names["idata"].attrs["calls"] < 12 * 4000
    for draws in names["idata"].posterior.data_vars.values() if "idata" in code else ():
        assert ess(draws.values.reshape(*draws.shape[:2], -1)[..., 0]) > 100


@pytest.mark.slow
def test_the_forecast_is_that_of_the_new_forcing():
    exec(compile(code_of(PREDICTION), str(PREDICTION), "exec"), names := {})
    draws, reservoir = names["thinned"].posterior.isel(chain=1), names["reservoir"]
    expected = [
        reservoir(*each, names["storm"])
        for each in zip(draws["rate"].values, draws["gain"].values, strict=True)
    ]
    np.testing.assert_allclose(names["forecast"]["future_flow"][1], expected, rtol=1e-10)
    assert np.shape(expected) == (100, 45)
    truth, readings = reservoir(0.3, 0.8, names["storm"]), names["forecast"]["future_gauged"]
    low, high = readings.quantile([0.01, 0.99], ["chain", "draw"]).values
    assert ((low < truth) & (truth < high)).all()


class ShownOutputs(doctest.OutputChecker):
    """An example need not show what it prints, such as a progress bar."""

    def check_output(self, want, got, optionflags):
        return not want or super().check_output(want, got, optionflags)


@pytest.mark.parametrize("name", slow_but_the_first(["pymc_ram", *PUBLIC]))
def test_the_example_in_a_docstring(name):
    test = doctest.DocTestParser().get_doctest(PUBLIC.get(name, pymc_ram).__doc__, {}, name, None, None)
    report = []
    failed, attempted = doctest.DocTestRunner(ShownOutputs(), verbose=False).run(test, out=report.append)
    assert attempted
    assert not failed, "".join(report)


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: pymc_ram\.(\S+)", (ROOT / "docs" / "reference" / "api.md").read_text("utf-8"))
    assert {*listed, "targets"} == set(PUBLIC)


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_quickstart():
    names = run("quickstart.py")
    assert np.abs(names["median"] - names["IN_BED"]).mean() < 0.35 * names["IN_BED"].mean()
    assert ess(names["idata"].posterior["R0"]) >= 1000
    assert 1000 < names["calls"] < 4000
    assert Path("output/influenza.png").exists()


@pytest.mark.long
def test_pharmacokinetics_agrees_with_least_squares_on_the_closed_form():
    def misfit(theta, rows):
        (absorption, elimination, clearance), hours = np.exp(theta), rows["hour"]
        shape = (np.exp(-elimination * hours) - np.exp(-absorption * hours)) / (absorption - elimination)
        return rows["dose"] * absorption * elimination / clearance * shape - rows["concentration"]

    by_subject = pharmacokinetics.DATA.groupby("subject")
    fits = np.array([least_squares(misfit, [0.5, -2.5, -3], args=(rows,)).x for _, rows in by_subject])
    with pharmacokinetics.build() as model:
        steps = auto_blocks()
    assert [step._block.layout.groups for step in steps] == ["subject", None, None, None]
    mu = sample(model, steps, 50, 100, chains=1).posterior["mu"].values[0]
    assert (np.abs(mu.mean(axis=0) - fits.mean(axis=0)) < 2 * mu.std(axis=0)).all()
    assert (mu.std(axis=0) < 2 * fits.std(axis=0) / len(fits) ** 0.5).all()


@pytest.mark.usefixtures("two_chains")
@pytest.mark.slow
def test_ridge():
    walk, default = (ess(idata.posterior["x"]) for idata in run("ridge.py")["runs"].values())
    assert default > max(1000, 5 * walk)


@pytest.mark.slow
def test_save_and_resume():
    posterior = run("save_and_resume.py")["idata"].posterior
    assert posterior.sizes["draw"] == 1500
    assert abs(posterior["threshold"].mean() - 4) < 4 * posterior["threshold"].std() < 1


@pytest.mark.usefixtures("two_chains")
@pytest.mark.slow
def test_several_modes():
    names = run("several_modes.py")
    truth = names["exact"][names["grid"] < 3].sum() / names["exact"].sum()
    for idata in names["runs"].values():
        assert_mean(idata.posterior["frequency"] < 3, truth)


@pytest.mark.long
def test_the_papers_experiments_run_and_resume(capsys, caplog, monkeypatch):
    monkeypatch.setattr(reproduce_paper, "ProcessPoolExecutor", lambda count, _: ThreadPoolExecutor(count))
    caplog.set_level(logging.INFO, "pymc")  # it is put back afterwards, and the tasks change it
    every = experiments.tasks
    keep = {("RAM", 2, 1.0), ("RAM", 10, 1.0)}
    monkeypatch.setattr(experiments, "tasks", lambda *given: [t for t in every(*given) if t[1:4] in keep])
    arguments = ["--dimensions", "2", "--iterations", "20000", "--replications", "5", "--workers", "1"]
    reproduce_paper.main(arguments)
    reproduce_paper.main(arguments)
    assert "4 of 4 tasks are already done" in capsys.readouterr().out

    results = experiments.collect(
        [t for part in experiments.PARTS for t in experiments.tasks(part, [2], 5, 20000)],
        Path("output/paper/runs"),
    )
    error = np.sqrt(np.mean(results["gaussian"]["RAM", 2, 1.0]["error"] ** 2))
    assert 0.4 < error / (0.21 * 5) < 2  # the paper's figure, for chains 25 times as long
    b = np.median(results["suboptimality"]["RAM", 10, 1.0]["b"], axis=0)
    assert 1 <= b[-1] < b[0]
    assert Path("output/paper/cauchy.png").exists()
