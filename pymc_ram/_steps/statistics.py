"""The per-draw statistics, and the progress bar's columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pymc import Model
from pymc.stats.convergence import SamplerWarning, WarningType
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from .._adaptation.report import Phase
from .._diagnostics.monitor import Message
from .._kernels.chain import Chain, Correction
from .._kernels.log import Log
from .._kernels.metropolis import Metropolis
from .._kernels.state import TOTALS
from .._kernels.target import UNDERVALUED
from .._kernels.tempering import swap_rates
from .._model.block import BlockDensity
from .calls import PURPOSES
from .plan import Plan

Statistics = dict[str, Any]
Declarations = dict[str, tuple[type, list[int]]]

PHASES = {
    Phase.SEARCH: "Searching",
    Phase.TRAINING: "Training",
    Phase.CHECKING: "Checking",
    Phase.TUNING: "Tuning",
    Phase.DRAWING: "Drawing",
}
_MEMORY = 0.02  # the least weight of a tuning draw in the mean acceptance rate
_SPEAKERS: dict[object, object] = {}  # by run: the chain whose messages are shown for all chains
_NO_TOTALS = np.zeros(1, TOTALS)[0]


class DrawStatistics:
    """Turns a chain's counts into the statistics of each draw, and then clears the counts."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._members = plan, plan.naming.layout.members
        # Each rate is that of the latest draw that had a move of its kind.
        self._acceptance = self._emulator_acceptance = 0.0
        self.begin_kept_draws()

    def begin_kept_draws(self, undervalued: float = UNDERVALUED) -> None:
        """Restart the running figures.

        A move counts in `strays` if it begins where the emulator is too low by over `undervalued` nats.
        """
        self._undervalued = undervalued
        self._scale: float | None = None
        self._mean, self._draws = 0.0, 0
        self.round_trips = self.strays = 0
        self.labels: list[int] = []  # the mode of each draw that was made with an emulator

    def of(self, chain: Chain, kernel: Metropolis, is_frozen: bool) -> Statistics:
        moved = (chain.surrogate or chain).state
        invalid, walks, walk_alpha, tpcn, tpcn_alpha, swaps, swap_alpha, round_trips = moved.totals.item()
        if chain.surrogate:
            invalid, chain.state.totals[0] = chain.state.totals.item()[0], _NO_TOTALS
        if walks:
            self._acceptance = walk_alpha / walks
        if self._scale is None or not is_frozen:
            self._scale = self._mean_scale(kernel)
        found: Statistics = {"acceptance_rate": self._acceptance, "proposal_scale": self._scale}
        found["n_evals"], found["n_invalid"] = chain.evaluations, int(invalid)
        if self._plan.tuning.tpcn:
            found["jump_share"] = tpcn / max(tpcn + walks, 1)
            found["jump_acceptance_rate"] = tpcn_alpha / max(tpcn, 1)
        if self._plan.tuning.has_modes:
            found["mode"] = label = int(kernel.labels(chain.state.x)[0])
            self.labels += [label] * bool(chain.surrogate)
        if self._plan.emulation:
            moves, chain.corrections = chain.corrections, []
            found |= self.of_emulator(moves, chain.evaluations)
        self._draws += self._acceptance > 0 or bool(walks)  # a search for modes makes no walk
        self._mean += (self._acceptance - self._mean) * max(
            1 / max(self._draws, 1), _MEMORY * (not is_frozen)
        )
        found["mean_acceptance_rate"] = self._mean
        if kernel.ladder:
            betas, self.round_trips = kernel.ladder.betas, self.round_trips + int(round_trips)
            found |= {
                "swap_rate": swap_alpha / max(swaps, 1),
                "round_trips": int(round_trips),
                "n_levels": len(betas),
            }
            found |= {"swap_rate_min": min(swap_rates(moved), default=0.0), "beta_min": betas[-1]}
        chain.evaluations, moved.totals[0] = 0, _NO_TOTALS
        return found

    def of_stretch(self, log: Log, kernel: Metropolis, is_frozen: bool) -> Statistics:
        """Return the statistics of many draws of a compiled density, as columns."""
        if not is_frozen:
            self._scale, self._draws = self._mean_scale(kernel), min(self._draws, int(1 / _MEMORY))
        totals, count = log.totals, len(log.totals)
        walks, tpcn = totals["walks"], totals["tpcn"]
        latest = np.maximum.accumulate(np.arange(1, count + 1) * (walks > 0))
        rates = np.r_[self._acceptance, totals["walk_alpha"] / np.maximum(walks, 1)][latest]
        counted = (rates > 0) | (walks > 0)
        draws = self._draws + np.cumsum(counted)
        means = (self._mean * self._draws + np.cumsum(rates)) / np.maximum(draws, 1)
        self._acceptance, self._mean, self._draws = float(rates[-1]), float(means[-1]), int(draws[-1])
        found: Statistics = {"acceptance_rate": rates, "mean_acceptance_rate": means}
        found |= {"proposal_scale": self._scale, "n_evals": log.evaluations, "n_invalid": totals["invalid"]}
        if self._plan.tuning.tpcn:
            found["jump_share"] = tpcn / np.maximum(tpcn + walks, 1)
            found["jump_acceptance_rate"] = totals["tpcn_alpha"] / np.maximum(tpcn, 1)
        if self._plan.tuning.has_modes:
            found["mode"] = kernel.labels(log.x[:, 0])
        return found

    def _mean_scale(self, kernel: Metropolis) -> float:
        """det(S)^(1/d), as a geometric mean over the stored members."""
        _, _, columns, scale = kernel.walk
        if self._members == 1:  # scalar arithmetic is quicker than NumPy here
            return float(
                scale[0] * math.exp(sum(map(math.log, columns[0].diagonal().tolist())) / columns.shape[1])
            )
        logs = np.log(columns.diagonal(0, 1, 2) * scale[:, None])
        return math.exp(np.add.reduce(logs, None) / logs.size)

    def of_emulator(self, moves: Sequence[Correction], evaluations: int) -> Statistics:
        """Return the statistics of a draw's delayed-acceptance `moves`.

        `evaluations` counts true ones only.
        """
        if moves:
            self._emulator_acceptance = sum(move.alpha for move in moves) / len(moves)
            self.strays += sum(move.shortfall > self._undervalued for move in moves)
        share = len(moves) / max(evaluations, len(moves), 1)
        last = moves[-1] if moves else Correction(0.0, 0.0)
        return {
            "emulator_share": share,
            "emulator_acceptance_rate": self._emulator_acceptance,
            "proposal_lp": last.lp,
            "proposal_emulated_lp": last.surrogate_lp,
        }


