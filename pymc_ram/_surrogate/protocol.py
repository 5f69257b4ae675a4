"""What training and the kernels need of a way to predict a solver's outputs.

A `Surrogate` is one finished fit. A `Regressor` makes such fits round after round, and knows where the next
calls would help it most. `radial` and `network` each implement both.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._internals.numba.routines import Bound
from .._kernels.transport import TransportMap
from .accuracy import Exploration, HeldOut
from .oracle import Call, Oracle
from .probe import Dependencies


class Slots(NamedTuple):
    """The arrays through which compiled code and a surrogate pass values to each other."""

    circles: np.ndarray  # the indices of the periodic coordinates
    others: np.ndarray  # the values that other blocks feed the solver now
    outputs: np.ndarray
    slopes: np.ndarray  # the derivative of the log density by each output


class Callbacks(NamedTuple):
    """A surrogate in compiled form. Each callback takes the address of a point, and that of its result."""

    predict: Bound
    """Fills the outputs. Its result is one number, which is added to the log density: as a rule, a penalty
    for a place far from the calls."""

    pull_back: Bound | None = None
    """Runs after `predict`, and adds to its result the gradient that the slopes and the penalty imply."""


class Surrogate(Protocol):
    """A finished fit that predicts the solver's outputs. It is plain data, and never changes."""

    @property
    def operations(self) -> int:
        """The number of multiplications in one prediction."""

    @property
    def size(self) -> int:
        """The number of outputs."""

    def predict(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The outputs, by point."""

    def bind(self, slots: Slots) -> Callbacks: ...

    def to_arrays(self) -> dict[str, Any]:
        """Named arrays and numbers for a saved run, without what the outputs of the `anchors` imply."""

    @property
    def anchors(self) -> Sequence[Call]:
        """The calls whose outputs span the predictions."""

    @property
    def nodes(self) -> Sequence[Call]:
        """Calls that it was fitted to, the plausible ones first. Empty after `from_arrays`."""

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], anchors: Sequence[Call]) -> "Surrogate": ...


class Focus(NamedTuple):
    """The part of the tempered posterior, prior x likelihood^power, in which a fit must be accurate."""

    power: float
    level: float  # the typical log density of its draws
    depth: float  # the nats by which a *plausible* point may lie below the level
    transport: TransportMap | None = None  # a map that makes the tempered posterior nearly Gaussian

    @property
    def floor(self) -> float:
        return self.level - self.depth


class Assessment(NamedTuple):
    """How well a surrogate predicts the tempered log density at calls that it was not fitted to."""

    error: float  # nats, as `accuracy.spread` measures it
    usual_error: float  # nats: the median absolute error
    acceptance: float  # the rate at which the true density would accept independent emulated draws
    is_covered: bool = True  # the calls reach as far as the emulated posterior does


class Design(NamedTuple):
    """The points at which the next round is to call the solver."""

    picks: list[int]  # indices of explored points. The first few may be probes, far from all earlier calls
    beyond: np.ndarray  # points where no exploration has been
    is_fair: bool  # the picks are a random sample, so that their errors measure the surrogate


class Regressor(Protocol):
    """Fits surrogates to one block's calls, and chooses the next calls. Use it inside `algebra`."""

    def __init__(self, oracle: Oracle, dependencies: Dependencies) -> None: ...

    @staticmethod
    def can_fit(dependencies: Dependencies, call: Call) -> bool:
        """Whether this kind of regressor can handle the solver's numbers of inputs and outputs."""

    @property
    def surrogate(self) -> Surrogate:
        """The latest fit."""

    @property
    def most_calls(self) -> int:
        """The number of calls beyond which more would improve the fit little."""

    @property
    def least_round(self) -> int:
        """The fewest calls that are worth a new fit."""

    def fit(self, calls: Sequence[Call], focus: Focus) -> None:
        """Fit a new surrogate. The calls come oldest first, with their tempered log densities."""

    def assess(self, explored: Exploration, focus: Focus, latest: HeldOut) -> Assessment:
        """Estimate the latest fit's accuracy. `latest` has the errors at the last round's calls."""

    def design(self, explored: Exploration, focus: Focus, count: int, is_last: bool) -> Design:
        """Choose about `count` calls. Call `assess` first. A round that `is_last` checks every tail."""
