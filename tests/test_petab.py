"""The example that reads PEtab problems, and its tutorial, on a reaction A <-> B that has a closed form."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import assert_follows, code_of
from scipy import stats

petab = pytest.importorskip("petab.v1")
pytest.importorskip("roadrunner")

import libsbml  # noqa: E402
from petab_model import Simulator, build  # noqa: E402

TUTORIAL = Path(__file__).parent.parent / "docs" / "tutorials" / "sbml.md"
TIMES = np.array([0.5, 1.0, 2.0, 4.0])
FORWARD, BACK, TOTAL, GAIN = 0.8, 0.2, 3.0, 2.0


def level_of_b(time, forward=FORWARD, total=TOTAL, first=0.0):
    last = total * forward / (forward + BACK)
    return last + (first - last) * np.exp(-(forward + BACK) * time)


def reaction():
    """Its compartment has a volume of 2, so that amounts and concentrations differ."""
    model = (document := libsbml.SBMLDocument(3, 1)).createModel()
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(2.0), cell.setConstant(True)
    for name, value in {"forward": 1.0, "back": 1.0, "total": 1.0, "drug": 1.0, "rate": 9.0}.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(True)
    for name, sign in (("A", "-"), ("B", "")):
        species, rule = model.createSpecies(), model.createRateRule()
        species.setId(name), species.setCompartment("cell"), species.setInitialConcentration(0.0)
        (
            species.setHasOnlySubstanceUnits(False),
            species.setBoundaryCondition(False),
            species.setConstant(False),
        )
        rule.setVariable(name), rule.setMath(libsbml.parseL3Formula(f"{sign}(drug * rate * A - back * B)"))
    for name, value in {"A": "total", "rate": "forward"}.items():
        start = model.createInitialAssignment()
        start.setSymbol(name), start.setMath(libsbml.parseL3Formula(value))
    return libsbml.writeSBMLToString(document)


def written(folder, measurements, free=("forward", "total", "gain", "noise"), **observable):
    nominal = {"forward": FORWARD, "back": BACK, "total": TOTAL, "gain": GAIN, "noise": 0.1}
    tables = {
        "parameters": {
            "parameterId": nominal.keys(), "parameterScale": "log10", "lowerBound": 1e-3, "upperBound": 1e3,
            "nominalValue": nominal.values(), "estimate": [int(name in free) for name in nominal],
        },
        "conditions": {
            "conditionId": ["plain", "dosed", "spiked", "slow"], "drug": [1, 5, 1, 1e-8],
            "B": ["", "", 1, ""], "cell": [2, 2, 5, 2],
        },
        "observables": {
            "observableId": ["signal"], "observableFormula": "observableParameter1_signal * B",
            "noiseFormula": "noiseParameter1_signal", **observable,
        },
        "measurements": {
            "observableId": "signal", "simulationConditionId": "plain", "observableParameters": "gain",
            "noiseParameters": "noise", **measurements,
        },
    }  # fmt: skip
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    (folder / "model.xml").write_text(reaction())
    files = "model.xml", "conditions.tsv", "measurements.tsv", "parameters.tsv", "observables.tsv"
    petab.yaml.create_problem_yaml(*files, path := folder / f"{folder.name}.yaml", relative_paths=False)
    return path


def test_the_simulator_follows_the_conditions(tmp_path):
    rows = [
        ("", "plain", 2.0, "gain", GAIN * level_of_b(2.0, 0.4, 7.0)),
        ("", "plain", 0.5, "10", 10 * level_of_b(0.5, 0.4, 7.0)),
        ("", "dosed", 1.0, "1", level_of_b(1.0, 2.0, 7.0)),
        ("", "dosed", np.inf, "1", level_of_b(np.inf, 2.0, 7.0)),
        ("", "slow", np.inf, "1e8", 1e8 * level_of_b(np.inf, 0.4e-8, 7.0)),
        ("", "spiked", 0.0, "1", 1.0),
        ("", "spiked", 1.0, "1", level_of_b(1.0, 0.4, 8.0, first=1.0)),
        ("dosed", "plain", 1.0, "1", level_of_b(1.0, 0.4, 7.0, first=level_of_b(np.inf, 2.0, 7.0))),
    ]
    names = (
        "preequilibrationConditionId",
        "simulationConditionId",
        "time",
        "observableParameters",
        "measurement",
    )
    measurements = dict(zip(names, zip(*rows, strict=True), strict=True))
    simulator = Simulator(petab.Problem.from_yaml(written(tmp_path, measurements)))
    assert simulator.inputs == ["forward", "total", "gain"]
    simulator(np.zeros(3))
    np.testing.assert_allclose(simulator(np.log10([0.4, 7.0, GAIN])), measurements["measurement"], rtol=1e-4)


def test_a_compartment_that_changes_after_preequilibration_is_refused(tmp_path):
    path = written(tmp_path, {"time": TIMES, "measurement": 1.0, "preequilibrationConditionId": "spiked"})
    with pytest.raises(NotImplementedError, match="cell"):
        build(petab.Problem.from_yaml(path))


def test_the_likelihood_has_the_tables_noise(tmp_path):
    measured = {"time": TIMES, "measurement": [1.0, 3.0, 5.0, 4.0], "noiseParameters": ["noise", 0.5] * 2}
    path = written(tmp_path, measured, observableTransformation="log10", noiseDistribution="laplace")
    model = build(petab.Problem.from_yaml(path))
    law = stats.laplace(np.log10(GAIN * level_of_b(TIMES)), [0.1, 0.5] * 2)
    found = model.compile_logp(model.observed_RVs)(model.initial_point())
    assert found == pytest.approx(law.logpdf(np.log10(measured["measurement"])).sum(), rel=1e-6)


@pytest.mark.slow
def test_the_tutorial_on_a_problem_with_a_known_posterior(tmp_path, monkeypatch):
    """The logarithm of the signal is linear in that of the gain, whose prior is flat."""
    monkeypatch.chdir(tmp_path)
    measured = {"time": TIMES, "measurement": GAIN * level_of_b(TIMES)}
    written(tmp_path / "Elowitz_Nature2000", measured, ["gain"], observableTransformation="log10")
    exec(compile(code_of(TUTORIAL), str(TUTORIAL), "exec"), names := {})
    assert_follows(names["idata"].posterior["theta"][..., 0], stats.norm(np.log10(GAIN), 0.05), 400)
    assert (names["bottom"], names["top"]) == pytest.approx(np.log10([[GAIN / 10], [GAIN * 10]]))
    assert Path("repressilator.png").exists()
