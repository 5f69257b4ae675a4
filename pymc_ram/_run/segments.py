"""What passes between a runner and an engine: where a chain stands, and what it has drawn since."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.stats.convergence import SamplerWarning

from .._adaptation.checkpoint import Checkpoint
from .._adaptation.report import Phase
from .._model.layout import Point
from .._results.record import Saved
from .._steps.sampler import Approximation


class Lead(NamedTuple):
    """What a chain is told if it is to tune for others too."""

    starts: Sequence[Point]  # of those
    calls: float  # that its tuning may make
    may_emulate: bool = True
    earlier_calls: Sequence[float] = ()  # the same in earlier runs, which a cache can replay


class Lesson(NamedTuple):
    """Kept draws that a leader is to train its emulator on, after which they are discarded."""

    values: dict[str, np.ndarray]
    lp: np.ndarray
    calls: float  # that it may make
    discarded: int  # the calls that the draws have taken


class Position(NamedTuple):
    point: Point
    state: Any
    draws: int = 0  # tuning included
    work: int = 0
    saved: Sequence[Saved] = ()  # by step, if the chain is yet to be resumed from these
    lead: Lead | None = None
    lesson: Lesson | None = None
    spent: float = 0  # of a lead's calls
    checkpoints: Sequence[Checkpoint] = ()  # by step, if its tuning is to begin from these


class Segment(NamedTuple):
    values: dict[str, np.ndarray]
    statistics: list[dict[str, np.ndarray]]  # by step
    warnings: list[SamplerWarning]
    end: Position | None  # None if it was cut short
    is_interrupted: bool  # by Ctrl-C
    calls: int  # of the user's functions, with those of a draw that was not finished
    best: tuple[float, Point]  # a log density, if such compare, and the point that has it
    is_in_doubt: bool  # more draws may well bring a warning
    is_emulating: bool  # some block has an emulator, or still hopes for one
    is_spent: bool  # its next calls would have passed the limit
    phase: Phase
    draws_at_once: int
    approximation: Approximation | None
    lingers: bool  # where its emulator is far too low
    noise: float  # of its log density
    iterations: int  # in its next draw, in calls, if it has no emulator
    skipped: int  # tuning draws at its end, which only repeat the one before
    left: Any = None  # the steps' state in the middle of a draw, if it was cut short

    @property
    def length(self) -> int:
        return len(next(iter(self.values.values())))
