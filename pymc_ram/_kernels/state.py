"""The arrays that the loop reads and writes. The first axis of each is the lane."""

from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

OFF = np.inf
"""A counter at which a gain is zero."""

HUGE = 1e13
"""Finite terms of this size are added up apart from the rest, whose differences they would round away."""


class Law(IntEnum):
    """How y is proposed."""

    SHELL = 0
    NORMAL = 1
    STUDENT = 2
    AXIS = 3  # the fast start's search along one axis at a time
    STAY = 4  # y = x, which measures the noise of a random log density


class Shape(IntEnum):
    """What adapts the shape of S."""

    FIXED = 0
    RAM = 1
    COVARIANCE = 2


class Rule(NamedTuple):
    """The settings of one call to the loop."""

    law: int
    df: float | None  # None but for Law.STUDENT
    shape: int
    adapt_scale: bool
    target_accept: float
    gamma: float
    scale_gamma: float
    spread: float  # S over the Cholesky factor of the covariance, for Shape.COVARIANCE
    lowest: float  # bounds on the eigenvalues of S S^T; 0 and inf for none
    highest: float
    limit: float  # adaptation keeps step lengths between 1 / limit and limit
    stride: int = 0  # iterations between additions to the moments; 0 for none
    restrained: bool = False  # shorten steps that go far beyond what the chain has seen
    is_trial: bool = False  # of another proposal than the chain's: no jumps, and no trail
    jump_stride: int = 0  # like `stride`, for the jumps' moments; 0 also freezes the jumps

    @property
    def adapts(self) -> bool:
        return self.shape != Shape.FIXED or self.adapt_scale

    @property
    def has_target(self) -> bool:
        """Whether it steers the acceptance rate."""
        return self.shape == Shape.RAM or self.adapt_scale

    def frozen(self) -> Self:
        return self._replace(shape=Shape.FIXED.value, adapt_scale=False, jump_stride=0)


_LANE = np.dtype(
    [
        ("lp", "f8"),  # the log density at x, less its huge terms
        ("proposed_lp", "f8"),
        ("huge", "f8"),  # the sum of those: a solver's failure value, as a rule
        ("proposed_huge", "f8"),
        ("own_lp", "f8"),  # with a random log density, the parts of those two that no other block changes
        ("own_huge", "f8"),
        ("excess", "f8"),  # with a ladder, the part of lp that beta multiplies
        ("proposed_excess", "f8"),
        ("is_jump", "f8"),  # whether the last proposal was one
        ("correction", "f8"),  # the log ratio of its proposal densities; -inf rules it out
        ("fraction", "f8"),  # how much of its length was left to it
        ("change", "f8"),  # its log acceptance ratio
        ("accepted", "f8"),  # whether it was accepted
        ("height", "f8"),  # all that the lane's own moves have added to lp
        ("peak", "f8"),  # the greatest height so far
        ("iterations", "f8"),
        ("walks", "f8"),  # random-walk proposals
        ("alpha", "f8"),  # the sum of their acceptance probabilities
        ("aim", "f8"),  # the sum of the target rates in force for them
        ("moves", "f8"),  # iterations that changed x
        ("invalid", "f8"),  # proposals whose log density was NaN or +inf
    ]
)


EXTENT = np.dtype(
    [
        ("low", "f8"),  # the range that the coordinate has been seen in
        ("high", "f8"),
        ("is_log", "?"),  # of a positive quantity, or of odds
        ("ceiling", "f8"),  # above this, the model's variable overflows
        ("is_periodic", "?"),
        ("chart", "f8"),  # a periodic coordinate is kept within pi of this
    ],
    align=True,
)


class Walkers(NamedTuple):
    """Where the lanes are, their running totals, and the loop's scratch space."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    origin: np.ndarray  # x when the draw began
    lanes: np.ndarray
    extent: np.ndarray  # by lane and coordinate
    vector: np.ndarray

    @classmethod
    def at(cls, x: np.ndarray, extent: np.ndarray) -> Self:
        x = np.array(x, np.float64, order="C")
        lanes, extent = np.zeros(len(x), _LANE), np.array(np.broadcast_to(extent, x.shape), order="C")
        return cls(x, x.copy(), np.zeros_like(x), x.copy(), lanes, extent, np.zeros(x.shape[1]))

    @property
    def first_total(self) -> float:
        """The first lane's log density."""
        return float(self.lanes["lp"].item(0) + self.lanes["huge"].item(0))

    def see(self, widths: np.ndarray) -> None:
        """Count all within these distances of x as seen."""
        self.extent["low"] = np.minimum(self.extent["low"], self.x - widths)
        self.extent["high"] = np.maximum(self.extent["high"], self.x + widths)

    def centre_charts(self, lanes: np.ndarray | slice = slice(None)) -> None:
        """Put the cut of each periodic coordinate opposite the lane's present position."""
        self.extent["chart"][lanes] = self.x[lanes]


_GAINS = np.dtype(
    [
        ("scale", "f8"),
        ("n", "f8"),  # iterations behind the shape's gain
        ("scale_n", "f8"),  # iterations behind the scale's gain
    ]
)


