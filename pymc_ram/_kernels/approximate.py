"""The one kernel that is not exact. It runs only where the user has passed `exact=False`."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from . import delayed
from .chain import Chain
from .metropolis import Metropolis
from .target import SurrogateFailure


@dataclass(frozen=True, eq=False)
class Approximate:
    """Its invariant law is the surrogate, and not the chain's target. It never evaluates that."""

    inner: Metropolis
    surrogate: Any  # plain data, for `Density.approximated_by`
    iterations: int = 1

    @property
    def metropolis(self) -> Metropolis:
        return self.inner

    def adopt(self, chain: Chain) -> None:
        delayed.adopt(chain)

    def advance(self, chain: Chain, iterations: int) -> None:
        chain.is_behind = False
        surrogate = delayed.connected(chain, self.surrogate)
        delayed.join(chain)
        with suppress(SurrogateFailure):
            self.inner.advance(surrogate, iterations * self.inner.iterations)
        chain.take(*surrogate.density.evaluate(surrogate, surrogate.state.x))
