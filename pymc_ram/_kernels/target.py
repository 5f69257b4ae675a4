"""The target: a compiled log density, as the sum of its terms."""

from typing import NamedTuple

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.native import call_back
from .._internals.numba.routines import routine
from .state import HUGE, State

UNDERVALUED = 2.5
"""The nats by which a surrogate's log density must be too low for a place to count as *undervalued*.

A chain seldom arrives at such a place, and then stays long.
"""


class Target(NamedTuple):
    """A compiled log density: `callback(table, x, terms)` takes three addresses, and fills the terms.

    It is never stored, since the addresses hold only in this process.
    """

    callback: int
    table: int
    terms: np.ndarray  # their sum is the log density


class SurrogateFailure(Exception):
    """Raised if a surrogate cannot be fitted, evaluated or trusted. The message says why."""


@piece
def add_terms(terms: np.ndarray) -> tuple[float, float]:
    """Return the sums of the ordinary terms and of the huge ones."""
    ordinary = huge = 0.0
    for e in range(len(terms)):
        if HUGE <= abs(terms[e]) < np.inf:
            huge += terms[e]
        else:
            ordinary += terms[e]
    return ordinary, huge


@routine
def evaluate(state: State, target: Target) -> None:
    """Find the log density at the only member's y."""
    call_back(target.callback, target.table, state.y.ctypes.data, target.terms.ctypes.data)
    state.members[0]["proposed_lp"], state.members[0]["proposed_huge"] = add_terms(target.terms)


@routine
def refresh(state: State, target: Target) -> None:
    """Find the log density at the only member's x."""
    call_back(target.callback, target.table, state.x.ctypes.data, target.terms.ctypes.data)
    state.members[0]["lp"], state.members[0]["huge"] = add_terms(target.terms)
