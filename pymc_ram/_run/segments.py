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
    """The instructions for a leader, which is a chain that tunes on behalf of others too."""

    starts: Sequence[Point]  # the other chains' starting points
    calls: float  # the most calls that its tuning may make
    may_emulate: bool = True  # False if an earlier leader ended up without an emulator
    earlier_calls: Sequence[float] = ()  # `calls` in earlier runs, whose calls a cache can replay


class Lesson(NamedTuple):
    """Kept draws that a leader is to train its emulator on, after which they are discarded."""

    values: dict[str, np.ndarray]
    lp: np.ndarray
    calls: float  # the most calls that the training may make
    discarded: int  # the calls that were spent on the discarded draws


class Position(NamedTuple):
    """All that an engine needs to go on with a chain."""

    point: Point
    state: Any  # the steps' `sampling_state`
    draws: int = 0  # tuning included
    work: int = 0  # log-density evaluations so far, which set the length of the next segment
    saved: Sequence[Saved] = ()  # by step: the stored state to restore, if the chain is being resumed
    lead: Lead | None = None
    lesson: Lesson | None = None
    spent: float = 0  # the part of `lead.calls` that has been used
    checkpoints: Sequence[Checkpoint] = ()  # by step: the state from which a stopped tuning goes on


class Segment(NamedTuple):
    """Consecutive draws of one chain, with their statistics and the chain's status after them."""

    values: dict[str, np.ndarray]
    statistics: list[dict[str, np.ndarray]]  # by step
    warnings: list[SamplerWarning]
    end: Position | None  # None if the segment was cut short
    is_interrupted: bool  # whether Ctrl-C cut it short
    calls: int  # calls of the user's functions, including those of an unfinished draw
    best: tuple[float, Point]  # the highest log density and its point, or -inf if the blocks give none
    is_in_doubt: bool  # whether more draws may well bring a warning
    is_emulating: bool  # whether some block has an emulator, or is still trying to train one
    is_spent: bool  # whether it stopped because its next calls would have exceeded the limit
    phase: Phase
    draws_at_once: int  # the draws that one batch of calls yields
    approximation: Approximation | None  # the emulator's measured error, with `exact=False`
    lingers: bool  # whether the chain stays long where its emulator's log density is far too low
    noise: float  # the standard deviation of a random log density: 1 until measured, and 0 if not random
    iterations: int  # the calls that the next draw takes if there is no emulator
    skipped: int  # tuning draws at the end that were skipped, and are copies of the last real one
    left: Any = None  # the steps' state in the middle of a draw, if the segment was cut short

    @property
    def length(self) -> int:
        return len(next(iter(self.values.values())))
