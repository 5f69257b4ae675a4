"""Finding this package's records in a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from .. import _compat
from .._compat import Run
from .._model.layout import Coords, Layout
from . import record, stored_tuning

SPARE = "ram_state"
"""The group of a run whose draws are too few to hold its state."""


@dataclass
class StoredBlock:
    """One step's rows, by chain, draw and column."""

    name: str
    rows: np.ndarray
    spare: np.ndarray | None = None  # further ones, which belong to no draw

    @cached_property
    def states(self) -> list[record.Saved]:
        rows = self.rows if self.spare is None or not self.rows.size else np.hstack([self.spare, self.rows])
        return [record.read(chain) for chain in rows]

    @property
    def layout(self) -> Layout:
        return self.states[0].header.layout

    @property
    def variables(self) -> list[str]:
        return [slot.variable for slot in self.layout.slots]

    @property
    def carried(self) -> tuple[str, ...]:
        return self.states[0].header.carried

    def holds(self, name: str) -> bool:
        return any(name in (slot.variable, slot.name) for slot in self.layout.slots)

    def column(self, name: str) -> np.ndarray:
        return self.rows[..., record.COLUMN[name]]


def spare_rows(chains: Sequence[int], rows: Sequence[Mapping[str, np.ndarray]]) -> xr.Dataset:
    """The `SPARE` group, from rows by chain and statistic. A chain that has fewer repeats them."""
    found = {}
    for name in rows[0]:
        shape = max(own[name].shape for own in rows)
        found[name] = (
            ("chain", f"{name}_row", f"{name}_column"),
            [np.resize(own[name], shape) for own in rows],
        )
    return xr.Dataset(found, {"chain": list(chains)})


def _spare(groups: Mapping[str, xr.Dataset], name: str, width: int) -> np.ndarray | None:
    spare, chains = groups.get(SPARE, xr.Dataset()), groups["sample_stats"].get_index("chain")
    if name not in spare or spare[name].shape[-1] != width or not chains.isin(spare.get_index("chain")).all():
        return None
    return np.asarray(spare[name].sel(chain=chains))


def blocks_in(groups: Mapping[str, xr.Dataset]) -> list[StoredBlock]:
    blocks, statistics = [], groups.get("sample_stats", xr.Dataset())
    for name in sorted(map(str, statistics.data_vars)):
        if record.STEM in name:  # a Zarr trace puts "sampler_0__" before it
            if not {"chain", "draw"} <= set(statistics[name].dims):
                raise ValueError(
                    "The run needs its chain and draw dimensions: select with lists, as in chain=[0]."
                )
            rows = statistics[name].transpose("chain", "draw", ...).values
            rows = rows if rows.ndim == 3 else rows[..., -1]  # the same step, listed twice
            record.check_version(rows)
            blocks.append(
                StoredBlock(name[name.index(record.STEM) :], rows, _spare(groups, name, rows.shape[-1]))
            )
    return blocks


def blocks_of(idata: Run) -> list[StoredBlock]:
    if stored_tuning.GROUP in (groups := _compat.groups_of(idata)):
        raise ValueError("The run has no draws after tuning, since it was stopped. `resume` goes on with it.")
    if not (blocks := blocks_in(groups)):
        raise ValueError(f"The run has no {record.STEM}* in its sample_stats: no step of pymc_ram drew it.")
    return blocks


def owners(blocks: list[StoredBlock]) -> list[StoredBlock]:
    """Leave out the moves that interweave variables of other blocks."""
    owned = {name for block in blocks if not block.carried for name in block.variables}
    return [block for block in blocks if not (block.carried and owned.issuperset(block.variables))]


def block_holding(blocks: list[StoredBlock], var: Variable | str | None) -> StoredBlock:
    """`var` is a variable or its name. It may be None if there is one block."""
    name, blocks = str(getattr(var, "name", var)), owners(blocks)
    found = blocks if var is None else [block for block in blocks if block.holds(name)]
    if len(found) == 1 or (found and var is not None):
        return found[0]
    problem = "The run has several blocks, so pass `var`" if var is None else f"No block holds {name!r}"
    raise ValueError(f"{problem}. The blocks are {', '.join(str(block.variables) for block in blocks)}.")


def coords_of(idata: Run) -> Coords:
    posterior = _compat.groups_of(idata).get("posterior")
    return {} if posterior is None else {str(dim): index for dim, index in posterior.indexes.items()}
