"""The names of the per-draw statistics, and the progress bar's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from pymc import Model
from pymc.stats.convergence import SamplerWarning, WarningType
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from .._chain.chain import Chain, Statistics
from .._chain.learner import Learner

Declarations = dict[str, tuple[type, list[int]]]


@dataclass(frozen=True)
class Names:
    acceptance: str
    has_lp: bool

    @classmethod
    def for_block(cls, model: Model, block: Sequence[TensorVariable]) -> Self:
        # PyMC renames NUTS's "mean_tree_accept" to "acceptance_rate", over any statistic of that name.
        # Where NUTS may run too, sharing its name gives each step a column of "acceptance_rate".
        beside_nuts = not set(block).issuperset(model.continuous_value_vars)
        return cls(
            "mean_tree_accept" if beside_nuts else "acceptance_rate", len(block) == len(model.value_vars)
        )

    def declarations(self, learners: Sequence[Learner]) -> Declarations:
        kinds: dict[str, type] = {name: kind for each in learners for name, kind in each.statistics.items()}
        kinds = {
            self.acceptance: kinds.pop("acceptance_rate"),
            "n_evals": np.int64,
            "n_invalid": np.int64,
            **kinds,
        }
        kinds |= {"warning": SamplerWarning, **({"lp": np.float64} if self.has_lp else {})}
        return {name: (kind, []) for name, kind in kinds.items()}

    def for_pymc(self, stats: Statistics, chain: Chain) -> Statistics:
        stats[self.acceptance] = stats.pop("acceptance_rate")
        if stats["warning"]:  # as a statistic, a warning reaches the parent process, which logs it
            stats["warning"] = SamplerWarning(WarningType.BAD_PARAMS, stats["warning"], "warn")
        if self.has_lp:
            stats["lp"] = chain.density.total(chain.driver)
        return stats


def as_dtypes(declared: Declarations) -> dict[str, type | np.dtype]:
    """The default backend ignores declared shapes, but takes them from a subarray dtype."""
    return {
        name: np.dtype((kind, tuple(shape))) if shape else kind for name, (kind, shape) in declared.items()
    }


def progress_columns(
    block: str, chains: int, has_calls: bool
) -> tuple[list[TextColumn], dict[str, list[float]]]:
    """With a Python function, its calls so far; and otherwise the last draw's evaluations.

    PyMC merges all steps' fields, so each block has names of its own.
    """
    columns = [
        TextColumn(f"{{task.fields[{block}_accept]:0.2f}}", table_column=Column("Accept", ratio=1)),
        TextColumn(
            f"{{task.fields[{block}_count]:,}}",
            table_column=Column("Calls" if has_calls else "Evals", ratio=1),
        ),
    ]
    return columns, {f"{block}_accept": [0.0] * chains, f"{block}_count": [0] * chains}


def progress_values(block: str, stats: Mapping[str, float]) -> dict[str, float | None]:
    return {
        f"{block}_accept": stats.get("acceptance_rate", stats.get("mean_tree_accept")),
        f"{block}_count": stats.get("total_calls", stats["n_evals"]),
    }
