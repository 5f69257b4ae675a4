"""The two things that tuning asks of a model: the true outputs at some points, and what any outputs imply."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._kernels.domain import Domain
from .noise_scale import NoiseScale


class Unsuited(Exception):
    """Raised if the black boxes cannot be emulated. The message says why."""


class Call(NamedTuple):
    """One evaluation of the true log density, with the outputs that the black boxes gave."""

    x: np.ndarray
    others: np.ndarray  # what other blocks fed the boxes
    outputs: np.ndarray | None  # None unless they are finite, and of the usual shapes
    lp: float

    def __deepcopy__(self, memo: object) -> "Call":
        """Share the call: it never changes, and a tuner that is copied may hold many thousands."""
        return self

    @property
    def size(self) -> int:
        return 0 if self.outputs is None else len(self.outputs)


def arguments_of(calls: Sequence[Call]) -> tuple[np.ndarray, np.ndarray]:
    """Return the calls' points and what other blocks fed the boxes, as `Surrogate.predict` takes them."""
    return np.array([call.x for call in calls]), np.array([call.others for call in calls])


class Oracle(Protocol):
    """Tuning's view of a model: it calls the black boxes, and finds the log density for any outputs.

    All outputs of one evaluation are read as one vector. With a noise scale, that vector holds the misfits.
    """

    script: Any  # the order and the shapes of the boxes' calls
    noise_scale: NoiseScale | None
    batch: int  # the calls that can be under way at once
    evaluated: int  # the number of points that `evaluate` has been given
    log: list[Call]  # all true evaluations, with the outputs as the boxes gave them
    noise: float  # the standard deviation of the log density at one point, as far as it is known

    @property
    def calls_each(self) -> int:
        """The number of black-box calls that the evaluation of one point takes."""

    @property
    def rng(self) -> np.random.Generator: ...

    @property
    def is_log(self) -> np.ndarray:
        """By coordinate: whether it is the logarithm of a model variable."""

    @property
    def is_interval(self) -> np.ndarray:
        """By coordinate: whether it holds the log odds of a place between two bounds."""

    @property
    def domain(self) -> Domain:
        """The block's domain. The centre of its chart is arbitrary, so use `Domain.about` to set it."""

    @property
    def may_hang(self) -> bool:
        """Whether an evaluation at an absurd point may never return."""

    @property
    def is_mixture(self) -> bool:
        """Whether the compiled density is a sum or a maximum of components, and so may have several modes."""

    @property
    def size(self) -> int:
        """The cost of one compiled evaluation, in array elements."""

    @property
    def boxes(self) -> str:
        """A description of the boxes' names and shapes, in the order of their calls."""

    @property
    def checksums(self) -> list[int]:
        """A checksum of the data, and then one of each term that may constrain the priors."""

    @property
    def is_noisy(self) -> bool:
        """Whether some box was declared to give a random estimate."""

    @property
    def is_repeatable(self) -> bool:
        """Whether no box has given two results for the same inputs."""

    def begin(self, x: np.ndarray) -> Call:
        """Make the first call, which sets the script."""

    def end(self) -> None:
        """Stop recording the boxes' outputs, and forget the noise and the noise scale."""

    def evaluate(self, points: np.ndarray, is_venture: bool = False) -> list[Call]:
        """Call the solver at each point. The calls are independent, so they may run as a batch.

        A *venture* goes where no chain need go, so an exception of the solver there counts as a failed call
        and is not raised.
        """

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """The true log density at each point. The calls are ventures, as `evaluate` defines them."""

    def latest(self) -> Call:
        """The call that judged the chain's latest proposal."""

    def as_read(self, call: Call) -> Call:
        """Convert a call from `log` to the form that `evaluate` returns: misfits, given a noise scale."""

    def others(self) -> np.ndarray:
        """The values that other blocks feed the boxes now."""

    def parts(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The log priors and the log likelihoods, as two rows, if the boxes gave these outputs."""

    def replay(self, points: np.ndarray, outputs: np.ndarray, power: float = 1.0) -> np.ndarray:
        """The log density at each point if the boxes gave these outputs. The solver is not called.

        The likelihood is raised to the `power`, so 0 gives the priors alone.
        """

    def emulated(self, emulator: Any, tempering: np.ndarray) -> Any:
        """A chain's density on an `Emulator`. The `tempering` is laid out as `emulator.UNTEMPERED` is."""

    def inputs_at(self, x: np.ndarray, outputs: np.ndarray) -> object:
        """The arguments that the boxes would get at x, in a form to compare. The solver is not called."""

    def inputs(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The boxes' arguments at each point, as one row of numbers. It is NaN where the model raises."""
