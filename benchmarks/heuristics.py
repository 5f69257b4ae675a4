"""What each heuristic of tuning is worth: switch it off, and see which case suffers most.

python benchmarks/heuristics.py fast-start|proposals|emulator [HEURISTIC ...]

"A + B" switches both off.
"""

import multiprocessing
import os
import sys
from contextlib import ExitStack
from functools import cache

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import arviz as az
import curved_posteriors
import hard_starts
import numpy as np
import pymc as pm
import solvers
import switches

from pymc_ram import RAM

OTHER_SEEDS = "(nothing, but other seeds)"
TUNE = DRAWS = 1000
TAILS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
SOLVERS = {
    **solvers.PROBLEMS,
    **solvers.AWKWARD,
}
LAWS = {"skewed": lambda: pm.Gamma.dist(0.3, 1, shape=5), "Cauchy": lambda: pm.Cauchy.dist(0, 1, shape=4)}


def _independent(law):
    with pm.Model() as model:
        model.register_rv(law(), "x")
    return model, {"x": pm.draw(law(), 100_000, random_seed=0)}


@cache
def _problem(name):
    """A model, its step, and exact draws of some of its value variables."""
    if " as " in name:
        problem, form = name.split(" as ")
        model, exact = solvers.as_model(SOLVERS[problem](), form), {}
        if problem in curved_posteriors.REGRESSIONS:
            exact = {"x": np.column_stack(list(curved_posteriors.build(problem)[1].values()))}
    else:
        model, draws = _independent(LAWS[name]) if name in LAWS else curved_posteriors.build(name)
        values = {key: model.rvs_to_values[model[key]].name for key in draws}
        exact = {
            value: np.log(draws[key]) if value.endswith("_log__") else draws[key]
            for key, value in values.items()
        }
    return model, RAM(model=model), exact


def _fit(name, chain):
    """One chain's ESS for each evaluation, and the inverse of its mean squared error at five quantiles."""
    (model, step, exact), kept, evaluations = _problem(name), [], 0
    point = model.initial_point()
    step.set_rng(np.random.default_rng(chain))
    for draw in range(TUNE + DRAWS):
        if draw == TUNE:
            step.stop_tuning()
        point, (statistics,) = step.step(point)
        kept.append(point)
        evaluations += statistics["n_evals"]
    draws = {key: np.array([[point[key] for point in kept[TUNE:]]]) for key in point}
    columns = np.hstack([values.reshape(DRAWS, -1) for values in draws.values()]).T
    found = {"ESS for each evaluation": min(float(az.ess(column[None])) for column in columns) / evaluations}
    if exact:
        cuts = {key: np.quantile(truth, TAILS, axis=0) for key, truth in exact.items()}
        shares = np.hstack(
            [(draws[key] < cuts[key][:, None]).mean(axis=1).reshape(len(TAILS), -1) for key in cuts]
        )
        found["accuracy"] = 1 / np.mean((shares.T - TAILS) ** 2 / (TAILS * (1 - TAILS)))
    return found


def _start(name, chain):
    return {"ESS": hard_starts.smallest_ess(hard_starts.CASES[name], chain)}


SUITES = {  # the switches, the measure, and each case's number of chains
    "fast-start": (
        switches.FAST_START,
        _start,
        {name: case.chains for name, case in hard_starts.CASES.items()},
    ),
    "proposals": (switches.PROPOSALS, _fit, dict.fromkeys([*curved_posteriors.POSTERIORS, *LAWS], 12)),
    "emulator": (
        switches.EMULATOR,
        _fit,
        {f"{name} as {form}": 4 for name in SOLVERS for form in ("outputs", "loglike")},
    ),
}


def _run(suite, heuristic, name, chain):
    without, measure, _ = SUITES[suite]
    with ExitStack() as patches:
        for each in () if heuristic in (None, OTHER_SEEDS) else heuristic.split(" + "):
            patches.enter_context(without[each])
        return measure(name, chain + 1000 * (heuristic == OTHER_SEEDS))


def _logs(pool, suite, heuristic):
    """By case and measure, for each chain."""
    found = {}
    for name, chains in SUITES[suite][2].items():
        runs = pool.starmap(_run, [(suite, heuristic, name, chain) for chain in range(chains)])
        found |= {f"{name}: {measure}": np.log([run[measure] for run in runs]) for measure in runs[0]}
    return found


def _loss(without, whole):
    """The ratio of geometric means, and how many standard errors it lies below 1."""
    change = without.mean() - whole.mean()
    return np.exp(change), -change / np.sqrt((without.var(ddof=1) + whole.var(ddof=1)) / len(whole))


def main(suite, *heuristics):
    for name in SUITES[suite][2]:  # compiled once, before the fork
        _run(suite, None, name, 0)
    print("| Without | Clearest loss | As a ratio | Standard errors | All cases |\n" + "|---" * 5 + "|")
    with multiprocessing.get_context("fork").Pool(int(os.environ.get("JOBS", os.cpu_count()))) as pool:
        whole = _logs(pool, suite, None)
        for heuristic in heuristics or (OTHER_SEEDS, *SUITES[suite][0]):
            losses = {name: _loss(logs, whole[name]) for name, logs in _logs(pool, suite, heuristic).items()}
            worst = max(losses, key=lambda name: losses[name][1])
            overall = np.exp(np.mean([np.log(ratio) for ratio, _ in losses.values()]))
            ratio, errors = losses[worst]
            print(f"| {heuristic} | {worst} | {ratio:.2g} | {errors:.1f} | {overall:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
