"""Exact draws from true evaluations that can all be made at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .chain import Chain, Correction, Evaluation
from .surrogate import SurrogateKernel, connected, join, run_reversibly
from .target import UNDERVALUED, SurrogateFailure


class _Excursion(NamedTuple):
    """Successive states of the inner kernel on the surrogate. The chain's own point has the index `own`."""

    points: np.ndarray
    surrogate_lp: np.ndarray
    own: int


@dataclass(frozen=True, eq=False)
class MultiProposal(SurrogateKernel):
    """Multiple-proposal MCMC along a run on a surrogate (Neal, 1994; Tjelmeland, 2004; Calderhead, 2014).

    Its invariant law is the chain's target pi, however poor the surrogate pi* is. The chain's point gets a
    uniformly random place in a run of the inner kernel, which is then filled in both directions. That kernel
    is reversible for pi*, so given the run, the place has a probability in proportion to pi / pi*. Lay those
    weights around a circle, and mark a random point on the arc of the chain's place. The mark is uniform on
    the circle, and stays so when it is turned by any angle. So each turn gives an exact draw.

    If pi is a random estimate, each new point of the run gets a new one, and the chain's own point keeps its
    old one. The same then holds for the points together with their random numbers (Andrieu and Roberts,
    2009).

    A run cannot reach a place where pi* vanishes. So a random-walk step on pi comes first. It counts only if
    pi* is far too low at one of its ends, which is a symmetric condition. It therefore seldom spoils a run
    that was evaluated beside it.
    """

    size: int  # true evaluations in a batch
    iterations: int = 1
    undervalued: float = UNDERVALUED  # the nats by which log pi* must fall short to count as far too low

    @property
    def draws_at_once(self) -> int:
        return max((self.size - 1) // self.iterations, 1)

    def advance(self, chain: Chain, iterations: int) -> None:
        for _ in range(iterations):
            chain.queue = chain.queue or self._transition(chain)
            draw, correction = chain.queue.pop(0)
            chain.take(draw)
            chain.corrections.append(correction)
            chain.turn += 1

    def _transition(self, chain: Chain) -> list[tuple[Evaluation, Correction]]:
        surrogate = connected(chain, self.surrogate)
        run, here = self._run(chain), chain.here
        y = here.x + self.inner.walk.S[0] @ chain.rng.standard_normal(len(here.x))
        y = self.inner.domain.wrapped(y[None])[0] if (y < self.inner.domain.ceiling).all() else here.x
        there, *found = _evaluated(chain, np.vstack([y, run.points]))
        shortfalls = here.lp - run.surrogate_lp[run.own], there.lp - _log_density(surrogate, y)
        if np.log(1 - chain.rng.random()) < there.lp - here.lp and max(shortfalls) > self.undervalued:
            chain.take(there)
            found = _evaluated(chain, (run := self._run(chain)).points)
        return _draws(chain.rng, run, found)

    def _run(self, chain: Chain) -> _Excursion:
        """Run the inner kernel on the surrogate, in both directions from the chain's point.

        If the surrogate fails, the chain stays put, as it would from any other place in the same run.
        """
        surrogate, own = connected(chain, self.surrogate), _place(chain.rng, self.size)
        stay = _Excursion(np.tile(chain.state.x, (self.size, 1)), np.full(self.size, -np.inf), own)
        points, lp = stay.points.copy(), stay.surrogate_lp.copy()
        try:
            for places in (range(own - 1, -1, -1), range(own + 1, self.size)):
                lp[own] = join(chain)
                for i in places if lp[own] > -np.inf else ():
                    run_reversibly(surrogate, self.inner)
                    points[i], lp[i] = surrogate.state.x[0], surrogate.state.lp
        except SurrogateFailure:
            stay.surrogate_lp[:] = _log_density(surrogate, chain.state.x[0])
            return stay
        return _Excursion(points, lp, own)


def _place(rng: np.random.Generator, size: int) -> int:
    return int(rng.integers(size))


def _log_density(surrogate: Chain, x: np.ndarray) -> float:
    try:
        return surrogate.log_density(x)
    except SurrogateFailure:
        return -np.inf


def _evaluated(chain: Chain, points: np.ndarray) -> list[Evaluation]:
    """Evaluate the target at these points in one batch, skipping repeats and the chain's own point."""
    known = {chain.here.x.tobytes(): chain.here}
    new = {key: point for point in points if (key := point.tobytes()) not in known}
    known.update(zip(new, chain.density.evaluate(chain, np.array(list(new.values()))), strict=True))
    return [known[point.tobytes()] for point in points]


def _weights(run: _Excursion, found: list[Evaluation]) -> np.ndarray:
    if run.surrogate_lp[run.own] == -np.inf:
        return np.ones(len(found))
    log_weights = np.array([each.lp for each in found]) - run.surrogate_lp
    return np.asarray(np.exp(log_weights - log_weights.max()))


def _draws(
    rng: np.random.Generator, run: _Excursion, found: list[Evaluation]
) -> list[tuple[Evaluation, Correction]]:
    """Draw from the run by evenly spaced turns of the mark around the circle of weights.

    The draws come in the run's order, so that repeats lie side by side and lower the estimated ESS.
    """
    size, weights = len(found), _weights(run, found)
    ends = np.cumsum(weights)
    mark = (ends[run.own] - weights[run.own] * (1 - rng.random())) / ends[-1]
    turns = np.roll(np.arange(1, size), rng.integers(size - 1)) / size
    places = np.searchsorted(ends / ends[-1], (mark + turns) % 1.0, side="right")
    alpha = float(np.minimum.outer(weights, weights).sum() / size / ends[-1])  # the rate of single proposals
    others = np.delete(np.arange(size), run.own)
    return [
        (found[i], Correction(alpha, found[i].lp - run.surrogate_lp[i], run.surrogate_lp[j], found[j].lp))
        for i, j in zip(places, others, strict=True)
    ]
