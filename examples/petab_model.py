"""A PEtab problem (format 1) as a PyMC model, with libroadrunner as its solver.

    python examples/petab_model.py PROBLEM.yaml

It covers time courses and steady states under any number of conditions, with preequilibration, and normal or
Laplace noise of a size that is a number or a parameter. The priors are uniform on each parameter's scale.
"""

import sys

import arviz as az
import numpy as np
import petab.v1 as petab
import pymc as pm
import pytensor.tensor as pt
import roadrunner
import sympy

from pymc_ram import black_box, sample_until

SCALES = {"lin": lambda x: x, "log": np.log, "log10": np.log10}
LONG = 1e7  # a time by which the model has reached its steady state
PREEQUILIBRATION, CONDITION = petab.PREEQUILIBRATION_CONDITION_ID, petab.SIMULATION_CONDITION_ID


def column(table, name, default):
    """PEtab lets an optional column be missing, or have empty cells."""
    return table.reindex(columns=[name])[name].astype(object).fillna(default).replace("", default)


def formula(problem, row, kind):
    """That of a measurement's observable or noise, with its placeholders filled in."""
    expression = petab.math.sympify_petab(problem.observable_df.loc[row.observableId, f"{kind}Formula"])
    given = petab.split_parameter_replacement_list(row.get(f"{kind}Parameters"))
    values = {f"{kind}Parameter{i}_{row.observableId}": value for i, value in enumerate(given, 1)}
    symbols = {s: values[s.name] for s in expression.free_symbols if s.name in values}
    return expression.subs({s: petab.math.sympify_petab(value) for s, value in symbols.items()})


class Simulator:
    """From the values of the parameters in `inputs`, on their scales, to the value of each measurement."""

    def __init__(self, problem):
        table, rows = problem.parameter_df, problem.measurement_df.reset_index(drop=True)
        self.conditions = problem.condition_df.drop(columns=petab.CONDITION_NAME, errors="ignore")
        self.sbml, self.runner = problem.model.to_sbml_str(), None
        self.formulas = [formula(problem, row, "observable") for _, row in rows.iterrows()]
        self.times, self.fixed = np.minimum(rows.time.to_numpy(float), LONG), dict(table.nominalValue)
        self.experiments = rows.groupby([column(rows, PREEQUILIBRATION, ""), rows[CONDITION]]).indices
        in_formulas = {symbol.name for each in self.formulas for symbol in each.free_symbols}
        self.parameters = [name for name in table.index if problem.model.has_entity_with_id(name)]
        self.states = sorted(in_formulas - set(table.index))
        used = {*in_formulas, *self.parameters, *self.conditions.to_numpy().ravel()}
        self.inputs = [name for name in problem.x_free_ids if name in used]
        self.scales = list(table.parameterScale[self.inputs])
        self.species = {s.getId(): s.getHasOnlySubstanceUnits() for s in problem.sbml_model.getListOfSpecies()}

    def __getstate__(self):
        """Each process compiles the model for itself."""
        return {**self.__dict__, "runner": None, "observe": None}

    def compile(self):
        self.runner = roadrunner.RoadRunner(self.sbml)
        self.runner.integrator.relative_tolerance, self.runner.integrator.absolute_tolerance = 1e-8, 1e-12
        self.runner.timeCourseSelections = ["time", *map(self.selection, self.states)]
        names = [*self.states, *self.fixed]
        plain = {each: each.subs({s: sympy.Symbol(s.name) for s in each.free_symbols}) for each in self.formulas}
        functions = {each: sympy.lambdify(names, plain[each]) for each in plain}
        self.observe = [functions[each] for each in self.formulas]

    def selection(self, name):
        """In SBML a species' name means its concentration, unless it has only an amount."""
        return name if self.species.get(name, True) else f"[{name}]"

    def impose(self, condition, values, is_first):
        """Set the parameters, then the initial values that follow from them, and then any that are given."""
        cells = self.conditions.loc[condition].dropna()
        given = {name: float(values.get(cell, cell)) for name, cell in cells.items()}
        for name in given.keys() - self.species.keys():
            self.runner[name] = given[name]
        if is_first:
            self.runner.reset()
        for name in given.keys() & self.species.keys():
            self.runner[self.selection(name)] = given[name]

    def __call__(self, theta):
        if self.runner is None:
            self.compile()
        values = self.fixed | dict(zip(self.inputs, map(petab.unscale, theta, self.scales), strict=True))
        predicted = np.empty(len(self.times))
        for (before, condition), rows in self.experiments.items():
            self.runner.resetAll()  # so that no call depends on the last
            for name in self.parameters:
                self.runner[name] = values[name]
            if before:
                self.impose(before, values, is_first=True)
                self.runner.simulate(0, LONG, 2)
            self.impose(condition, values, is_first=not before)
            times = np.union1d([0.0, self.times[rows].max() or 1.0], self.times[rows])
            course = np.array(self.runner.simulate(times=times))[np.searchsorted(times, self.times[rows]), 1:]
            for row, state in zip(rows, course, strict=True):
                predicted[row] = self.observe[row](*state, *values.values())
        return predicted


