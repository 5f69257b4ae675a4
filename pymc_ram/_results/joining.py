"""Joining runs, along their draws or their chains."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._compat import Run
from .._model.layout import as_labels
from . import record

_ESSENTIAL = ("posterior", "sample_stats")
_OF_THE_PRIOR = (
    "prior",
    "prior_predictive",
    "sample_stats_prior",
    "prior_sample_stats",
    "unconstrained_prior",
)


def _plain_statistics(statistics: xr.Dataset) -> xr.Dataset:
    """Rename a Zarr trace's statistics, such as "sampler_0__n_evals", as PyMC's default backend does."""
    by_name: dict[str, dict[int, xr.DataArray]] = {}
    for full, values in statistics.data_vars.items():
        if (match := re.fullmatch(r"sampler_(\d+)__(.*)", str(full))) and not match[2].startswith("warning"):
            by_name.setdefault(match[2].replace("mean_tree_accept", "acceptance_rate"), {})[int(match[1])] = (
                values
            )
    if not by_name:
        return statistics
    plain = statistics[["chain", "draw"]]
    for name, steps in by_name.items():
        stacked = np.stack([steps[index].values for index in sorted(steps)], axis=-1)
        stacked = stacked if len(steps) > 1 else stacked[..., 0]
        plain[name] = ("chain", "draw", f"{name}_dim_0")[: stacked.ndim], stacked
        if stacked.ndim > 2:
            plain.coords[f"{name}_dim_0"] = range(stacked.shape[2])
    return plain


def _aligned(values: xr.DataArray, like: xr.DataArray) -> xr.DataArray | None:
    """Put `values` under the labels of `like`, in their order. Return None if they have other labels."""
    if set(values.dims) != set(like.dims):
        return None
    for dim in set(like.dims) - {"chain", "draw"}:
        given, wanted = as_labels(values.get_index(dim)), as_labels(like.get_index(dim))
        if given != wanted:
            if sorted(given) != sorted(set(wanted)) or len(given) != len(wanted):
                return None
            values = values.isel({dim: pd.Index(given).get_indexer(wanted)})
    coords = {name: coord for name, coord in like.coords.items() if not {"chain", "draw"} & set(coord.dims)}
    return xr.DataArray(values.variable, coords).transpose(*like.dims)


def _concatenated(parts: Sequence[xr.Dataset], dim: str) -> xr.Dataset:
    """Concatenate datasets, padding the narrower state rows with zeros, and keeping all whole kernels."""
    zeros = {name: 0.0 for name in parts[0].data_vars if record.STEM in str(name)}
    joined = xr.concat(parts, dim, join="outer", combine_attrs="override", fill_value=zeros)
    words = record.words_in(*(part.attrs for part in parts))
    return joined.assign_attrs({record.KERNELS: " ".join(words)} if words else {})


def append_draws(old: Run, new: Run) -> Run:
    """Return `old` with the draws of `new` after its own. Neither is changed."""
    groups, additions = _compat.groups_of(old), _compat.groups_of(new)
    groups["sample_stats"] = _plain_statistics(groups["sample_stats"])
    after = 1 + max(int(groups[group]["draw"].max()) for group in _ESSENTIAL)
    joined, left_out = {}, []
    for group, data in groups.items():
        if "draw" not in data.dims or group in _OF_THE_PRIOR or group.startswith(("warmup", "_")):
            joined[group] = data.copy(deep=True)
            continue
        more = _continuation(group, data, additions.get(group, xr.Dataset()), groups["posterior"])
        left_out += [f"{group}.{name}" for name in data.data_vars if name not in more]
        if more:
            more = more.assign_coords(chain=data["chain"].values, draw=after + np.arange(more.sizes["draw"]))
            joined[group] = _concatenated([data[list(more)], more], "draw")
            if "sampling_time" in data.attrs:
                joined[group].attrs["sampling_time"] += additions[group].attrs.get("sampling_time", 0)
    if left_out:
        warnings.warn(
            f"The longer run lacks {', '.join(left_out)}, which the new draws do not have in the same form."
            + " Compute them again." * any(not name.startswith("sample_stats") for name in left_out),
            stacklevel=3,
        )
    joined = {
        group: data.drop_attrs(deep=False).assign_attrs(_lasting(data.attrs))
        for group, data in joined.items()
    }
    return _compat.from_groups(joined, _lasting(old.attrs))


def _lasting(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Drop the attributes that describe only the earlier run, and would be false of the longer one."""
    return {name: value for name, value in attrs.items() if name not in ("stop_reason", "calls")}


def _continuation(group: str, old: xr.Dataset, new: xr.Dataset, posterior: xr.Dataset) -> xr.Dataset:
    """Return the variables of `new` that continue those of `old` with no gap."""
    names = [name for name in old.data_vars if name in new]
    if group == "sample_stats":  # not aligned, since the state rows may have another width
        return new[names]
    if any(old.sizes.get(dim) != posterior.sizes[dim] for dim in ("chain", "draw")):
        return xr.Dataset()
    found = {name: _aligned(new[name], old[name]) for name in names}
    return xr.Dataset({name: values for name, values in found.items() if values is not None})


def stack_chains(runs: Sequence[Run], numbers: Sequence[int]) -> Run:
    """Join runs of one chain each."""
    parts = [_compat.groups_of(run) for run in runs]
    joined = {}
    for group, data in parts[0].items():
        if "chain" in data.dims:
            data = _concatenated([part[group] for part in parts], "chain")
            data = data.assign_coords(chain=list(numbers))
        joined[group] = data
    return _compat.from_groups(joined, runs[0].attrs)
