"""The target: a compiled log density, and what a chain may ask of it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._numba.jit import piece
from .._numba.native import call_back
from .._numba.routines import Program, routine
from .state import HUGE, State

if TYPE_CHECKING:
    from .chain import Chain


class Target(NamedTuple):
    """`callback(table, x, terms)` takes three addresses, and fills the terms. It is never stored."""

    callback: int
    table: int
    terms: np.ndarray  # their sum is the log density


class SurrogateFailure(Exception):
    """A surrogate cannot serve. The text says why."""


class Density:
    """One density can serve many chains in turn. A subclass may depend on data and on other blocks."""

    def __init__(self, target: Target) -> None:
        self.target = target

    def catch_up(self, chain: "Chain") -> None:
        """Evaluate the chain's point again, if the density has changed since that was last done."""
        if chain.density_version < 0:
            chain.density_version = 0
            chain.refresh()

    def run(self, chain: "Chain", program: Program, iterations: int, first: int) -> None:
        """Every evaluation of the target happens inside this."""
        program.run(iterations, first)

    def find_owners(self, chain: "Chain") -> None:
        """With groups: mend what has made the evaluation raise `Unowned`."""
        raise NotImplementedError

    def approximated_by(self, surrogate: Any, chain: "Chain") -> "Density":
        """A cheap stand-in, for the delayed acceptance of this chain's moves."""
        raise NotImplementedError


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
