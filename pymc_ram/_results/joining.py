"""Joining runs, along their draws or their chains."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .. import _compat


def _plain_statistics(statistics: xr.Dataset) -> xr.Dataset:
    """Rename a Zarr trace's "sampler_0__n_evals" and the like as PyMC's default backend has them."""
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
    return plain


def append_draws(old: Any, new: Any) -> Any:
    """Return `old` with the draws of `new` after its own. Neither is changed."""
    groups, additions = _compat.groups_of(old), _compat.groups_of(new)
    groups["sample_stats"] = _plain_statistics(groups["sample_stats"])
    joined, left_out = {}, []
    for group, data in groups.items():
        if "draw" not in data.dims or "prior" in group or group.startswith(("warmup", "_")):
            joined[group] = data.copy(deep=True)
            continue
        more = additions.get(group, xr.Dataset())
        names = [name for name in data.data_vars if name in more]
        left_out += [f"{group}.{name}" for name in data.data_vars if name not in more]
        if names:
            after = int(data["draw"].max()) + 1
            more = more[names].assign_coords(chain=data["chain"].values, draw=more["draw"].values + after)
            joined[group] = xr.concat([data[names], more], "draw", join="outer", combine_attrs="override")
            if "sampling_time" in data.attrs:
                joined[group].attrs["sampling_time"] += more.attrs.get("sampling_time", 0)
    if left_out:
        message = (
            f"The longer run lacks {', '.join(left_out)}, which only the old draws had. Compute them again."
        )
        warnings.warn(message, stacklevel=3)
    return _compat.from_groups(joined, old.attrs)


def stack_chains(runs: Sequence[Any], numbers: Sequence[int]) -> Any:
    """Join runs of one chain each."""
    parts = [_compat.groups_of(run) for run in runs]
    joined = {}
    for group, data in parts[0].items():
        if "chain" in data.dims:
            data = xr.concat([part[group] for part in parts], "chain", join="outer", combine_attrs="override")
            data = data.assign_coords(chain=list(numbers))
        joined[group] = data
    return _compat.from_groups(joined, runs[0].attrs)