@dataclass(frozen=True)
class Names:
    """Which statistics a step declares to PyMC, and under which names."""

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

    def declarations(self, plan: Plan, density: BlockDensity) -> Declarations:
        integers = [
            "n_evals", "n_invalid", "doubts",
            *["total_evals"] * (density.feeders.has_boxes or density.feeders.has_subjects),
            *["total_calls"] * bool(density.gate.ops or density.socket),
            *[*PURPOSES.values(), "phase"] * plan.emulates,
            *["mode"] * plan.tuning.has_modes,
            *["round_trips", "n_levels"] * bool(plan.levels),
        ]  # fmt: skip
        floats = [
            self.acceptance, "mean_acceptance_rate", "proposal_scale",
            *["lp"] * self.has_lp,
            *["jump_share", "jump_acceptance_rate"] * plan.tuning.tpcn,
            *["emulator_share", "emulator_acceptance_rate"] * plan.emulates,
            *["proposal_lp", "proposal_emulated_lp"] * plan.emulates,
            *["swap_rate", "swap_rate_min", "beta_min"] * bool(plan.levels),
        ]  # fmt: skip
        kinds = {
            **dict.fromkeys(floats, np.float64),
            **dict.fromkeys(integers, np.int64),
            "warning": SamplerWarning,
        }
        return {name: (kind, []) for name, kind in kinds.items()}

    def for_pymc(self, stats: Statistics) -> Statistics:
        stats[self.acceptance] = stats.pop("acceptance_rate")
        if said := stats["warning"]:  # as a statistic, it reaches the parent process, which logs it
            stats["warning"] = as_warning(said)
        if not self.has_lp:
            del stats["lp"]
        return stats


def as_warning(message: Message) -> SamplerWarning:
    """Wrap a message for PyMC to log.

    If every chain of a run sends the message, only the first chain to reach this process is shown. The others
    are logged at the debug level.
    """
    level = "warn" if message.is_warning else "info"
    if not message.speaker:
        return SamplerWarning(WarningType.BAD_PARAMS, message.text, level)
    run, chain = message.speaker
    level = level if _SPEAKERS.setdefault(run, chain) == chain else "debug"
    return _ForAll(WarningType.BAD_PARAMS, message.text, level, extra=message)


class _ForAll(SamplerWarning):
    """A warning that every chain sends.

    Unpickling calls `as_warning`, so the parent process shows only one.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return as_warning, (self.extra,)


def as_dtypes(declared: Declarations) -> dict[str, type | np.dtype]:
    """Put shapes into subarray dtypes, since PyMC's default backend ignores the declared shapes."""
    return {
        name: np.dtype((kind, tuple(shape))) if shape else kind for name, (kind, shape) in declared.items()
    }


def progress_columns(
    block: str, chains: int, has_calls: bool, has_phases: bool
) -> tuple[list[TextColumn], dict[str, list[Any]]]:
    """Return the progress bar's columns, and their first values.

    The count is of the calls so far if the model has a Python function, and otherwise of the last draw's
    evaluations. PyMC merges the fields of all steps, so each field's name begins with its block's.
    """
    fields = {
        **({"phase": ("Phase", "", PHASES[Phase.SEARCH])} if has_phases else {}),
        "accept": ("Accept", ":0.2f", 0.0),
        "count": ("Calls" if has_calls else "Evals", ":,", 0),
    }
    columns = [
        TextColumn(f"{{task.fields[{block}_{name}]{form}}}", table_column=Column(title, ratio=1))
        for name, (title, form, _) in fields.items()
    ]
    return columns, {f"{block}_{name}": [first] * chains for name, (*_, first) in fields.items()}


def progress_values(block: str, stats: Mapping[str, Any]) -> dict[str, Any]:
    return {
        **({f"{block}_phase": PHASES[Phase(stats["phase"])]} if "phase" in stats else {}),
        f"{block}_accept": stats["mean_acceptance_rate"],
        f"{block}_count": stats.get("total_calls", stats["n_evals"]),
    }
