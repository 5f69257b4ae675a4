"""Adaptation rules, which update a member's S after each of its random-walk steps. eta is their gain."""

import math
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import routine
from .._kernels.chain import Chain, Stages
from .._kernels.metropolis import Metropolis
from .._kernels.state import Move, State, floats
from .._kernels.walk import Walk
from . import factor_updates

OFF = np.inf
"""The value of a counter that makes its gain zero, and so switches that adaptation off."""

# The greatest width of a periodic coordinate's steps, in radians. Longer ones go no further.
_WIDEST_TURN = 2.5


class ShapeRule(IntEnum):
    """How the shape of S adapts: not at all, by Vihola's rule, or toward the covariance of the draws."""

    FIXED = 0
    RAM = 1
    COVARIANCE = 2


class Rule(NamedTuple):
    """The settings of an adaptation rule, which may adapt the shape of S, its overall scale, or both."""

    shape: ShapeRule
    adapt_scale: bool
    target_accept: float
    gamma: float  # the shape's gain falls as n^-gamma
    scale_gamma: float  # the scale's gain falls as scale_n^-scale_gamma
    spread: float  # the best S over the Cholesky factor of the target's covariance
    lowest: float  # bounds on the eigenvalues of S S^T; 0 and inf for none
    highest: float
    limit: float  # step lengths stay between 1 / limit and limit

    @property
    def adapts(self) -> bool:
        return self.shape != ShapeRule.FIXED or self.adapt_scale

    @property
    def has_target(self) -> bool:
        """Whether the rule steers the acceptance rate toward `target_accept`."""
        return self.shape == ShapeRule.RAM or self.adapt_scale

    def frozen(self) -> Self:
        return self._replace(shape=ShapeRule.FIXED, adapt_scale=False)


_RULE = floats(*Rule._fields)
_COUNTERS = floats("n", "scale_n")  # the iteration counts that set the shape's gain and the scale's gain


class RuleState:
    """A rule, and what it remembers of each member."""

    def __init__(self, rule: Rule, members: int, means: np.ndarray | None = None) -> None:
        self._record, self.counters = np.zeros(1, _RULE), np.zeros(members, _COUNTERS)
        self.rule, self.counters["scale_n"] = rule, OFF
        self.means = means  # each member's running mean, for ShapeRule.COVARIANCE

    @property
    def rule(self) -> Rule:
        return self._rule

    @rule.setter
    def rule(self, rule: Rule) -> None:
        self._rule = self._record[0] = rule

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        d, is_bounded = chain.state.x.shape[1], self.rule.lowest > 0 or self.rule.highest < np.inf
        given = chain.state, kernel.walk, self._record
        matrices = np.zeros((2, d, d)) if is_bounded else None
        stages.move.append(_adapt.bind(*given, self.counters, self.means, np.zeros(d), matrices))
        if len(kernel.domain.circles):
            stages.move.append(_cap_turns.bind(*given, kernel.domain.circles))


@piece
def _is_due(member: np.void, rule: np.void) -> bool:
    return member["move"] == Move.WALK.value and (rule["shape"] != 0.0 or rule["adapt_scale"] != 0.0)


@routine
def _adapt(
    state: State, walk: Walk, rules: np.ndarray, counters: np.ndarray, means: np.ndarray | None,
    vector: np.ndarray, matrices: np.ndarray | None,
) -> None:  # fmt: skip
    """Apply the rules that are switched on, and undo an update that leaves the eigenvalue bounds."""
    rule = rules[0]
    for g in range(len(state.members)):
        if not _is_due(state.members[g], rule):
            continue
        columns, scale, own = walk.columns[g], walk.scale[g], counters[g]
        error = state.members[g]["alpha"] - rule["target_accept"]
        for j in range(len(columns)):  # on a flat or an isolated density, S would overflow or underflow
            length = scale * columns[j, j]
            if length > rule["limit"] if error > 0.0 else length * rule["limit"] < 1.0:
                error = 0.0
        if matrices is not None:
            factor_updates.copy(columns, matrices[0])

        own["n"] += rule["shape"] != ShapeRule.FIXED.value
        if rule["shape"] == ShapeRule.RAM.value:  # stretch or shrink S along the direction just proposed
            eta = min(1.0, len(columns) * own["n"] ** -rule["gamma"])
            factor_updates.rank_one(columns, state.u[g], eta * error, vector)
        if means is not None:  # noqa: SIM102  (Numba drops the branch only for a test of None alone)
            if rule["shape"] == ShapeRule.COVARIANCE.value:
                _follow_covariance(rule, columns, own["n"], state.x[g], means[g], vector)
        if rule["adapt_scale"] and own["scale_n"] != OFF:  # adaptive scaling: stretch or shrink all of S
            own["scale_n"] += 1.0
            walk.scale[g] *= math.exp(own["scale_n"] ** -rule["scale_gamma"] * error)

        if matrices is not None:  # noqa: SIM102
            if not factor_updates.is_within(
                columns, walk.scale[g], rule["lowest"], rule["highest"], matrices[1]
            ):
                factor_updates.copy(matrices[0], columns)
                walk.scale[g] = scale


@piece
def _follow_covariance(
    rule: np.void, columns: np.ndarray, n: float, x: np.ndarray, mean: np.ndarray, v: np.ndarray
) -> None:
    """Make one update of Adaptive Metropolis: move `mean` toward x, and blend their difference into S."""
    eta = n ** -rule["gamma"]
    for i in range(len(mean)):
        difference = x[i] - mean[i]
        mean[i] += eta * difference
        v[i] = min(max(rule["spread"] * difference, -rule["limit"]), rule["limit"])
    factor_updates.blend(columns, v, eta, 1.0 / rule["limit"])


@routine
def _cap_turns(state: State, walk: Walk, rules: np.ndarray, circles: np.ndarray) -> None:
    """Bound the periodic rows of S. Long steps round a circle are never rejected for their length."""
    for g in range(len(state.members)):
        columns = walk.columns[g]
        for k in range(len(circles) if _is_due(state.members[g], rules[0]) else 0):
            i, square = circles[k], 0.0
            for j in range(i + 1):
                square += columns[j, i] ** 2
            shrinkage = _WIDEST_TURN / (walk.scale[g] * math.sqrt(square))
            if shrinkage >= 1.0:
                continue
            # Fold the scale into the columns, or it could overflow while they underflow.
            for j in range(len(columns)):
                columns[j, i] *= shrinkage
                for row in range(j, len(columns)):
                    columns[j, row] *= walk.scale[g]
            walk.scale[g] = 1.0
