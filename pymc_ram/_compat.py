"""Where PyMC 5 and 6, and ArviZ 0 and 1, differ, and what neither offers."""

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
"""The Ops that index with arrays."""

LOGARITHMIC = "LogTransform", "LogOddsTransform", "IntervalTransform", "SimplexTransform"
CIRCULAR = "CircularTransform"
"""Transforms are known by name, since `pymc.dims` has its own classes, and importing it has side effects."""

NEED_SHAPES = ("local_zero_div",)
"""Rewrites that go round in circles, for minutes, where PyTensor 2 infers no shapes."""


def check_pymc() -> None:
    """Raise if PyMC has dropped a name whose loss nothing else would show.

    Chains would then share their random numbers, or never stop tuning. An angle would lose its wrap, and a
    positive variable its guard against overflow.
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
    """Calls `_begin_chain` before each chain, in the parent and in workers."""

    def _begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        """PyMC 5's hook."""
        self._begin_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """PyMC 6's hook. The lengths are ignored, so that tuning is the same in both versions."""
        self._begin_chain(rng)


def begin_chain(step: Any, rng: np.random.Generator, tune: int) -> None:
    """Call any step's hook."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, 1)
    else:
        step.set_rng(rng)


def worker_pipe() -> Any:
    """In a worker of `pm.sample`, its connection to the parent. Otherwise None."""
    process = multiprocessing.current_process()
    if getattr(getattr(process, "_target", None), "__module__", "") != "pymc.sampling.parallel":
        return None
    return next((each for each in getattr(process, "_args", ()) if hasattr(each, "send_bytes")), None)


def worker_error(error: Exception) -> object:
    """What such a worker sends when its chain has failed."""
    return "error", error


def processes_of_sample(cpus: int, mp_ctx: Any) -> tuple[int, str]:
    """The number of workers that `pm.sample` would start on so many `cpus`, and its way to start them."""
    context = parallel._initialize_multiprocessing_context(mp_ctx)
    return max(min(parallel._cpu_count(), cpus, 4), 1), context.get_start_method()


def as_executor(given: Any) -> Any:
    """A Dask client has one."""
    return given.get_executor() if hasattr(given, "get_executor") else given


def is_killed_worker(error: BaseException | None) -> bool:
    """Dask raises this once a task has been on several workers that died. By name, since Dask is optional."""
    return type(error).__name__ == "KilledWorker"


def has_workers(executor: Any, futures: Sequence[Future[Any]]) -> bool:
    """Whether anything works on these. Dask's futures never say that they run, so its client is asked."""
    if type(executor).__name__ == "ClientExecutor":
        return bool(executor._client.nthreads())
    return any(future.running() or future.done() for future in futures)


def _tails() -> set[tuple[float, float]]:
    """5% and 95%, and whatever ArviZ 1's summary takes for the tails."""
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
    """What the log density lacks, since PyMC 5 gives the LKJ law's constant the wrong sign.

    `sizes` are the free variables' on the unconstrained scale.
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
    """The inputs and outputs of a scan's body or the like, as variables that new nodes can be built on."""
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return list(graph.inputs), list(graph.outputs)


def with_inner_graph(op: Op, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Op:
    """A copy of the Op with another body."""
    graph = FunctionGraph(inputs, outputs, clone=True)
    if hasattr(op, "clone_with_inner_graph"):
        return op.clone_with_inner_graph(graph)
    op = copy.copy(op)
    op.fgraph, op._fn, op._fn_wrapped = graph, None, None
    return op


def has_dims(variable: Variable) -> bool:
    """Whether it is of `pymc.dims`. By name, since PyTensor 2 warns when that type is imported."""
    return type(variable.type).__name__ == "XTensorType"


def mended(model: Model) -> Model:
    """The model, or a twin with the same variables if it lists an observed one twice.

    PyMC 5.28's `sample_posterior_predictive` leaves it so, which breaks `logp`.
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
