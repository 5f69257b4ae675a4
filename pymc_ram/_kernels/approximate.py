"""The one kernel that is not exact. It runs only where the user has passed `exact=False`."""

from contextlib import suppress
from dataclasses import dataclass

from .chain import Chain
from .surrogate import SurrogateKernel, connected, join
from .target import SurrogateFailure


@dataclass(frozen=True, eq=False)
class Approximate(SurrogateKernel):
    """Samples the surrogate in place of the chain's target, which it never evaluates."""

    iterations: int = 1

    is_exact = False

    def advance(self, chain: Chain, iterations: int) -> None:
        chain.is_behind = False
        surrogate = connected(chain, self.surrogate)
        join(chain)
        with suppress(SurrogateFailure):
            self.inner.advance(surrogate, iterations * self.inner.iterations)
        chain.take(*surrogate.density.evaluate(surrogate, surrogate.state.x))
