"""Evaluating the target at every lane's proposal."""

from .jit import piece
from .native import call_back
from .state import Target, Walkers


@piece
def evaluate(target: Target, walkers: Walkers) -> bool:
    """Set each lane's `proposed_lp` to the log density at y."""
    call_back(target.callback, target.table, walkers.y.ctypes.data, target.terms.ctypes.data)
    walkers.lanes[0]["proposed_lp"] = target.terms[0]
    return True