class Proposal(NamedTuple):
    """S, kept as `gains["scale"]` times a factor, and what adapts it."""

    columns: np.ndarray  # columns[g, j] is column j of the factor, so that the loops vectorise
    gains: np.ndarray
    axes: np.ndarray  # signed step lengths for Law.AXIS

    @classmethod
    def of(cls, S: np.ndarray, n: float | np.ndarray = 0.0) -> Self:
        gains = np.zeros(len(S), _GAINS)
        gains["scale"], gains["n"], gains["scale_n"] = 1.0, n, OFF
        return cls(np.array(S.swapaxes(1, 2), np.float64, order="C"), gains, np.zeros(S.shape[:2]))

    @property
    def S(self) -> np.ndarray:
        return self.gains["scale"][:, None, None] * self.columns.swapaxes(1, 2)

    @property
    def widths(self) -> np.ndarray:
        """The length of each row of S."""
        return np.asarray(np.linalg.norm(self.S, axis=2))

    def set_factor(self, S: np.ndarray, lanes: np.ndarray | slice = slice(None)) -> None:
        self.columns[lanes] = S[lanes].swapaxes(1, 2)
        self.gains["scale"][lanes] = 1.0


class Moments(NamedTuple):
    """Sums over visited points, taken about `centre` so that they keep their precision."""

    weight: np.ndarray
    centre: np.ndarray
    first: np.ndarray
    second: np.ndarray
    within: np.ndarray  # like `second`, but about the point where each draw began; it may be empty

    @classmethod
    def about(cls, centre: np.ndarray, within_draws: bool = False) -> Self:
        count, d = centre.shape
        second, within = np.zeros((count, d, d)), np.zeros((count, d * within_draws, d))
        return cls(np.zeros(count), centre.copy(), np.zeros((count, d)), second, within)

    def restart(self, centre: np.ndarray, lanes: np.ndarray | slice) -> None:
        for sums in self:
            sums[lanes] = 0.0
        self.centre[lanes] = centre[lanes]


NO_MOMENTS = Moments.about(np.zeros((0, 0)))

JUMP_TALLIES = ("walks", "walk_distance", "jumps", "jump_distance", "alpha", "waited", "log_radius")
_JUMP = np.dtype(
    [
        ("share", "f8"),  # of the iterations
        ("length", "f8"),
        ("credit", "f8"),  # toward the next jump
        ("neck", "f8"),  # while tuning: the nats that jumps gain for each unit of a curve's first z, signed
        ("lure", "f8"),  # and for each unit of its largest z; with a neck, of the first toward the mouth
        ("wait", "f8"),  # jumps since the last accepted one
        ("radius", "f8"),  # |z|^2 where the last jump began
        ("is_usual", "f8"),  # whether that was of the kind that the tallies count
        *((name, "f8") for name in JUMP_TALLIES),
    ]
)


class Jumps(NamedTuple):
    """The law that jumps move about: its centre, and its factor C by columns."""

    centre: np.ndarray
    columns: np.ndarray
    lanes: np.ndarray
    moments: Moments = NO_MOMENTS

    @classmethod
    def unused(cls, count: int, d: int) -> Self:
        lanes = np.zeros(count, _JUMP)
        lanes["length"] = 0.7
        return cls(np.zeros((count, d)), np.tile(np.eye(d), (count, 1, 1)), lanes)


_LEVEL = np.dtype(
    [
        ("beta", "f8"),
        ("offers", "f8"),  # of a swap with the next level
        ("alpha", "f8"),  # the sum of their acceptance probabilities
        ("heading", "f8"),  # which end of the ladder this level's replica saw last
    ]
)
_SWAPS = np.dtype([("offers", "f8"), ("alpha", "f8"), ("trips", "f8")])


class Ladder(NamedTuple):
    """The levels of a tempered chain, and the fence that keeps the hot ones proper."""

    levels: np.ndarray
    centre: np.ndarray
    inverse_width: np.ndarray  # 0 where there is no fence
    swaps: np.ndarray  # totals over the levels, and replicas that have been to the hottest and back
    kept: int  # how many of the terms, counted from the first, are not tempered

    @classmethod
    def cold(cls, d: int, kept: int) -> Self:
        ladder = cls(np.zeros(0, _LEVEL), np.zeros(d), np.zeros(d), np.zeros(1, _SWAPS), kept)
        return ladder.at(np.ones(1))

    def at(self, betas: np.ndarray) -> Self:
        levels = np.zeros(len(betas), _LEVEL)
        levels["beta"] = betas
        return self._replace(levels=levels)

    def clear_tallies(self) -> None:
        self.levels["offers"] = self.levels["alpha"] = 0.0


class Target(NamedTuple):
    """A compiled log density, as the loop sees it. It holds addresses, so it is never stored."""

    callback: int
    table: int
    terms: np.ndarray  # receives the callback's output, whose sum is the log density


class Ownership(NamedTuple):
    """With groups: the lane that each element of the log density belongs to, and its value at x."""

    owner: np.ndarray = np.zeros(0, np.int32)
    held: np.ndarray = np.zeros(0)
    unowned: np.ndarray = np.zeros(0, np.intp)  # those elements' indices
    by_lane: np.ndarray = np.zeros(0)  # scratch space that fits in a cache; the first is for no lane
    structure: int = 0  # a checksum of the context for which `owner` was found
