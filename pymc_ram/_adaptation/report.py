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
"""The fewest proposals on which an acceptance rate is judged."""


class Phase(IntEnum):
    """What a draw's calls are for. Saved runs store these numbers."""

    SEARCH = 0  # searching for modes
    TRAINING = 1  # training the emulator
    CHECKING = 2  # checking the emulator, with calls that it is not fitted to
    TUNING = 3  # tuning the proposal
    DRAWING = 4


class Kernel(Protocol):
    """The transition that makes a chain's kept draws."""

    @property
    def is_exact(self) -> bool:
        """Whether the draws follow the chain's target."""

    @property
    def is_frozen(self) -> bool:
        """Whether the kernel's parameters stay fixed while it draws."""

    @property
    def draws_at_once(self) -> int:
        """The number of draws that come from one batch of evaluations."""

    @property
    def iterations(self) -> int: ...

    @property
    def metropolis(self) -> Metropolis: ...

    def adopt(self, chain: Chain) -> None: ...

    def advance(self, chain: Chain, iterations: int) -> None: ...


class Walks(NamedTuple):
    """Each member's number of random-walk proposals over a period, their acceptance rate, and its target."""

    proposals: np.ndarray
    acceptance: np.ndarray
    target: float


class OtherMode(NamedTuple):
    """A place that may hold as much mass as the chain's mode. It may turn out to be part of that mode."""

    x: np.ndarray
    lp: float  # the usual log density there
    log_mass: float  # `lp` plus the log determinant of a factor of the covariance
    is_peak: bool = False  # x is a peak, and not a random point of its mode


@dataclass
class Report:
    """What tuning saw, from which the warnings are made. A field that does not apply keeps its default."""

    draws: int
    since: np.ndarray  # the members' counts when the last part of tuning began
    is_untuned: bool = False
    walks: Walks | None = None  # in the last part of tuning
    noisy_walks: Walks | None = None  # in the last part of tuning, if the log density is random
    climbing: np.ndarray | None = None  # by member: its log density was still rising
    unbounded: np.ndarray | None = None  # by member and coordinate: S grew without bound
    modes: list[OtherMode] = field(default_factory=list)
    mode_weights: np.ndarray = field(default_factory=lambda: np.ones(1))  # by the kernel's labels
    modes_left_out: int = 0  # separate modes that matter, which the kernel does not sample
    has_open_search: bool = False  # the search for modes ended while new ones still appeared
    lacks_search: bool = False  # tuning ended before the search for modes was due
    is_unsearched: bool = False  # the log density is noisy, and no smooth fit could show its modes
    group_weights: np.ndarray | None = None  # the weights of the groups' peaks, by member and peak
    crowded: np.ndarray | None = None  # by member: it has more modes that matter than the kernel has peaks
    # At other values of the other blocks, the groups' light peaks are the heavy ones.
    has_shared_mode: bool = False
    has_late_ladder: bool = False  # the ladder was built only when tuning ended
    has_short_ladder: bool = False  # the ladder's top level is not hot enough
    emulator_failure: str | None = None
    is_likelihood: bool = False  # the black boxes return a log likelihood
    is_estimate: bool = False  # tuning takes the log density for a random one, and will measure its noise
    noise: float | None = None  # the standard deviation of a random log density, in nats
    lacks_calls: bool = False  # a budget has cut tuning short, or may be why the emulator has failed
    earlier_failure: str | None = None  # why an earlier run's calls were of no use
    # A starting point for each chain that shares the tuning, the tuning chain first. None leaves a chain at
    # its own start.
    starts: list[np.ndarray | None] = field(default_factory=list)
    has_short_search: bool = False  # a budget ended the search for modes while its climbs disagreed
    search_cells: float = 0.0  # parts of the prior with different outputs, if too many for the search
    # If the kept draws linger where the emulator is too low, the run trains it again, and warns only if it
    # does not.
    may_train_again: bool = False
    validation: Validation | None = None  # of an approximate kernel
    memory: Memory | None = None


class Tuned(NamedTuple):
    """The result of a tuner's `freeze`."""

    kernel: Kernel
    rule_state: RuleState  # where the rule stopped. It is stored, so that a resumed run can go on adapting
    report: Report


def never_moved(members: np.ndarray) -> np.ndarray:
    return (members["moves"] == 0) & (members["iterations"] >= ENOUGH)
