"""A PEtab problem (format 1) as a PyMC model, with libroadrunner as its solver.

    pip install petab libroadrunner
    python examples/petab_model.py PROBLEM.yaml

It covers time courses and steady states under any number of conditions, with preequilibration. The noise is
normal or Laplace, and its size is a number or a parameter. The priors are uniform on each parameter's scale.
"""

import re
import sys
import threading
from functools import cache

import arviz as az
import libsbml
import numpy as np
import petab.v1 as petab
import pymc as pm
import pytensor.tensor as pt
import roadrunner
import sympy

from pymc_ram import black_box, sample_until

SCALES = {"lin": np.asarray, "log": np.log, "log10": np.log10}
LONG = 10.0 ** np.arange(4, 13)  # times at which it is checked for a steady state


def column(table, name, default):
    """PEtab lets an optional column be missing, or have empty cells."""
    return table.reindex(columns=[name])[name].astype(object).fillna(default).replace("", default)


def formulas(problem, kind):
    """Those of each measurement's "observable" or "noise", with the placeholders filled in."""

    @cache
    def filled(observable, given):
        expression = petab.math.sympify_petab(problem.observable_df.loc[observable, f"{kind}Formula"])
        values = enumerate(petab.split_parameter_replacement_list(given), 1)
        placeholders = {f"{kind}Parameter{i}_{observable}": value for i, value in values}
        return expression.subs(
            {s: petab.math.sympify_petab(placeholders.get(s.name, s.name)) for s in expression.free_symbols}
        )

    rows = problem.measurement_df
    return list(map(filled, rows.observableId, column(rows, f"{kind}Parameters", "")))


@cache
def compiled(sbml, selections, thread):
    """A simulator has a state, so each thread has its own."""
    runner = roadrunner.RoadRunner(sbml)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-8, 1e-12
    runner.timeCourseSelections = list(selections)
    return runner


def beginning_with(problem, cells):
    """The model's SBML, with a condition's cells as initial assignments, and every name of the tables."""
    model = (document := problem.sbml_model.getSBMLDocument().clone()).getModel()
    for name in (*problem.parameter_df.index, *problem.condition_df.columns.difference(["conditionName"])):
        if not problem.model.has_entity_with_id(name):
            parameter = model.createParameter()
            parameter.setId(name), parameter.setConstant(True), parameter.setValue(0.0)
    for name, cell in cells.items():
        model.removeInitialAssignment(name)
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name), assignment.setMath(libsbml.parseL3Formula(str(cell)))
    return libsbml.writeSBMLToString(document)


def steady_state(runner, now):
    """Go on until nothing changes, and return the selections."""
    names = [*runner.model.getFloatingSpeciesIds(), *runner.getRateRuleIds()]
    for end in now + LONG:
        before = [runner[name] for name in names]
        last, now = runner.simulate(now, end, 2)[-1], end
        if np.allclose([runner[name] for name in names], before, rtol=1e-7, atol=1e-12):
            return last
    raise RuntimeError("The model has no steady state.")


class Simulator:
    """From the values of the parameters in `inputs`, on their scales, to each measurement's prediction."""

    def __init__(self, problem):
        table, rows, model = problem.parameter_df, problem.measurement_df, problem.sbml_model
        self.nominal, self.times = dict(table.nominalValue), rows.time.to_numpy(float)
        self.amounts = {  # a species' name means its concentration, unless it has only an amount
            s.getId(): s.getId() if s.getHasOnlySubstanceUnits() else f"[{s.getId()}]"
            for s in model.getListOfSpecies()
        }
        conditions, self.experiments = problem.condition_df.drop(columns="conditionName", errors="ignore"), []
        keys = [column(rows, "preequilibrationConditionId", ""), rows.simulationConditionId]
        for (before, condition), places in rows.groupby(keys).indices.items():
            first, then = (conditions.loc[each].dropna() for each in (before or condition, condition))
            if before:
                self.check_change(model, first, then)
            self.experiments.append((beginning_with(problem, first), dict(then) if before else None, places))

        observables = formulas(problem, "observable")
        symbols = sorted(set().union(*(each.free_symbols for each in observables)), key=str)
        functions = {each: sympy.lambdify(symbols, each) for each in set(observables)}
        self.observe = [functions[each] for each in observables]
        self.selections = tuple(self.amounts.get(s.name, s.name) for s in symbols)
        used = {*self.selections, *conditions.to_numpy().ravel()}
        self.inputs = [n for n in problem.x_free_ids if n in used or problem.model.has_entity_with_id(n)]
        self.scales = list(table.parameterScale[self.inputs])

    def check_change(self, model, first, then):
        """After preequilibration, only species and plain parameters can be given new values."""
        changed = {name for name in {*first.index, *then.index} if first.get(name) != then.get(name)}
        derived = [a for a in model.getListOfInitialAssignments() if a.getSymbol() not in self.amounts]
        read = set(re.findall(r"\w+", " ".join(libsbml.formulaToL3String(a.getMath()) for a in derived)))
        for name in changed - self.amounts.keys():
            if name not in then or name in read or model.getCompartment(name):
                raise NotImplementedError(f"{name} cannot change in this way after preequilibration.")

    def __call__(self, theta):
        values = self.nominal | dict(zip(self.inputs, map(petab.unscale, theta, self.scales), strict=True))
        predicted = np.empty(len(self.times))
        for sbml, then, rows in self.experiments:
            runner = compiled(sbml, self.selections, threading.get_ident())
            for name, value in values.items():
                runner.model[f"init({name})"] = value
            runner.resetAll()  # so that no call depends on the last
            if then is not None:
                steady_state(runner, 0.0)
                for name, cell in then.items():
                    runner[self.amounts.get(name, name)] = (
                        runner[cell] if str(cell).isidentifier() else float(cell)
                    )
            finite = self.times[rows][np.isfinite(self.times[rows])]
            times = np.union1d([0.0, finite.max(initial=0.0) or 1.0], finite)
            course = list(runner.simulate(times=times))
            course += [steady_state(runner, times[-1])] if len(finite) < len(rows) else []
            for row in rows:
                predicted[row] = self.observe[row](*course[np.searchsorted(times, self.times[row])])
        return predicted


