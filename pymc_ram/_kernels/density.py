"""Evaluating the target at every lane's proposal."""

import numpy as np

from .._numba.jit import entry, piece
from .._numba.native import call_back
from .state import HUGE, Ladder, Ownership, Target, Walkers
from .tempering import temper

NO_GROUP = -1
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 1e-4, 1e-7
"""An element that changes by less does not depend on a group. A shared ODE solver leaks this much."""

TOTAL_TOLERANCE = 0.01
"""What all such changes may add up to, in nats. A million draws would hardly show an error of this size."""

ORDINARY = ABSOLUTE_TOLERANCE / RELATIVE_TOLERANCE
"""Larger elements count toward that total only in kept draws. A chain meets them on its way from afar."""


@piece
def _add(terms: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    """Return the sums of the ordinary terms and of the huge ones."""
    ordinary = huge = 0.0
    for e in range(start, stop):
        if HUGE <= abs(terms[e]) < np.inf:
            huge += terms[e]
        else:
            ordinary += terms[e]
    return ordinary, huge


@piece
def add_by_group(terms: np.ndarray, ownership: Ownership, lanes: np.ndarray) -> None:
    """Set each lane's `proposed_lp` and `proposed_huge` from its own elements."""
    owner, sums, are_ordinary = ownership.owner, ownership.by_lane, True
    for g in range(len(sums)):
        sums[g] = 0.0
    for e in range(len(owner)):
        sums[np.uint32(owner[e] - NO_GROUP)] += terms[e]
        are_ordinary &= abs(terms[e]) < HUGE
    for g in range(len(lanes)):
        lanes[g]["proposed_lp"], lanes[g]["proposed_huge"] = sums[g - NO_GROUP], 0.0
    if not are_ordinary:
        _add_apart(terms, owner, lanes)


@piece
def _add_apart(terms: np.ndarray, owner: np.ndarray, lanes: np.ndarray) -> None:
    for g in range(len(lanes)):
        lanes[g]["proposed_lp"] = lanes[g]["proposed_huge"] = 0.0
    for e in range(len(owner)):
        if owner[e] != NO_GROUP:
            lane, value = lanes[owner[e]], terms[e]
            if abs(value) < HUGE:
                lane["proposed_lp"] += value
            elif abs(value) < np.inf or value == -np.inf:
                lane["proposed_huge"] += value
            else:
                lane["proposed_lp"] = value
    for g in range(len(lanes)):
        if lanes[g]["proposed_huge"] == -np.inf:  # a failed check of a parameter explains any NaN beside it
            lanes[g]["proposed_lp"], lanes[g]["proposed_huge"] = -np.inf, 0.0


@piece
def _are_unowned_still(terms: np.ndarray, ownership: Ownership, lanes: np.ndarray) -> bool:
    """Whether the elements without an owner can be left out of the lanes' decisions."""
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
    any_may_move = False  # none does where a solver fails for all groups at once
    for g in range(len(lanes)):
        lane = lanes[g]
        any_may_move |= abs(lane["proposed_lp"]) < np.inf and lane["proposed_huge"] - lane["huge"] > -HUGE
    return not any_may_move


@piece
def evaluate(target: Target, ownership: Ownership | None, ladder: Ladder | None, walkers: Walkers) -> bool:
    """Set each lane's `proposed_lp` to the log density at y. Fail if an element without an owner changed."""
    terms, lanes = target.terms, walkers.lanes
    if ladder is not None:
        for g in range(len(lanes)):
            call_back(target.callback, target.table, walkers.y[g].ctypes.data, terms.ctypes.data)
            kept, huge = _add(terms, np.intp(0), ladder.kept)
            tempered, more = _add(terms, ladder.kept, len(terms))
            lanes[g]["proposed_huge"] = huge + more
            temper(ladder, walkers, g, kept, tempered)
        return True
    call_back(target.callback, target.table, walkers.y.ctypes.data, terms.ctypes.data)
    if ownership is not None:
        add_by_group(terms, ownership, lanes)
        return _are_unowned_still(terms, ownership, lanes)
    lanes[0]["proposed_lp"], lanes[0]["proposed_huge"] = _add(terms, np.intp(0), len(terms))
    return True


@piece
def hold_accepted(terms: np.ndarray, ownership: Ownership, lanes: np.ndarray) -> None:
    """Keep the elements of the groups that have just moved."""
    owner, held, has_moved = ownership.owner, ownership.held, ownership.by_lane
    has_moved[0] = 0.0
    for g in range(len(lanes)):
        has_moved[g - NO_GROUP] = lanes[g]["accepted"]
    for e in range(len(owner)):
        # A select, not a branch: which groups accept is unpredictable.
        proposed, kept = terms[e], held[e]
        held[e] = proposed if has_moved[np.uint32(owner[e] - NO_GROUP)] != 0.0 else kept


@entry
def add_held(ownership: Ownership, lanes: np.ndarray) -> None:
    """Set each lane's log density from the elements that it holds."""
    add_by_group(ownership.held, ownership, lanes)
    for g in range(len(lanes)):
        lanes[g]["lp"], lanes[g]["huge"] = lanes[g]["proposed_lp"], lanes[g]["proposed_huge"]
