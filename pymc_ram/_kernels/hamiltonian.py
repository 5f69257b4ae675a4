"""Hamiltonian proposals (Duane et al., 1987; Neal, 2011), for a density that offers a force.

With C the factor of the inverse mass matrix, p standard normal and F the force, a leapfrog step of length h
is

    p += h/2 C^T F(y),    y += h C p,    p += h/2 C^T F(y)

Each of the three is a shear, whatever function of y the force is, so the steps preserve volume. Run again
with -p, they lead back. The length and the number of the steps are drawn without a look at x. So the
correction is the fall in |p|^2 / 2, and the move is exact even if the force is not the gradient of the log
density. A poor force only lowers the acceptance rate.
"""

from typing import NamedTuple

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.native import call_back
from .._internals.numba.routines import Bound, routine
from .state import Move, State, copy, rule_out
from .target import Target
from .triangular import multiply

# The shortest h, as a share of `step`. Short steps lead out of places where long ones diverge.
_SHORTEST = 0.3


class Hamiltonian(NamedTuple):
    """The parameters of the Hamiltonian proposal, for a chain with one member."""

    columns: np.ndarray  # of C
    step: float  # the longest h
    steps: int  # the most leapfrog steps in a trajectory. Their number is uniform from half of this up
    share: float  # the share of the iterations that are Hamiltonian, which `mixture` spreads evenly


def stage(rng: np.random.Generator, state: State, hamiltonian: Hamiltonian, force: Target) -> Bound:
    """Bind the proposal. `force` is a callback that fills its terms with F."""
    return propose.bind(rng, state, hamiltonian, np.ascontiguousarray(hamiltonian.columns.T), force)


@routine
def propose(
    rng: np.random.Generator, state: State, hamiltonian: Hamiltonian, rows: np.ndarray, force: Target
) -> None:
    """Propose a trajectory's end, if `mixture` chose a t-pCN move. `rows` are the rows of C."""
    member, y, p, before = state.members[0], state.y[0], state.u[0], state.z[0]
    if member["move"] == Move.WALK.value or member["move"] == Move.OFFERED.value:
        return
    h = hamiltonian.step * _SHORTEST ** (rng.random() ** 2)
    steps = 1 + int(hamiltonian.steps * (1.0 + rng.random()) / 2)
    copy(state.x[0], y)
    for i in range(len(p)):
        p[i] = rng.standard_normal()
    member["correction"] = _kinetic_energy(p)
    for step in range(steps + 1):
        if step:
            copy(y, before)
            multiply(hamiltonian.columns, p, h, before, y)
        call_back(force.callback, force.table, y.ctypes.data, force.terms.ctypes.data)
        _kick(rows, force.terms, h if 0 < step < steps else h / 2, p)
        if not _kinetic_energy(p) < np.inf:  # the way back would meet the same force
            rule_out(state, np.intp(0))
            return
    member["correction"] -= _kinetic_energy(p)


@piece
def _kinetic_energy(p: np.ndarray) -> float:
    total = 0.0
    for i in range(len(p)):
        total += p[i] * p[i]
    return total / 2


@piece
def _kick(rows: np.ndarray, force: np.ndarray, h: float, p: np.ndarray) -> None:
    """p += h C^T F."""
    for j in range(len(p)):
        weight, row = h * force[j], rows[j]
        for i in range(np.uintp(j + 1)):
            p[i] += weight * row[i]
