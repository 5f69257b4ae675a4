"""What a tuner is told."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from .._surrogate.memory import Earlier
from .._surrogate.oracle import Unsuited
from .checkpoint import Checkpoint
from .rules import Rule

Thinning = Literal["fixed", "measured", "block"]
_AMPLE = 32  # workers, from which one that idles costs fewer rounds than repeats of their own would


@dataclass(frozen=True, kw_only=True)
class Economy:
    """What a run asks of the tuning of a block that calls a solver. `pm.sample` can ask nothing."""

    is_shared: bool = False  # it serves several chains, and they draw for as long as they need to
    starts: Sequence[np.ndarray] = ()  # of the other chains
    chains: int = 1
    tune: int = 0  # draws
    ess: float = math.inf  # that they are to reach together
    batch: int = 1  # the calls that can be under way at once
    calls: float = math.inf  # that it may make
    is_exact: bool = True
    may_emulate: bool = True  # unless another chain has tried in vain
    earlier_calls: Sequence[float] = ()  # lower limits, under which a cache holds the calls of this very run
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    @property
    def spares_a_worker(self) -> bool:
        """For the calls that check whether the solver is repeatable."""
        return self.batch >= _AMPLE

    @property
    def room(self) -> int:
        """In a batch, for all other calls."""
        return self.batch - self.spares_a_worker

    @property
    def share(self) -> int:
        """Of each chain, while all draw."""
        return -(-self.batch // self.chains)


@dataclass(frozen=True, kw_only=True)
class TuningOptions:
    rule: Rule  # the step's own
    start_rule: Rule  # RAM's, on which the fast start runs
    adapt: str
    iterations: int  # of a draw, at first
    is_log: np.ndarray  # by coordinate: it is the logarithm of a positive quantity, or of odds
    classes: np.ndarray | int = 0  # likewise: their number, if its nearest integer is a class label

    is_warm: bool = False  # the first S was given, and is probably good
    is_conditional: bool = False  # other blocks move
    is_noisy: bool = False  # the log density is random
    is_costly: bool = False  # it calls Python
    may_hang: bool = False  # far from the posterior

    fast_start: bool = True
    owns_target: bool = False  # acceptance rate: the user has not set it, so noise or batches may lower it
    tpcn: bool = False
    transport: bool = False
    darting: bool = False  # between the modes of each group
    has_subjects: bool = False  # its groups share an emulated solver, and their scan says when to search
    thinning: Thinning = "fixed"
    is_plain: bool = False  # it has one member, which feeds a solver, and takes no turns
    economy: Economy = Economy()

    @property
    def has_batches(self) -> bool:
        """Whether it evaluates several proposals at once, if it has no emulator."""
        return self.is_plain and self.economy.batch > 1

    @property
    def has_modes(self) -> bool:
        """Whether it may sample several. Other blocks would move them."""
        return self.transport and not self.is_conditional and self.rule == self.start_rule


@dataclass(frozen=True)
class EmulationOptions:
    surrogate: TuningOptions  # for the chain on the emulator
    evaluations: int | None  # the user's number for a draw
    is_required: bool
    title: str  # of the step
    earlier: Earlier | None = None
    economy: Economy = Economy()

    def refuse(self, reason: Unsuited) -> None:
        if self.is_required:
            raise ValueError(f"{self.title}: `emulate` is True, but {reason}.") from None
        logging.getLogger("pymc.ram").info(
            f"{self.title} has no emulator: {reason}. {cost_without(len(self.surrogate.is_log))}"
        )


def cost_without(d: int) -> str:
    """A chain begins with 4 d iterations in a draw, and the kept draws of most posteriors need d or more."""
    return (
        f"The solver is called in every iteration instead. Expect {max(d, 3)} to {4 * d} calls a draw, "
        f"or {2000 * max(d, 3):,} to {8000 * d:,} for a chain of 1,000 + 1,000 draws."
    )