def prior(problem, decades):
    """The parameters on their scales. They start at their nominal values, as far as those are given."""
    table = problem.parameter_df.loc[problem.x_free_ids]
    if not column(table, "objectivePriorType", "").eq("").all():
        raise NotImplementedError("The problem has priors of its own. Write them in place of `pm.Uniform`.")
    reach = decades * table.parameterScale.map({"log10": 1.0, "log": np.log(10), "lin": np.inf}).to_numpy()
    nominal = np.array(problem.x_nominal_free_scaled)
    low = np.fmax(problem.get_lb(fixed=False, scaled=True), nominal - reach)
    high = np.fmin(problem.get_ub(fixed=False, scaled=True), nominal + reach)
    place = np.nan_to_num((nominal - low) / (high - low), nan=0.5).clip(0.001, 0.999)
    return pm.Uniform("theta", low, high, dims="parameter", initval=low + place * (high - low))


def noise(problem, theta):
    """Its size, by measurement. PyMC works it out, so a parameter of the noise costs no calls."""

    def size(formula):
        if formula.is_number:
            return float(formula)
        if not formula.is_symbol:
            raise NotImplementedError(f"The noise must be a number or one parameter, but is {formula}.")
        row = problem.parameter_df.loc[formula.name]
        if not row.estimate:
            return row.nominalValue
        value = theta[problem.x_free_ids.index(formula.name)]
        return {"lin": value, "log": pt.exp(value), "log10": 10**value}[row.parameterScale]

    kinds = list(dict.fromkeys(by_row := formulas(problem, "noise")))
    return pt.stack(list(map(size, kinds)))[[kinds.index(formula) for formula in by_row]]


def build(problem, decades=np.inf):
    """Each parameter on a log scale is kept within so many `decades` of its nominal value."""
    if petab.lint_problem(problem):
        raise ValueError("The PEtab problem is not valid. The messages above say why.")
    rows, simulator = problem.measurement_df, Simulator(problem)
    observables = problem.observable_df.loc[rows.observableId]
    scales = column(observables, "observableTransformation", "lin").to_numpy()
    is_laplace = column(observables, "noiseDistribution", "normal").to_numpy() == "laplace"

    def transformed(values):
        with np.errstate(all="ignore"):
            return np.select([scales == name for name in SCALES], [f(values) for f in SCALES.values()])

    @black_box(shape=len(rows), catch=RuntimeError)
    def simulate(theta):
        return transformed(simulator(theta))

    with pm.Model(coords={"parameter": problem.x_free_ids}) as model:
        theta = prior(problem, decades)
        predicted = simulate(theta[[problem.x_free_ids.index(name) for name in simulator.inputs]])
        size, measured = noise(problem, theta), transformed(rows.measurement.to_numpy(float))
        for law, chosen in ((pm.Normal, ~is_laplace), (pm.Laplace, is_laplace)):
            if chosen.any():
                law(law.__name__.lower(), predicted[chosen], size[chosen], observed=measured[chosen])
    return model


if __name__ == "__main__":
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    with build(petab.Problem.from_yaml(sys.argv[1])):
        idata = sample_until(ess=400, random_seed=1)
    print(az.summary(idata))
