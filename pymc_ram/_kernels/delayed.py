"""Delayed acceptance: many cheap steps on a surrogate make one proposal for the true target."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .chain import Chain, Correction
from .metropolis import Metropolis, offer
from .surrogate import SurrogateKernel, connected, join, run_reversibly
from .target import SurrogateFailure

CYCLE = 9  # by default, one true evaluation in this many is a step on the true target


@dataclass(frozen=True, eq=False)
class DelayedAcceptance(SurrogateKernel):
    """The surrogate transition method (Liu, 2001; Christen and Fox, 2005).

    Its invariant law is the chain's target pi, however poor the surrogate pi* is. A run of the inner kernel
    is reversible for pi*, so as a proposal it has q(x | y) / q(y | x) = pi*(x) / pi*(y). One true evaluation
    then makes an ordinary Metropolis-Hastings decision. Such moves cannot reach a place where pi* vanishes,
    so some steps of the inner kernel are made on pi itself. Where pi* is far too low, a long move is seldom
    accepted, but a brief one changes the error little and so leads out.
    """

    moves: int  # delayed-acceptance moves in a draw
    # If given, a draw has this many true evaluations instead, true steps included.
    evaluations: int | None = None
    # One true evaluation in this many is a step on the true target. The number is odd, so that those steps
    # alternate between the whole inner kernel and its random walk.
    cycle: int = CYCLE
    brief: Metropolis | None = None  # if given, it takes the place of the inner kernel in every other move

    @property
    def iterations(self) -> int:
        return self.evaluations or self.moves

    def advance(self, chain: Chain, iterations: int) -> None:
        connected(chain, self.surrogate)
        while iterations:
            chain.turn += 1
            if chain.turn % self.cycle:
                try:
                    move(chain, self.brief if self.brief and chain.turn % 2 else self.inner)
                except SurrogateFailure:  # the path is rejected, and so would its reverse be
                    chain.corrections.append(Correction(0.0, 0.0))
                iterations -= 1
            else:
                true_step(chain, self.inner if chain.turn % 2 else self.inner.walk_only)
                iterations -= bool(self.evaluations)


def move(chain: Chain, inner: Metropolis, run_inner: Callable[[], None] | None = None) -> None:
    """Propose where the inner kernel takes the surrogate chain, and decide with one true evaluation."""
    before, surrogate = join(chain), chain.surrogate
    assert surrogate
    if before > -np.inf:
        run_reversibly(surrogate, inner, run_inner)
    correction, shortfall = before - surrogate.state.lp, chain.state.lp - before
    alpha = offer(chain, surrogate.state.x[0], correction if np.isfinite(correction) else -np.inf)
    chain.corrections.append(Correction(alpha, shortfall, surrogate.state.lp, chain.state.proposed_lp))


def true_step(chain: Chain, kernel: Metropolis) -> None:
    run_reversibly(chain, kernel, lambda: kernel.advance(chain, 1))
