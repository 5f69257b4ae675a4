"""Finding the stored state of this package's blocks in a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from .. import _compat
from .._compat import Run
from .._model.layout import Coords, Layout
from . import record, stored_tuning


@dataclass
class StoredBlock:
    """One block's statistic in a run. `rows` is indexed by chain, draw and column."""

    name: str
    rows: np.ndarray
    kernels: Mapping[int, str]  # the run's whole kernels, by fingerprint

    @cached_property
    def states(self) -> list[record.Saved]:
        return [record.read(chain, self.kernels) for chain in self.rows]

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


def blocks_in(groups: Mapping[str, xr.Dataset]) -> list[StoredBlock]:
    blocks, statistics = [], groups.get("sample_stats", xr.Dataset())
    kernels = {record.fingerprint(word): word for word in record.words_in(statistics.attrs)}
    for name in sorted(map(str, statistics.data_vars)):
        if record.STEM in name:  # a Zarr trace prefixes the name, as with "sampler_0__"
            if not {"chain", "draw"} <= set(statistics[name].dims):
                raise ValueError(
                    "The run needs its chain and draw dimensions: select with lists, as in chain=[0]."
                )
            rows = statistics[name].transpose("chain", "draw", ...).values
            rows = rows if rows.ndim == 3 else rows[..., -1]  # a step that is listed twice adds an axis
            record.check_version(rows)
            blocks.append(StoredBlock(name[name.index(record.STEM) :], rows, kernels))
    return blocks


def blocks_of(idata: Run) -> list[StoredBlock]:
    if stored_tuning.GROUP in (groups := _compat.groups_of(idata)):
        raise ValueError("The run has no draws after tuning, since it was stopped. `resume` goes on with it.")
    if not (blocks := blocks_in(groups)):
        raise ValueError(f"The run has no {record.STEM}* in its sample_stats: no step of pymc_ram drew it.")
    return blocks


def owners(blocks: list[StoredBlock]) -> list[StoredBlock]:
    """Return the blocks without the interweaving moves whose variables belong to other blocks."""
    owned = {name for block in blocks if not block.carried for name in block.variables}
    return [block for block in blocks if not (block.carried and owned.issuperset(block.variables))]


def block_holding(blocks: list[StoredBlock], var: Variable | str | None) -> StoredBlock:
    """Return the block that holds `var`, a variable or its name. With only one block, `var` may be None."""
    name, blocks = str(getattr(var, "name", var)), owners(blocks)
    found = blocks if var is None else [block for block in blocks if block.holds(name)]
    if len(found) == 1 or (found and var is not None):
        return found[0]
    problem = "The run has several blocks, so pass `var`" if var is None else f"No block holds {name!r}"
    raise ValueError(f"{problem}. The blocks are {', '.join(str(block.variables) for block in blocks)}.")


def coords_of(idata: Run) -> Coords:
    posterior = _compat.groups_of(idata).get("posterior")
    return {} if posterior is None else {str(dim): index for dim, index in posterior.indexes.items()}
