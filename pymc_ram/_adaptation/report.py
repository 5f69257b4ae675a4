"""What tuning returns. All of it is plain data."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from .._kernels.chain import Chain
from .._kernels.metropolis import Metropolis
from .._surrogate.memory import Memory
from .._surrogate.validation import Validation
from .rules import RuleState

ENOUGH = 100
"""A rate is judged on no fewer proposals."""


class Phase(IntEnum):
    """What a draw's calls are for. The numbers are stored."""

    SEARCH = 0  # for modes
    TRAINING = 1  # of the emulator
    CHECKING = 2  # it, with calls that it is not fitted to
    TUNING = 3  # the proposal
    DRAWING = 4


class Kernel(Protocol):
    """What makes a chain's kept draws."""

    @property
    def is_exact(self) -> bool:
        """Whether the draws follow the chain's target."""

    @property
    def is_frozen(self) -> bool:
        """Whether nothing changes it."""

    @property
    def draws_at_once(self) -> int:
        """That come from one batch of evaluations."""

    @property
    def iterations(self) -> int: ...

    @property
    def metropolis(self) -> Metropolis: ...

    def adopt(self, chain: Chain) -> None: ...

    def advance(self, chain: Chain, iterations: int) -> None: ...


class Walks(NamedTuple):
    """Some random-walk proposals of each member."""

    proposals: np.ndarray
    acceptance: np.ndarray
    target: float


class OtherMode(NamedTuple):
    """A place that may hold as much mass as the chain's. It may well be in the same mode."""

    x: np.ndarray
    lp: float  # the usual value there
    log_mass: float  # that, and the log determinant of a factor of the covariance
    is_peak: bool = False  # and not a random point of its mode


@dataclass
class Report:
    """What tuning saw, for the warnings. A field is empty where it has nothing to say."""

    draws: int
    since: np.ndarray  # the members' counts when the last part of tuning began
    is_untuned: bool = False
    walks: Walks | None = None  # of that part
    noisy_walks: Walks | None = None  # the same, where the log density is random
    climbing: np.ndarray | None = None  # by member: its log density was still rising
    unbounded: np.ndarray | None = None  # by member and coordinate: S grew without bound
    modes: list[OtherMode] = field(default_factory=list)
    mode_weights: np.ndarray = field(default_factory=lambda: np.ones(1))  # by the kernel's labels
    modes_left_out: int = 0  # that are known to be separate, and to matter
    has_open_search: bool = False  # it ended while new modes still appeared
    lacks_search: bool = False  # tuning ended before it was due
    is_unsearched: bool = False  # the log density is noisy, and no smooth fit could show its modes
    group_weights: np.ndarray | None = None  # by member and peak
    crowded: np.ndarray | None = None  # by member: it has more modes that matter than peaks
    has_shared_mode: bool = False  # with other values of the other blocks, its light peaks are the heavy ones
    has_late_ladder: bool = False  # it was built only at the end
    has_short_ladder: bool = False
    emulator_failure: str | None = None
    is_likelihood: bool = False  # what the black boxes return
    is_estimate: bool = False  # tuning takes the log density for a random one, and will measure its noise
    noise: float | None = None  # the standard deviation of that
    lacks_calls: bool = False  # a budget has cut it short, or may be why the emulator has failed
    earlier_failure: str | None = None  # why an earlier run's calls were of no use
    starts: list[np.ndarray | None] = field(default_factory=list)  # for the chains that share the tuning
    has_short_search: bool = False  # for modes: a budget ended it while its climbs disagreed
    search_cells: float = 0.0  # parts of the prior with different outputs, if too many for the search
    may_train_again: bool = False  # the run does so if the kept draws linger, and else gives the warning
    validation: Validation | None = None  # of an approximate kernel
    memory: Memory | None = None


class Tuned(NamedTuple):
    kernel: Kernel
    rule_state: RuleState  # where the rule stopped. It is stored, so that a resumed run can go on adapting
    report: Report


def never_moved(members: np.ndarray) -> np.ndarray:
    return (members["moves"] == 0) & (members["iterations"] >= ENOUGH)
