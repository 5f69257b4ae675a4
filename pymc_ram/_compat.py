"""Adapters for the differences between PyMC 5 and 6, and between ArviZ 0 and 1.

The module also holds uses of PyMC's and Dask's internals for which there is no public interface.
"""

import copy
import dataclasses
import multiprocessing
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Any, TypeAlias

import arviz as az
import numpy as np
import pymc
import xarray as xr
from pymc import Model
from pymc.distributions import multivariate
from pymc.logprob import transforms
from pymc.sampling import parallel
from pymc.step_methods import compound
from pytensor.graph import FunctionGraph, Op, Variable
from pytensor.tensor import subtensor

try:
    from pytensor.conditional.op import IfElse as IfElse
except ImportError:
    from pytensor.ifelse import IfElse as IfElse

_IS_ARVIZ_1 = int(az.__version__.partition(".")[0]) >= 1

Run: TypeAlias = Any
"""What `pm.sample` returns: a `DataTree` with ArviZ 1, and an `InferenceData` with ArviZ 0."""

GATHERS, SCATTERS = (
    tuple(getattr(subtensor, name) for name in (stem, f"{stem}1") if name in vars(subtensor))
    for stem in ("AdvancedSubtensor", "AdvancedIncSubtensor")
)
"""The Op classes that read (`GATHERS`) and write (`SCATTERS`) elements at arrays of indices."""

LOGARITHMIC = "LogTransform", "LogOddsTransform", "IntervalTransform", "SimplexTransform"
CIRCULAR = "CircularTransform"
"""Class names of transforms. `pymc.dims` has classes of its own, and importing it has side effects."""

NEED_SHAPES = ("local_zero_div",)
"""Rewrites that loop for minutes in graphs for which PyTensor 2 infers no shapes."""


def check_pymc() -> None:
    """Raise if PyMC lacks a name that this package relies on, and whose loss would raise no other error.

    Without such a name, chains would share their random numbers or never stop tuning, an angle would not wrap
    around, or a positive variable would lose its guard against overflow.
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
        **{f"the class `{name}`": name in kinds for name in (*LOGARITHMIC, CIRCULAR)},
    }
    if missing := [what for what, is_present in present.items() if not is_present]:
        raise RuntimeError(
            f"PyMC {pymc.__version__} lacks {' and '.join(missing)}, without which pymc-ram could give wrong "
            "draws. Upgrade pymc-ram, or install an earlier PyMC."
        )


class ChainHook:
    """A mixin for steps that calls `_begin_chain` before each chain, in the parent and in workers."""

    def _begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        """PyMC 5's hook."""
        self._begin_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """PyMC 6's hook. The lengths are ignored, so that tuning is the same in both versions."""
        self._begin_chain(rng)


def begin_chain(step: Any, rng: np.random.Generator, tune: int) -> None:
    """Tell any step that a chain begins, through the hook that this version of PyMC has."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, 1)
    else:
        step.set_rng(rng)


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


def as_executor(given: Any) -> Any:
    """Return a Dask client's executor, and any other value as it is."""
    return given.get_executor() if hasattr(given, "get_executor") else given


def is_killed_worker(error: BaseException | None) -> bool:
    """Whether this is Dask's error for a task that has been on several workers that died.

    The class is matched by name, since Dask is optional.
    """
    return type(error).__name__ == "KilledWorker"


def has_workers(executor: Any, futures: Sequence[Future[Any]]) -> bool:
    """Whether the executor has any worker for these futures.

    Dask's futures never report that they are running, so its client is asked for its workers instead.
    """
    if type(executor).__name__ == "ClientExecutor":
        return bool(executor._client.nthreads())
    return any(future.running() or future.done() for future in futures)


def _tails() -> set[tuple[float, float]]:
    """Return the pairs of quantile levels for the tail ESS: 5% and 95%, and those of ArviZ 1's summary."""
    if not _IS_ARVIZ_1:
        return {(0.05, 0.95)}
    return {(0.05, 0.95), (level := 1 - az.rcParams["stats.ci_prob"], 1 - level)}


def tail_levels() -> list[float]:
    return sorted(level for pair in _tails() for level in pair)


def tail_ess(values: np.ndarray) -> float:
    return min(float(az.ess(values, method="tail", prob=each)) for each in _tails())


def pareto_k(weights: np.ndarray) -> float:
    if not _IS_ARVIZ_1:
        return float(az.psislw(np.log(np.maximum(weights, 1e-300)))[1])
    from arviz_stats.base import array_stats

    try:
        return float(array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right"))
    except ValueError:  # the tail is too short or too even to be fitted
        return np.inf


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


def inner_graph(op: Op) -> tuple[list[Variable], list[Variable]]:
    """Return the inputs and outputs of an inner graph, such as a scan's body, in a form to build nodes on."""
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return list(graph.inputs), list(graph.outputs)


def with_inner_graph(op: Op, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Op:
    """Return a copy of the Op with another inner graph."""
    graph = FunctionGraph(inputs, outputs, clone=True)
    if hasattr(op, "clone_with_inner_graph"):
        return op.clone_with_inner_graph(graph)
    op = copy.copy(op)
    op.fgraph, op._fn, op._fn_wrapped = graph, None, None
    return op


def has_dims(variable: Variable) -> bool:
    """Whether this is a `pymc.dims` variable. The type is matched by name: PyTensor 2 warns on its import."""
    return type(variable.type).__name__ == "XTensorType"


def mended(model: Model) -> Model:
    """Return the model, or a shallow copy without the duplicates if it lists an observed variable twice.

    PyMC 5.28's `sample_posterior_predictive` leaves such duplicates, which break `logp`.
    """
    if len(unique := list(dict.fromkeys(model.observed_RVs))) == len(model.observed_RVs):
        return model
    twin = object.__new__(type(model))
    vars(twin).update(vars(model), observed_RVs=type(model.observed_RVs)(unique))
    return twin


def groups_of(idata: Run) -> dict[str, xr.Dataset]:
    """The groups of a `DataTree` (ArviZ 1) or an `InferenceData` (ArviZ 0)."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if type(idata).__name__ == "InferenceData":
        return {name: idata[name] for name in idata._groups_all}
    raise TypeError(f"`idata` must be the result of pm.sample, not {type(idata).__name__}.")


def from_groups(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Run:
    """Build the kind of result that this PyMC's `pm.sample` returns."""
    if _IS_ARVIZ_1:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    return az.InferenceData(attrs=dict(attrs), **groups)
