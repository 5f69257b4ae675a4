"""Adapters for the differences between PyMC 5 and 6, and between ArviZ 0 and 1."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import arviz as az
import numpy as np
import xarray as xr
from pymc import Model
from pytensor.graph import Variable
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

NEED_SHAPES = ("local_zero_div",)
"""Rewrites that loop for minutes in graphs for which PyTensor 2 infers no shapes."""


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
