"""A PEtab problem (format 1) as a PyMC model, with libroadrunner as its solver.

    pip install petab libroadrunner
    python examples/petab_model.py PROBLEM.yaml

It covers time courses and steady states under any number of conditions, with preequilibration. The noise is
normal or Laplace, and its size is a number or a parameter. The priors are uniform on each parameter's scale.
"""

import sys
import threading
from functools import cache

import arviz as az
import numpy as np
import petab.v1 as petab
import pymc as pm
import pytensor.tensor as pt
import roadrunner
import sympy

from pymc_ram import black_box, sample_until

SCALES = {"lin": np.asarray, "log": np.log, "log10": np.log10}
LONG = 1e7  # a time by which the model has reached its steady state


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


class Simulator:
    """From the values of the parameters in `inputs`, on their scales, to each measurement's prediction."""

    def __init__(self, problem):
        table, rows, sbml = problem.parameter_df, problem.measurement_df, problem.sbml_model
        self.sbml, self.nominal = problem.model.to_sbml_str(), dict(table.nominalValue)
        self.parameters = [name for name in table.index if problem.model.has_entity_with_id(name)]
        self.species = {  # a species' name means its concentration, unless it has only an amount
            s.getId(): s.getId() if s.getHasOnlySubstanceUnits() else f"[{s.getId()}]"
            for s in sbml.getListOfSpecies()
        }
        self.conditions = problem.condition_df.drop(columns="conditionName", errors="ignore")
        self.times = np.minimum(rows.time.to_numpy(float), LONG)
        before = column(rows, "preequilibrationConditionId", "")
        self.experiments = rows.groupby([before, rows.simulationConditionId]).indices

        observables = formulas(problem, "observable")
        symbols = sorted(set().union(*(each.free_symbols for each in observables)), key=str)
        functions = {each: sympy.lambdify(symbols, each) for each in set(observables)}
        self.observe, self.names = [functions[each] for each in observables], list(map(str, symbols))
        self.states = [name for name in self.names if name not in table.index]
        used = {*self.names, *self.parameters, *self.conditions.to_numpy().ravel()}
        self.inputs = [name for name in problem.x_free_ids if name in used]
        self.scales = list(table.parameterScale[self.inputs])

    def impose(self, runner, condition, values, is_first):
        """Set the parameters, then the initial values that follow from them, and then any that are given."""
        cells = self.conditions.loc[condition].dropna()
        given = {name: float(values.get(cell, cell)) for name, cell in cells.items()}
        for name in given.keys() - self.species.keys():
            runner[name] = given[name]
        if is_first:
            runner.reset()
        for name in given.keys() & self.species.keys():
            runner[self.species[name]] = given[name]

    def __call__(self, theta):
        selections = "time", *(self.species.get(name, name) for name in self.states)
        runner, predicted = compiled(self.sbml, selections, threading.get_ident()), np.empty(len(self.times))
        values = self.nominal | dict(zip(self.inputs, map(petab.unscale, theta, self.scales), strict=True))
        for (before, condition), rows in self.experiments.items():
            runner.resetAll()  # so that no call depends on the last
            for name in self.parameters:
                runner[name] = values[name]
            if before:
                self.impose(runner, before, values, is_first=True)
                runner.simulate(0, LONG, 2)
            self.impose(runner, condition, values, is_first=not before)
            times = np.union1d([0.0, self.times[rows].max() or 1.0], self.times[rows])
            course = np.array(runner.simulate(times=times))[np.searchsorted(times, self.times[rows]), 1:]
            for row, state in zip(rows, course, strict=True):
                known = values | dict(zip(self.states, state, strict=True))
                predicted[row] = self.observe[row](*(known[name] for name in self.names))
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
