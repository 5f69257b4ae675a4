"""The prior's quantiles in each coordinate, and draws from it, found without calling the solver.

The model is seen only through its log density, so any prior will do. An improper one is replaced by a wide
distribution around the starting point.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ..._algebra import algebra
from ..._surrogate.oracle import Call, Oracle

OUTERMOST = 0.001
"""The search reaches from the prior's quantile at this level to its quantile at 1 minus this level."""

# The first grid on each side of the start, in multiples of a coordinate's size.
_OFFSETS = 4.0 ** np.arange(-12, 13)
_REFINEMENTS = 3  # times that the grid is refined
_KNOTS = 24  # points that each refinement adds
_LEVELS = ndtri(OUTERMOST) * np.linspace(1, -1, 41)  # levels of the table of quantiles, as normal scores
_IMPROPER = 5.0  # nats: a prior that has fallen by less at an end of the grid is taken to be improper
_FAR = 25.0  # the farthest that a logarithm may go from its start. Some priors have their median at 1e-300
_REACH = 1.5  # `reach` lies this many times as far from the median as the outermost quantiles do
_ON_A_CIRCLE = 1.0  # the largest width of a periodic coordinate, in radians
_FLAT_LOG_WIDTH = 2.0  # standard deviation of the normal that replaces an improper prior on a logarithm
_FLAT_FREEDOM = 3  # degrees of freedom of the Student's t that replaces any other improper prior
_NEAR_SHARE = 0.25  # the share of the draws that are shrunk toward the start if the prior is wide
_NEAR_SIZES = 3.0  # they shrink at most to a width of this many times the start's size
# Nats by which the log prior must differ from a sum over coordinates, to count as dependent.
_DEPENDENT = 0.01
_SWEEPS = 20  # Metropolis steps for each coordinate that then lead to the joint prior


def size_of(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 1.0, np.abs(x))


