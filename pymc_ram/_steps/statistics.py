"""The names of the per-draw statistics, and the progress bar's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType
from rich.progress import TextColumn
from rich.table import Column

OF_JUMPS = {"jump_share": np.float64, "jump_acceptance_rate": np.float64}


@dataclass(frozen=True)
class Names:
    acceptance: str
    has_lp: bool

    @classmethod
    def for_block(cls, model: Any, block: Sequence[Any]) -> Self:
        # PyMC renames NUTS's "mean_tree_accept" to "acceptance_rate", over any statistic of that name.
        # Where NUTS may run too, sharing its name gives each step a column of "acceptance_rate".
        beside_nuts = not set(block).issuperset(model.continuous_value_vars)
        return cls(
            "mean_tree_accept" if beside_nuts else "acceptance_rate", len(block) == len(model.value_vars)
        )

    def declarations(self, extra: Mapping[str, type]) -> dict[str, tuple[Any, list[int]]]:
        declared: dict[str, tuple[Any, list[int]]] = {
            self.acceptance: (np.float64, []),
            "n_evals": (np.int64, []),
            "n_invalid": (np.int64, []),
            "proposal_scale": (np.float64, []),
            "warning": (SamplerWarning, []),
            **{name: (kind, []) for name, kind in extra.items()},
        }
        if self.has_lp:
            declared["lp"] = (np.float64, [])
        return declared


def as_dtypes(declared: Mapping[str, tuple[Any, list[int]]]) -> dict[str, Any]:
    """The default backend ignores declared shapes, but takes them from a subarray dtype."""
    return {
        name: np.dtype((kind, tuple(shape))) if shape else kind for name, (kind, shape) in declared.items()
    }


def warning(message: str) -> SamplerWarning:
    """As a statistic, a warning reaches the parent process, which logs it."""
    return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")


def lost_lp_warning(step: Any, steps: Sequence[Any]) -> str | None:
    """PyMC keeps "model_logp" from the last step alone, and stores zeros for an earlier one."""
    losers = [type(other).__name__ for other in steps if "model_logp" in other.stats_dtypes_shapes]
    if not losers or steps[-1] is not step:
        return None
    return (
        f"The draws are right, but PyMC stores zeros as the `lp` of {losers[0]} unless that step runs last. "
        "Put it last in `step` if you need `lp`."
    )


def progress_columns(chains: int) -> tuple[list[Any], dict[str, list[float]]]:
    columns = [
        TextColumn("{task.fields[ram_accept]:0.2f}", table_column=Column("Accept", ratio=1)),
        TextColumn("{task.fields[ram_evals]}", table_column=Column("Evals", ratio=1)),
    ]
    return columns, {"ram_accept": [0.0] * chains, "ram_evals": [0] * chains}


def progress_values(stats: Mapping[str, Any]) -> dict[str, Any]:
    acceptance = stats.get("acceptance_rate", stats.get("mean_tree_accept"))
    return {"ram_accept": acceptance, "ram_evals": stats["n_evals"]}
