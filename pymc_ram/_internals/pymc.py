"""Uses of PyMC's internals."""

import dataclasses
import multiprocessing
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc
from pymc import Model
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.distributions import multivariate
from pymc.logprob import transforms
from pymc.sampling import mcmc, parallel
from pymc.step_methods import compound

LOGARITHMIC = "LogTransform", "LogOddsTransform", "IntervalTransform", "SimplexTransform"
CIRCULAR = "CircularTransform"
"""Class names of transforms. `pymc.dims` has classes of its own, and importing it has side effects."""


def check_names() -> None:
    """Raise if PyMC lacks a name that this package relies on, and whose loss would raise no other error.

    Without such a name, chains would share their random numbers or never stop tuning, an angle would not wrap
    around, a positive variable would lose its guard against overflow, or a dead worker would go unexplained.
    """
    state = {field.name for field in dataclasses.fields(compound.StepMethodState)}
    step, kinds = (
        set(dir(compound.BlockedStep)),
        {getattr(v, "__name__", "") for v in vars(transforms).values()},
    )
    present = {
        "the field `rng` of a step's state": "rng" in state,
        "a step's hook `setup_chain` or `set_rng`": not step.isdisjoint({"setup_chain", "set_rng"}),
        "a step's hook `stop_tuning`": "stop_tuning" in step,
        "the function `_run_process` of its workers": hasattr(parallel, "_run_process"),
        **{f"the class `{name}`": name in kinds for name in (*LOGARITHMIC, CIRCULAR)},
    }
    if missing := [what for what, is_present in present.items() if not is_present]:
        raise RuntimeError(
            f"PyMC {pymc.__version__} lacks {' and '.join(missing)}, without which pymc-ram could give wrong "
            "draws. Upgrade pymc-ram, or install an earlier PyMC."
        )


def with_assigned_steps(model: Model, steps: Sequence[Any], start: Mapping[str, np.ndarray]) -> Any:
    """Return the steps, with those that `pm.sample` would assign to the variables that they leave out."""
    return mcmc.instantiate_steppers(model, *mcmc.assign_step_methods(model, steps), initial_point=start)


def declares_state(step: compound.BlockedStep) -> bool:
    """Whether the step's `sampling_state` holds more than its random generator."""
    return step._state_class not in (compound.BlockedStep._state_class, compound.StepMethodState)


def statistics_of(trace: NDArray) -> list[dict[str, np.ndarray]]:
    """The trace's own columns of statistics, by step."""
    return list(trace._stats)


def joined_traces(traces: Sequence[NDArray], tune: int, draws: int, seconds: float) -> MultiTrace:
    whole = MultiTrace(traces)
    whole.report._n_tune, whole.report._n_draws, whole.report._t_sampling = tune, draws, seconds
    return whole


def worker_pipe() -> Any:
    """In a worker of `pm.sample`, return its connection to the parent. Elsewhere, return None."""
    process = multiprocessing.current_process()
    if getattr(getattr(process, "_target", None), "__module__", "") != "pymc.sampling.parallel":
        return None
    return next((each for each in getattr(process, "_args", ()) if hasattr(each, "send_bytes")), None)


def worker_error(error: Exception) -> object:
    """Return the message that a worker of `pm.sample` sends to its parent when its chain has failed."""
    return "error", error


def processes_of_sample(cpus: int, mp_ctx: Any) -> tuple[int, str]:
    """Return how many workers `pm.sample` would start with `cpus` CPUs, and its start method."""
    context = parallel._initialize_multiprocessing_context(mp_ctx)
    return max(min(parallel._cpu_count(), cpus, 4), 1), context.get_start_method()


def missing_constant(model: Model, sizes: Mapping[str, int]) -> float:
    """Return the constant to add to the log density where PyMC 5 gives the LKJ normaliser the wrong sign.

    `sizes` has each free variable's size on the unconstrained scale, by name.
    """
    laws = multivariate.LKJCorrRV, multivariate._LKJCholeskyCovRV
    variables = [rv for rv in model.free_RVs if isinstance(rv.owner.op, laws)]

    def constant(eta: float, n: int) -> float:
        return float(multivariate._lkj_normalizing_constant(eta, n).eval(mode="FAST_COMPILE"))

    total = 0.0
    for rv in variables if variables and constant(2.0, 2) > 0 else ():
        n, eta = (each.eval(mode="FAST_COMPILE").item() for each in rv.owner.op.dist_params(rv.owner)[:2])
        count = sizes[rv.name] // (n * (n - 1) // 2) if isinstance(rv.owner.op, laws[0]) else 1
        total -= 2 * count * constant(float(eta), int(n))
    return total
