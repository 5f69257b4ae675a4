"""The options that a step and a run give to a tuner."""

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
# The batch size from which one worker is kept free for the checks of repeatability. That then costs fewer
# rounds of calls than giving the checks rounds of their own.
_AMPLE = 32


@dataclass(frozen=True, kw_only=True)
class Economy:
    """What a run asks of the tuning of a block that calls a solver. Under `pm.sample`, the defaults hold."""

    is_shared: bool = False  # one tuning serves several chains, which draw for as long as they need to
    starts: Sequence[np.ndarray] = ()  # the starting points of the other chains
    chains: int = 1
    tune: int = 0  # the number of tuning draws
    ess: float = math.inf  # the effective sample size that the chains are to reach together
    batch: int = 1  # the calls that can be under way at once
    calls: float = math.inf  # the most calls that tuning may make
    is_exact: bool = True
    may_emulate: bool = True  # False if no emulator is wanted, or another chain has tried one in vain
    # Lower limits on calls, under which this very run was made before, so that a cache holds its calls.
    earlier_calls: Sequence[float] = ()
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    @property
    def spares_a_worker(self) -> bool:
        """Whether a worker is kept free for the calls that check that the solver is repeatable."""
        return self.batch >= _AMPLE

    @property
    def room(self) -> int:
        """The number of calls in a batch, apart from the check of repeatability."""
        return self.batch - self.spares_a_worker

    @property
    def share(self) -> int:
        """The number of workers for each chain while all chains draw, rounded up."""
        return -(-self.batch // self.chains)


@dataclass(frozen=True, kw_only=True)
class TuningOptions:
    """What is known of a block and its log density, and which parts of its kernel a tuner is to learn."""

    rule: Rule  # the step's own adaptation rule
    start_rule: Rule  # RAM's rule, on which the fast start runs
    adapt: str
    iterations: int  # in each draw, when tuning begins
    is_log: np.ndarray  # by coordinate: whether it is the logarithm of a positive quantity, or of odds
    classes: np.ndarray | int = 0  # by coordinate: the number of classes if it rounds to a class label, or 0

    is_warm: bool = False  # the first S was given, and is probably good
    is_conditional: bool = False  # other blocks move too, so the target changes between draws
    is_noisy: bool = False  # the log density is random
    is_costly: bool = False  # the log density calls Python
    may_hang: bool = False  # the log density may never return at a point far from the posterior

    fast_start: bool = True
    owns_target: bool = False  # the user has set no target acceptance rate, so noise or batches may lower it
    tpcn: bool = False
    transport: bool = False
    has_modes: bool = False  # the kernel may sample several modes
    darting: bool = False  # learn moves between the modes of each group
    has_subjects: bool = False  # the groups share an emulated solver, and their scan says when to search
    thinning: Thinning = "fixed"
    is_plain: bool = False  # the block has one member, feeds a solver, and takes no turns in a scan
    economy: Economy = Economy()

    @property
    def has_batches(self) -> bool:
        """Whether the block evaluates several proposals at once, if it has no emulator."""
        return self.is_plain and self.economy.batch > 1


@dataclass(frozen=True)
class EmulationOptions:
    """The further options of a block whose tuning searches a solver's prior, and may train an emulator."""

    surrogate: TuningOptions  # for the chain on the emulator
    evaluations: int | None  # the user's `steps_per_draw`, or None for "auto"
    is_required: bool
    title: str  # names the step in messages
    earlier: Earlier | None = None
    economy: Economy = Economy()

    def refuse(self, reason: Unsuited) -> None:
        """Raise if the user has required an emulator. Otherwise log why there is none."""
        if self.is_required:
            raise ValueError(f"{self.title}: `emulate` is True, but {reason}.") from None
        logging.getLogger("pymc.ram").info(
            f"{self.title} has no emulator: {reason}. {cost_without(len(self.surrogate.is_log))}"
        )


def cost_without(d: int) -> str:
    """Tell the user how many calls to expect with no emulator.

    A chain begins with 4 d iterations in a draw, and the kept draws of most posteriors need d or more.
    """
    return (
        f"The solver is called in every iteration instead. Expect {max(d, 3)} to {4 * d} calls a draw, "
        f"or {2000 * max(d, 3):,} to {8000 * d:,} for a chain of 1,000 + 1,000 draws."
    )
