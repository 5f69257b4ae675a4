"""Evaluating the target at every lane's proposal."""

from .jit import piece
from .native import call_back
from .state import Ladder, Ownership, Target, Walkers
from .swaps import temper

NO_GROUP = -1
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 1e-4, 1e-7
"""An element that changes by less does not depend on a group. A shared ODE solver leaks this much."""


@piece
def _add_by_group(target: Target, ownership: Ownership, walkers: Walkers) -> bool:
    for g in range(len(walkers.lanes)):
        walkers.lanes[g]["proposed_lp"] = 0.0
    for e in range(len(ownership.owner)):
        g, value, held = ownership.owner[e], target.terms[e], ownership.held[e]
        if g != NO_GROUP:
            walkers.lanes[g]["proposed_lp"] += value
        elif value != held and not abs(value - held) <= ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * abs(held):
            return False
    return True


@piece
def evaluate(target: Target, ownership: Ownership, ladder: Ladder, walkers: Walkers) -> bool:
    """Set each lane's `proposed_lp` to the log density at y. Fail if an element without an owner changed."""
    if len(ladder.levels):
        for g in range(len(ladder.levels)):
            call_back(target.callback, target.table, walkers.y[g].ctypes.data, target.terms.ctypes.data)
            temper(ladder, walkers, g, target.terms[0], target.terms[1])
        return True
    call_back(target.callback, target.table, walkers.y.ctypes.data, target.terms.ctypes.data)
    if len(ownership.owner):
        return _add_by_group(target, ownership, walkers)
    walkers.lanes[0]["proposed_lp"] = target.terms[0]
    return True


@piece
def hold_accepted(target: Target, ownership: Ownership, walkers: Walkers) -> None:
    """Keep the elements of the groups that have just moved."""
    for e in range(len(ownership.owner)):
        g = ownership.owner[e]
        # A select, not a branch: which groups accept is unpredictable.
        moved = (g != NO_GROUP) & (walkers.lanes[max(g, 0)]["accepted"] != 0.0)
        proposed, held = target.terms[e], ownership.held[e]
        ownership.held[e] = proposed if moved else held
