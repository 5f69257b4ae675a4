"""The arrays that the loop reads and writes. The first axis of each is the lane."""

from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

OFF = np.inf
"""A counter at which a gain is zero."""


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
    df: float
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
    within_draw: bool = False  # take moments about the point where the draw began
    jumping: bool = False
    jump_stride: int = 0  # like `stride`, for the jumps' moments; 0 also freezes the jumps

    def frozen(self) -> Self:
        return self._replace(shape=Shape.FIXED.value, adapt_scale=False, jump_stride=0)


_LANE = np.dtype(
    [
        ("lp", "f8"),  # the log density at x
        ("proposed_lp", "f8"),
        ("estimate", "f8"),  # the part of a random lp that other blocks cannot change
        ("excess", "f8"),  # with a ladder, the part of lp that beta multiplies
        ("proposed_excess", "f8"),
        ("is_jump", "f8"),  # whether the last proposal was one
        ("correction", "f8"),  # the log ratio of its proposal densities
        ("accepted", "f8"),  # whether the last proposal was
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


class Walkers(NamedTuple):
    """Where the lanes are, their running totals, and the loop's scratch space."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    origin: np.ndarray  # x when the draw began
    lanes: np.ndarray
    vector: np.ndarray
    matrices: np.ndarray

    @classmethod
    def at(cls, x: np.ndarray, bounded: bool = False) -> Self:
        x = np.array(x, np.float64, order="C")
        count, d = x.shape
        matrices = np.zeros((2, d, d) if bounded else (2, 0, 0))
        return cls(x, x.copy(), np.zeros_like(x), x.copy(), np.zeros(count, _LANE), np.zeros(d), matrices)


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
    axes: np.ndarray  # the running mean for Shape.COVARIANCE; signed step lengths for Law.AXIS

    @classmethod
    def of(cls, S: np.ndarray, n: float | np.ndarray = 0.0) -> Self:
        gains = np.zeros(len(S), _GAINS)
        gains["scale"], gains["n"], gains["scale_n"] = 1.0, n, OFF
        return cls(np.array(S.swapaxes(1, 2), np.float64, order="C"), gains, np.zeros(S.shape[:2]))

    @property
    def S(self) -> np.ndarray:
        return self.gains["scale"][:, None, None] * self.columns.swapaxes(1, 2)

    def set_factor(self, S: np.ndarray, lanes: np.ndarray | slice = slice(None)) -> None:
        self.columns[lanes] = S[lanes].swapaxes(1, 2)
        self.gains["scale"][lanes] = 1.0


class Moments(NamedTuple):
    """Sums over visited points, taken about `centre` so that they keep their precision."""

    weight: np.ndarray
    centre: np.ndarray
    first: np.ndarray
    second: np.ndarray
    within: np.ndarray  # like `second`, but about the point where each draw began

    @classmethod
    def about(cls, centre: np.ndarray) -> Self:
        count, d = centre.shape
        square = np.zeros((count, d, d))
        return cls(np.zeros(count), centre.copy(), np.zeros((count, d)), square, square.copy())

    def restart(self, centre: np.ndarray, lanes: np.ndarray | slice) -> None:
        for sums in self:
            sums[lanes] = 0.0
        self.centre[lanes] = centre[lanes]


NO_MOMENTS = Moments.about(np.zeros((0, 0)))

JUMP_TALLIES = ("walks", "walk_distance", "jumps", "jump_distance", "alpha", "waited", "log_radius")
_JUMP = np.dtype([(name, "f8") for name in ("share", "length", "credit", "wait", "radius", *JUMP_TALLIES)])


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
        ("trips", "f8"),  # at level 0: replicas that have been to the hottest level and back
    ]
)


class Ladder(NamedTuple):
    """The levels of a tempered chain, and the fence that keeps the hot ones proper."""

    levels: np.ndarray
    centre: np.ndarray
    inverse_width: np.ndarray  # 0 where there is no fence

    @classmethod
    def at(cls, betas: np.ndarray, centre: np.ndarray, inverse_width: np.ndarray) -> Self:
        levels = np.zeros(len(betas), _LEVEL)
        levels["beta"] = betas
        return cls(levels, centre, inverse_width)

    def clear_tallies(self) -> None:
        self.levels["offers"] = self.levels["alpha"] = self.levels["trips"] = 0.0


class Target(NamedTuple):
    """A compiled log density, as the loop sees it. It holds addresses, so it is never stored."""

    callback: int
    table: int
    terms: np.ndarray  # receives the callback's output


class Ownership(NamedTuple):
    """With groups: the lane that each element of the log density belongs to, and its value at x."""

    owner: np.ndarray = np.zeros(0, np.intp)
    held: np.ndarray = np.zeros(0)
    structure: int = 0  # a checksum of the indices for which `owner` was found
