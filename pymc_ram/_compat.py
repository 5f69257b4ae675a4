"""Where PyMC 5 and 6, and ArviZ 0 and 1, differ, and what neither offers."""

import inspect
from collections.abc import Mapping
from typing import Any

import arviz as az
import xarray as xr
from pymc.step_methods.compound import CompoundStep, flatten_steps


class ChainHook:
    """Calls `_begin_chain` before each chain, in the parent and in workers."""

    def _begin_chain(self, rng: Any) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        """PyMC 5's hook."""
        self._begin_chain(rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6's hook. The lengths are ignored, so that tuning is the same in both versions."""
        self._begin_chain(rng)


def steps_beside(step: Any) -> list[Any]:
    """The steps of the compound step that is calling `step`, in order. PyMC tells a step nothing of them."""
    frame, steps = inspect.currentframe(), [step]
    while frame is not None:
        if frame.f_code is CompoundStep.step.__code__:
            steps = flatten_steps(frame.f_locals["self"])
        frame = frame.f_back
    return steps


def repair(model: Any) -> None:
    """PyMC 5.28's `sample_posterior_predictive` lists each observed variable twice, which breaks `logp`."""
    if len(unique := dict.fromkeys(model.observed_RVs)) < len(model.observed_RVs):
        model.observed_RVs.clear()
        list.extend(model.observed_RVs, unique)  # PyMC's own `extend` would add them to a parent model too


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of a `DataTree` (ArviZ 1) or an `InferenceData` (ArviZ 0)."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if type(idata).__name__ == "InferenceData":
        return {name: idata[name] for name in idata._groups_all}
    raise TypeError(f"`idata` must be the result of pm.sample, not {type(idata).__name__}.")


def from_groups(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    """Build the kind of result that this PyMC's `pm.sample` returns."""
    if int(az.__version__.partition(".")[0]) >= 1:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    return az.InferenceData(attrs=dict(attrs), **groups)
