"""Shared parts of the kernels that run a second chain on a surrogate pi*, a cheap stand-in for the target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import mixture
from .chain import Chain
from .metropolis import Metropolis


@dataclass(frozen=True, eq=False)
class SurrogateKernel:
    """The base of the kernels whose proposals come from running the `inner` kernel on a surrogate."""

    inner: Metropolis
    surrogate: Any  # plain data, for `Density.approximated_by`

    is_exact, is_frozen = True, True

    @property
    def draws_at_once(self) -> int:
        return 1

    @property
    def metropolis(self) -> Metropolis:
        return self.inner

    def adopt(self, chain: Chain) -> None:
        self.inner.adopt(chain)
        chain.surrogate, chain.turn = Chain(chain.state.x), 0


def connected(chain: Chain, surrogate: Any) -> Chain:
    """Bring the chain up to date, and return its surrogate chain."""
    assert chain.surrogate
    if not chain.surrogate.is_connected(chain.rng):
        chain.surrogate.connect(chain.density.approximated_by(surrogate, chain), chain.rng)
    chain.catch_up()
    return chain.surrogate


def join(chain: Chain) -> float:
    """Put the surrogate chain where the true one is, and return log pi* there."""
    surrogate = chain.surrogate
    assert surrogate
    surrogate.state.x[:], surrogate.is_behind = chain.state.x, True
    surrogate.refresh()
    return surrogate.state.lp


def run_reversibly(chain: Chain, kernel: Metropolis, run: Callable[[], None] | None = None) -> None:
    """Make a draw's iterations, or those of `run`, so that they are reversible as a whole."""
    if kernel.tpcn or kernel.hamiltonian:
        mixture.draw_phase(chain.rng, chain.state)
    if run:
        run()
    else:
        kernel.advance(chain, kernel.iterations)