class Prior:
    """A table of each coordinate's prior quantiles, with the other coordinates held at the start."""

    deviations: np.ndarray | float = 0.0
    """The posterior's standard deviations, if a chain has shown them.

    With these, a value near 0 is not mistaken for a sign of a small scale.
    """

    def __init__(self, oracle: Oracle, start: Call) -> None:
        self._oracle, self._start, self._is_log = oracle, start, oracle.is_log
        with algebra():
            tables = [self._table(i) for i in range(len(start.x))]
        self._is_flat = np.array([table is None for table in tables])
        levels = ndtr(_LEVELS)
        spreads = np.where(
            self._is_log[:, None],
            _FLAT_LOG_WIDTH * _LEVELS,
            2 * size_of(start.x)[:, None] * stdtrit(_FLAT_FREEDOM, levels),
        )
        self._quantiles = np.array(
            [x + s if t is None else t for x, s, t in zip(start.x, spreads, tables, strict=True)]
        )
        low, high = self.at(np.outer([0.25, 0.75], np.ones(len(start.x))))
        self.widths = np.where(self._is_log, 1.0, np.where(self._is_flat, np.inf, (high - low) / 1.35))
        """A rough standard deviation, or inf where the prior is flat. It is 1 for a logarithm."""
        circles = oracle.domain.circles
        self.widths[circles] = np.minimum(self.widths[circles], _ON_A_CIRCLE)

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        assert self._start.outputs is not None
        return self._oracle.replay(points, self._start.outputs, power=0.0)

    def _table(self, i: int) -> np.ndarray | None:
        """One coordinate's quantiles while the others are held at the start, or None if it has none."""
        x, is_circle = self._start.x, i in self._oracle.domain.circles

        def along(values: np.ndarray) -> np.ndarray:
            (points := np.tile(x, (len(values), 1)))[:, i] = values
            return np.nan_to_num(self._log_density(points), nan=-np.inf, neginf=-np.inf)

        reach = np.pi if is_circle else _FAR + abs(x[i]) if self._is_log[i] else np.inf
        offsets = np.minimum(_OFFSETS * (1.0 if self._is_log[i] else size_of(x)[i]), reach)
        lp = along(grid := np.unique(x[i] + np.r_[-offsets, 0.0, offsets]))
        if not is_circle and max(lp[0], lp[-1]) > lp.max() - _IMPROPER:
            return None
        for _ in range(_REFINEMENTS):
            new = np.setdiff1d(_quantiles(grid, lp, np.linspace(-3.5, 3.5, _KNOTS), np.maximum), grid)
            order = np.argsort(grid := np.r_[grid, new])
            grid, lp = grid[order], np.r_[lp, along(new)][order]
        return _quantiles(grid, lp, _LEVELS, lambda a, b: np.sqrt(a * b))

    def at(self, levels: np.ndarray) -> np.ndarray:
        """The points whose coordinates are the quantiles at these levels."""
        scores = ndtri(levels).T
        return np.column_stack(
            [np.interp(s, _LEVELS, q) for s, q in zip(scores, self._quantiles, strict=True)]
        )

    def limited(self, points: np.ndarray) -> np.ndarray:
        """Clip the points to the outermost quantiles, if the model may hang at an absurd point."""
        return np.clip(points, *self._quantiles[:, [0, -1]].T) if self._oracle.may_hang else points

    @property
    def reach(self) -> np.ndarray:
        """The lower and upper bounds within which an emulator alone may choose where to call the solver."""
        median = self._quantiles[:, len(_LEVELS) // 2]
        ends = median + _REACH * (self._quantiles[:, [0, -1]].T - median)
        return np.where(self._is_flat, [[-np.inf], [np.inf]], ends)

    def scale_at(self, x: np.ndarray) -> np.ndarray:
        """Return the first scales of a climb from x. Under a vague prior, the size of the value stands in."""
        return np.where(
            self._is_log, 1.0, np.minimum(self.widths, 2 * np.maximum(size_of(x), self.deviations))
        )

    def draws(self, rng: np.random.Generator, count: int, is_joint: bool = True) -> np.ndarray:
        """Draw a Latin hypercube, so that each coordinate's range is covered evenly.

        A vague prior on a logarithm leaves next to no draw where a solver's outputs still change. So where
        the prior is much wider than the start's own size, some draws are shrunk toward the start.

        `is_joint` follows the dependence between coordinates. That can take many evaluations for each
        coordinate, which pays only if the solver is then called at each draw.
        """
        start, strata = self._start.x, np.tile(np.arange(count)[:, None], len(self._start.x))
        x = self.at((rng.permuted(strata, axis=0) + rng.random(strata.shape)) / count)
        x = self._jointly(rng, x) if is_joint else x
        narrowest = np.minimum(_NEAR_SIZES * np.maximum(np.abs(start), 1.0) / self.widths, 1.0)
        near = slice(int(_NEAR_SHARE * count))
        shrinking = np.where(self._is_flat, 1.0, narrowest) ** np.sqrt(rng.random((len(x[near]), 1)))
        x[near] = start + shrinking * (x[near] - start)
        return x

    def _jointly(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """Where one coordinate's prior depends on another, Metropolis steps lead to the joint prior."""
        start, rows, first = self._start.x, np.arange(len(x)), x[: min(len(x), 3)]
        alone = np.where(np.eye(len(start), dtype=bool), first[:, None], start).reshape(-1, len(start))
        with algebra():
            lp, level = self._log_density(x), self._log_density(start[None])[0]
            apart = (self._log_density(alone) - level).reshape(len(first), -1).sum(axis=1)
            proper = np.flatnonzero(~self._is_flat)
            if not len(proper) or not (np.abs(lp[: len(first)] - level - apart) > _DEPENDENT).any():
                return x
            for _ in range(_SWEEPS * len(proper)):
                i, y = rng.choice(proper, len(x)), x.copy()
                y[rows, i] += (x[rng.permutation(rows), i] - x[rng.permutation(rows), i]) * rng.random(len(x))
                is_taken = np.log(rng.random(len(x))) < (there := self._log_density(y)) - lp
                is_taken &= ~self._is_log[i] | (np.abs(y[rows, i] - start[i]) < _FAR)
                x[is_taken], lp[is_taken] = y[is_taken], there[is_taken]
        return x


def _quantiles(
    grid: np.ndarray,
    lp: np.ndarray,
    scores: np.ndarray,
    height: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return the quantiles of a tabulated log density at the levels of these normal scores.

    `height` gives an interval's density from the densities at its ends.
    """
    density = np.exp(lp - lp.max())
    masses = np.diff(grid) * height(density[1:], density[:-1]) + 1e-300
    return np.asarray(np.interp(ndtr(scores), np.r_[0.0, np.cumsum(masses)] / masses.sum(), grid))
