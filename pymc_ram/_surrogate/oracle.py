"""The two things that tuning asks of a model: the true outputs at some points, and what any outputs imply."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._kernels.domain import Domain
from .noise_scale import NoiseScale


class Unsuited(Exception):
    """Says why the boxes cannot be emulated."""


class Call(NamedTuple):
    """One true evaluation."""

    x: np.ndarray
    others: np.ndarray  # what other blocks fed the boxes
    outputs: np.ndarray | None  # None unless they are finite, and of the usual shapes
    lp: float

    def __deepcopy__(self, memo: object) -> "Call":
        """It never changes, and a tuner that is copied may hold many thousands."""
        return self

    @property
    def size(self) -> int:
        return 0 if self.outputs is None else len(self.outputs)


def arguments_of(calls: Sequence[Call]) -> tuple[np.ndarray, np.ndarray]:
    """Their points, and what other blocks fed the boxes, as a surrogate takes them."""
    return np.array([call.x for call in calls]), np.array([call.others for call in calls])


class Oracle(Protocol):
    """All outputs of one evaluation are read as one vector. With a noise scale, that holds the misfits."""

    script: Any  # the order and the shapes of the boxes' calls
    noise_scale: NoiseScale | None
    batch: int  # the calls that can be under way at once
    evaluated: int  # the points so far
    log: list[Call]  # of all true evaluations, with the outputs as the boxes gave them
    noise: float  # the standard deviation of the log density at one point, as far as it is known

    @property
    def calls_each(self) -> int:
        """That one point takes."""

    @property
    def rng(self) -> np.random.Generator: ...

    @property
    def is_log(self) -> np.ndarray:
        """By coordinate."""

    @property
    def is_interval(self) -> np.ndarray:
        """By coordinate: it holds the log odds of a place between two bounds."""

    @property
    def domain(self) -> Domain:
        """About any point."""

    @property
    def may_hang(self) -> bool:
        """Whether an absurd point may take for ever."""

    @property
    def is_mixture(self) -> bool:
        """Whether the compiled density adds up components, or takes the largest."""

    @property
    def size(self) -> int:
        """The cost of a compiled evaluation, in elements."""

    @property
    def boxes(self) -> str:
        """Their names and shapes, in the order of their calls."""

    @property
    def checksums(self) -> list[int]:
        """Of the data, and then of each term that may constrain the priors."""

    @property
    def is_noisy(self) -> bool:
        """Whether some box was declared to give a random estimate."""

    @property
    def is_repeatable(self) -> bool:
        """Whether no box has given two results for the same inputs."""

    def begin(self, x: np.ndarray) -> Call:
        """Make the first call, which sets the script."""

    def end(self) -> None:
        """The outputs are not needed any more."""

    def evaluate(self, points: np.ndarray, is_venture: bool = False) -> list[Call]:
        """How climbs and training reach the solver. No point depends on another's result.

        A venture goes where no chain need go, so a solver that raises there has merely failed.
        """

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Of a venture."""

    def latest(self) -> Call:
        """The call that judged the chain's latest proposal."""

    def as_read(self, call: Call) -> Call:
        """One of a log."""

    def others(self) -> np.ndarray:
        """What other blocks feed the boxes now."""

    def replay(self, points: np.ndarray, outputs: np.ndarray, power: float = 1.0) -> np.ndarray:
        """The log density at each point if the boxes gave these outputs. This is free.

        The likelihood is raised to the `power`, so 0 gives the priors alone.
        """

    def emulated(self, emulator: Any, tempering: np.ndarray) -> Any:
        """A chain's density on an `Emulator`. The `tempering` is laid out as `emulator.UNTEMPERED` is."""

    def inputs_at(self, x: np.ndarray, outputs: np.ndarray) -> object:
        """What the boxes would be given, in a form to compare. This is free."""

    def inputs(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The same as numbers, laid end to end for each point. They are NaN where the model raises."""