def build(problem, decades=np.inf):
    """Each parameter on a log scale is kept within so many `decades` of its nominal value, and starts there."""
    table, rows = problem.parameter_df.loc[problem.x_free_ids], problem.measurement_df
    if column(table, petab.OBJECTIVE_PRIOR_TYPE, "").isin(["", "parameterScaleUniform"]).eq(False).any():
        raise NotImplementedError("The problem has priors of its own. Write them in place of `pm.Uniform`.")
    reach = decades * table.parameterScale.map({"log10": 1.0, "log": np.log(10), "lin": np.inf}).to_numpy()
    nominal = np.array(problem.x_nominal_free_scaled)
    low = np.fmax(problem.get_lb(fixed=False, scaled=True), nominal - reach)
    high = np.fmin(problem.get_ub(fixed=False, scaled=True), nominal + reach)
    start = np.where(np.isnan(nominal), (low + high) / 2, nominal.clip(*np.linspace(low, high, 101)[[1, -2]]))
    observables = problem.observable_df.loc[rows.observableId]
    scales = column(observables, petab.OBSERVABLE_TRANSFORMATION, "lin").to_numpy()
    is_laplace = column(observables, petab.NOISE_DISTRIBUTION, "normal").to_numpy() == "laplace"
    simulator = Simulator(problem)

    def transformed(values):
        with np.errstate(all="ignore"):
            return np.select([scales == name for name in SCALES], [f(values) for f in SCALES.values()])

    @black_box(shape=len(rows), catch=RuntimeError)
    def simulate(theta):
        return transformed(simulator(theta))

    with pm.Model(coords={"parameter": problem.x_free_ids}) as model:
        theta = pm.Uniform("theta", low, high, dims="parameter", initval=start)

        def size(noise):
            if noise.is_number:
                return float(noise)
            if not noise.is_symbol:
                raise NotImplementedError(f"The noise must be a number or one parameter, but is {noise}.")
            if noise.name not in table.index:
                return simulator.fixed[noise.name]
            value, scale = theta[table.index.get_loc(noise.name)], table.parameterScale[noise.name]
            return {"lin": value, "log": pt.exp(value), "log10": 10**value}[scale]

        noises = [formula(problem, row, "noise") for _, row in rows.iterrows()]
        kinds = list(dict.fromkeys(noises))
        sigma = pt.stack([size(noise) for noise in kinds])[[kinds.index(noise) for noise in noises]]
        predicted = simulate(theta[table.index.get_indexer(simulator.inputs)])
        measured = transformed(rows.measurement.to_numpy(float))
        for law, chosen in ((pm.Normal, ~is_laplace), (pm.Laplace, is_laplace)):
            if chosen.any():
                law(law.__name__.lower(), predicted[chosen], sigma[chosen], observed=measured[chosen])
    return model


if __name__ == "__main__":
    with build(petab.Problem.from_yaml(sys.argv[1])):
        idata = sample_until(ess=400, random_seed=1)
    print(az.summary(idata))
