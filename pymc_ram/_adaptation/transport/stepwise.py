"""Weighted least squares on products of some given factors, chosen one at a time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .sample import effective_size

_PATIENCE = 2  # terms that are tried in a row before one must pay, since x^3 is the way to x^4
_NEW = 1e-9  # the share of a product's squared norm that earlier terms must leave, or rounding would rule it


class Sum(NamedTuple):
    """A fitted sum of terms.

    Term t is the product of the two entries that `pairs[t]` indexes in a list of the factors, then the terms.
    """

    pairs: list[tuple[int, int]]
    coefficients: np.ndarray
    fitted: np.ndarray
    chosen: int  # how many of the terms the search chose. The others were given


class _TermSearch:
    """Forward selection by Gram-Schmidt, which tracks each candidate's unexplained norm without forming it.

    A candidate is a *parent*, which is a factor or a chosen term, times a factor. Factor 0 is the constant.
    """

    def __init__(self, factors: np.ndarray, root: np.ndarray, target: np.ndarray, room: int, degree: int):
        count, n = factors.shape
        self.factors, self.root, self.residual, self.degree = factors, root, target * root, degree
        self.pairs: list[tuple[int, int]] = []
        self.Q, self.R, self.loads = np.empty((room, n)), np.zeros((room, room)), np.zeros(room)
        self._squares = factors**2
        self._parents = np.empty((count + room, n))
        self._whole, self._left, self._reach = np.empty((3, count + room, count))
        self._origins: list[tuple[int, int]] = []  # each parent's index, as in `Sum.pairs`, and its degree

    def add_factors_as_parents(self, count: int) -> None:
        weighted = self._parents[:count] = self.factors[:count] * self.root
        self._left[:count] = self._whole[:count] = weighted**2 @ self._squares.T
        for q in self.Q[: len(self.pairs)]:
            self._left[:count] -= ((weighted * q) @ self.factors.T) ** 2
        self._reach[:count] = (weighted * self.residual) @ self.factors.T
        self._origins = [(place, int(place > 0)) for place in range(count)]

    def add_parent(self, weighted: np.ndarray, place: int, degree: int) -> None:
        if degree >= self.degree:
            return
        p, overlaps = len(self._origins), (self.Q[: len(self.pairs)] * weighted) @ self.factors.T
        self._parents[p], self._whole[p] = weighted, self._squares @ weighted**2
        self._left[p] = self._whole[p] - (overlaps**2).sum(axis=0)
        self._reach[p] = self.factors @ (weighted * self.residual)
        self._origins.append((place, degree))

    def add_term(self, weighted: np.ndarray, pair: tuple[int, int]) -> None:
        t, p = len(self.pairs), len(self._origins)
        q, earlier = weighted, self.Q[:t]
        for _ in range(2):  # the second pass removes what the first has left by rounding
            overlaps = earlier @ q
            q = q - overlaps @ earlier
            self.R[:t, t] += overlaps
        self.R[t, t] = np.sqrt(q @ q)
        q = self.Q[t] = q / self.R[t, t]
        self.loads[t] = q @ self.residual
        self.residual = self.residual - self.loads[t] * q
        self.pairs.append(pair)
        if p:
            overlaps = (self._parents[:p] * q) @ self.factors.T
            self._left[:p] -= overlaps**2
            self._reach[:p] -= overlaps * self.loads[t]

    def add_best(self) -> int:
        """Add the candidate that explains most. Return how many candidates there were."""
        p = len(self._origins)
        is_new = self._left[:p] > _NEW * self._whole[:p]
        if not is_new.any():
            return 0
        gains = np.where(is_new, self._reach[:p] ** 2 / self._left[:p], -1.0)
        parent, factor = divmod(int(gains.argmax()), len(self.factors))
        (place, degree), weighted = self._origins[parent], self._parents[parent] * self.factors[factor]
        self.add_term(weighted, (place, factor))
        if degree and factor:
            self.add_parent(weighted, len(self.factors) + len(self.pairs) - 1, degree + 1)
        return int(is_new.sum())


def select(
    factors: np.ndarray,
    given: list[int],
    target: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray | float = 1.0,
    *,
    most: int,
    degree: int,
) -> Sum:
    """Fit `target`, whose noise is in proportion to `scale`, with the `given` factors and the best products.

    A term must pay for itself by BIC, and for the number of candidates that it was picked from.
    """
    root = np.sqrt(weights) / scale
    search = _TermSearch(factors, root, target, len(given) + most, degree)
    for factor in given:
        search.add_term(factors[factor] * root, (0, factor))
    search.add_factors_as_parents(len(factors) if degree > 1 else 1)

    kept, balance = len(given), 0.0
    while len(search.pairs) < min(len(given) + most, kept + (_PATIENCE if degree > 1 else 1)):
        before = search.residual @ search.residual
        if not (candidates := search.add_best()):
            break
        size = effective_size(search.residual / np.sqrt(weights), weights)
        size = min(size, len(weights) - 2.0 * len(search.pairs))
        balance += size * np.log(before / (search.residual @ search.residual))
        balance -= np.log(max(size, 8.0) * candidates)
        if balance > 0:
            kept, balance = len(search.pairs), 0.0

    loads = search.loads[:kept]
    coefficients = solve_triangular(search.R[:kept, :kept], loads, check_finite=False)
    return Sum(search.pairs[:kept], coefficients, loads @ search.Q[:kept] / root, kept - len(given))
