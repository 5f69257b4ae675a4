"""Updates of conditionally independent groups: each member is a group, and one evaluation serves them all.

The target's output is a vector of elements, each of which depends on at most one group. The target is then
a product over the groups, and a Metropolis move of each by its own elements keeps every factor. An element
with no known owner must not change. If it does, no decision is made until it has an owner.
"""

from typing import NamedTuple

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.native import call_back
from .._internals.numba.routines import routine
from .state import HUGE, State
from .target import Target

NO_GROUP = -1  # the owner of an element that is not known to depend on any group

# An element that changes by less than the sum of these two tolerances counts as independent of a group.
# An ODE solver that the groups share couples them by about this much.
ABSOLUTE_TOLERANCE = 1e-4  # nats
RELATIVE_TOLERANCE = 1e-7  # a share of the element's size

TOTAL_TOLERANCE = 0.01
"""The nats that all tolerated changes may add up to. A million draws would hardly show such an error."""

ORDINARY = ABSOLUTE_TOLERANCE / RELATIVE_TOLERANCE
"""The size in nats from which an element's changes count toward `TOTAL_TOLERANCE` only in kept draws.

A chain meets such large elements on its way in from a far starting point.
"""


class NotIndependent(ValueError):
    """An element of the log density depends on more than one group."""


class Unowned(Exception):
    """An element without an owner has changed."""


class Stale(Exception):
    """An element that was held from an earlier proposal differs from a fresh evaluation."""


class Ownership(NamedTuple):
    """Which group each element of the log density belongs to, and the elements' present values."""

    owner: np.ndarray  # each element's group
    held: np.ndarray  # each element's value at x
    unowned: np.ndarray  # the indices of the elements whose owner is NO_GROUP
    # Scratch space that fits in a CPU cache: one entry for NO_GROUP, then one for each group.
    by_group: np.ndarray

    @classmethod
    def of(cls, owner: np.ndarray, held: np.ndarray, groups: int) -> "Ownership":
        return cls(
            owner.astype(np.int32), held.copy(), np.flatnonzero(owner == NO_GROUP), np.zeros(1 + groups)
        )


@routine
def evaluate(state: State, target: Target, ownership: Ownership) -> None:
    call_back(target.callback, target.table, state.y.ctypes.data, target.terms.ctypes.data)
    _add_by_group(target.terms, ownership, state.members)
    if not _are_unowned_still(target.terms, ownership, state.members):
        raise Unowned


@routine
def hold_accepted(state: State, target: Target, ownership: Ownership) -> None:
    """Keep the elements of the groups that have just moved."""
    owner, held, has_moved = ownership.owner, ownership.held, ownership.by_group
    has_moved[0] = 0.0
    for g in range(len(state.members)):
        has_moved[g - NO_GROUP] = state.members[g]["accepted"]
    for e in range(len(owner)):
        # A select, not a branch: which groups accept is unpredictable.
        proposed, kept = target.terms[e], held[e]
        held[e] = proposed if has_moved[np.uint32(owner[e] - NO_GROUP)] != 0.0 else kept


@routine
def refresh(state: State, target: Target, ownership: Ownership) -> None:
    """Evaluate the elements at x, and set each group's log density from them."""
    call_back(target.callback, target.table, state.x.ctypes.data, ownership.held.ctypes.data)
    _add_held(state, ownership)


@routine
def add_held(state: State, ownership: Ownership) -> None:
    _add_held(state, ownership)


@routine
def compare_held(state: State, target: Target, ownership: Ownership) -> None:
    """Raise `Stale` unless the elements that the groups have held from their proposals equal those at x."""
    call_back(target.callback, target.table, state.x.ctypes.data, target.terms.ctypes.data)
    for e in range(len(target.terms)):
        if target.terms[e] - ownership.held[e] != 0.0:  # two infinities give NaN, and so count as different
            raise Stale


@piece
def _add_held(state: State, ownership: Ownership) -> None:
    """Set each group's log density from the elements that it holds."""
    _add_by_group(ownership.held, ownership, state.members)
    for g in range(len(state.members)):
        member = state.members[g]
        member["lp"], member["huge"] = member["proposed_lp"], member["proposed_huge"]


@piece
def _add_by_group(terms: np.ndarray, ownership: Ownership, members: np.ndarray) -> None:
    """Set each group's `proposed_lp` and `proposed_huge` from its own elements."""
    owner, sums, are_ordinary = ownership.owner, ownership.by_group, True
    for g in range(len(sums)):
        sums[g] = 0.0
    for e in range(len(owner)):
        sums[np.uint32(owner[e] - NO_GROUP)] += terms[e]
        are_ordinary &= abs(terms[e]) < HUGE
    for g in range(len(members)):
        members[g]["proposed_lp"], members[g]["proposed_huge"] = sums[g - NO_GROUP], 0.0
    if not are_ordinary:
        _add_apart(terms, owner, members)


@piece
def _add_apart(terms: np.ndarray, owner: np.ndarray, members: np.ndarray) -> None:
    for g in range(len(members)):
        members[g]["proposed_lp"] = members[g]["proposed_huge"] = 0.0
    for e in range(len(owner)):
        if owner[e] != NO_GROUP:
            member, value = members[owner[e]], terms[e]
            if abs(value) < HUGE:
                member["proposed_lp"] += value
            elif abs(value) < np.inf or value == -np.inf:
                member["proposed_huge"] += value
            else:
                member["proposed_lp"] = value
    for g in range(len(members)):
        if members[g]["proposed_huge"] == -np.inf:  # a failed check of a parameter explains any NaN beside it
            members[g]["proposed_lp"], members[g]["proposed_huge"] = -np.inf, 0.0


@piece
def _are_unowned_still(terms: np.ndarray, ownership: Ownership, members: np.ndarray) -> bool:
    """Whether the elements without an owner can be left out of the decisions."""
    total = 0.0
    for i in range(len(ownership.unowned)):
        value, held = terms[ownership.unowned[i]], ownership.held[ownership.unowned[i]]
        if value != held and (value == value or held == held):
            if not abs(value - held) <= ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * abs(held):
                total = np.inf
            elif abs(held) < ORDINARY:
                total += value - held
    if abs(total) <= TOTAL_TOLERANCE:
        return True
    any_may_move = False  # stays false if a solver has failed for all groups at once
    for g in range(len(members)):
        member = members[g]
        any_may_move |= (
            abs(member["proposed_lp"]) < np.inf and member["proposed_huge"] - member["huge"] > -HUGE
        )
    return not any_may_move
