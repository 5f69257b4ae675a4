"""The Metropolis-Hastings kernel."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import Bound, routine
from . import darting, differences, domain, hamiltonian, mixture, necks, tempering, tpcn, trace, walk
from .chain import Chain, Stages
from .darting import Peaks
from .differences import Differences
from .domain import Domain
from .hamiltonian import Hamiltonian
from .state import Move, State, add_gain
from .tempering import Ladder
from .tpcn import TPCN
from .transport import TransportMap
from .walk import Walk


@dataclass(frozen=True, eq=False)
class Metropolis:
    """Metropolis-Hastings with a fixed mixture of proposals.

    Its invariant law is the chain's target pi, whatever its parameters are. Each proposal q reports the
    correction log q(x | y) - log q(y | x), and `decide` accepts with probability
    min(1, pi(y) q(x | y) / (pi(x) q(y | x))). So each kind of move is reversible for pi (Hastings, 1970).
    Which kind comes next does not depend on x, so any sequence of them leaves pi invariant too.
    """

    walk: Walk
    domain: Domain
    tpcn: TPCN | None = None
    transport: TransportMap | None = None  # in whose latent space most t-pCN moves are made
    ladder: Ladder | None = None
    iterations: int = 1  # in a draw
    turns: float = 1.0  # the turns of a Gibbs scan over which a draw's iterations are spread
    peaks: Peaks | None = None  # for darting, if some groups have several modes
    differences: Differences | None = None
    hamiltonian: Hamiltonian | None = None  # which is left out on a density that offers no force

    is_exact, is_frozen, draws_at_once = True, True, 1

    @property
    def metropolis(self) -> "Metropolis":
        return self

    def adopt(self, chain: Chain) -> None:
        """Call this before the kernel first moves a chain."""
        chain.ladder = self.ladder
        chain.state.x[:] = self.domain.wrapped(chain.state.x)

    def advance(self, chain: Chain, iterations: int) -> None:
        chain.iterate(self, self.stages, iterations)

    def stages(self, chain: Chain) -> Stages:
        """The stages of one iteration."""
        state, stages = chain.state, judging(chain)
        stages.propose = self.proposals(chain)
        if chain.follows_priors and (frames := chain.density.frames):
            stages.propose.append(necks.stage(chain.rng, state, frames, self.walk))
        stages.confine = [domain.confine.bind(state, self.domain)]
        stages.record = [trace.record.bind(state, chain.trace)] if chain.trace else []
        return stages

    def proposals(self, chain: Chain) -> list[Bound]:
        rng, state = chain.rng, chain.state
        force = chain.density.force() if self.hamiltonian else None
        shares = self.tpcn.share if self.tpcn else np.zeros(len(state.x))
        shares = np.array([self.hamiltonian.share]) if self.hamiltonian and force else shares
        return [
            mixture.stage(rng, state, shares, self.transport is not None),
            walk.propose.bind(rng, state, self.walk),
            *(tpcn.stages(rng, state, self.tpcn, self.transport) if self.tpcn else ()),
            *([darting.propose.bind(rng, state, self.peaks, darting.SHARE)] if self.peaks else ()),
            *([differences.propose.bind(rng, state, self.differences)] if self.differences else ()),
            *([hamiltonian.stage(rng, state, self.hamiltonian, force)] if self.hamiltonian and force else ()),
        ]

    def labels(self, points: np.ndarray) -> np.ndarray:
        """The mode that each point belongs to. No move reads these labels."""
        return np.zeros(len(points), int)

    @cached_property
    def walk_only(self) -> "Metropolis":
        """The same kernel without its t-pCN, difference and Hamiltonian proposals."""
        unused = self.tpcn and self.tpcn._replace(share=np.zeros_like(self.tpcn.share))
        return replace(self, tpcn=unused, differences=None, hamiltonian=None)


def judging(chain: Chain) -> Stages:
    """The stages that follow a proposal: they evaluate it, decide, move, and offer any swaps."""
    state, counted = chain.state, 1 if chain.ladder else len(chain.state.x)
    stages = chain.evaluation()
    stages.decide, stages.move = [decide.bind(chain.rng, state)], [move.bind(state, counted)]
    if chain.ladder:
        stages.settle.append(tempering.swap.bind(chain.rng, state, chain.ladder))
    return stages


def offer(chain: Chain, y: np.ndarray, correction: float | np.ndarray) -> float:
    """Judge a proposal that was made elsewhere. Return the first member's alpha."""
    chain.catch_up()
    members = chain.state.members
    chain.state.y[:], members["correction"], members["move"] = y, correction, Move.OFFERED
    chain.iterate(judging, judging, 1)
    return float(members["alpha"][0])


@routine
def decide(rng: np.random.Generator, state: State) -> None:
    """Accept or reject. A log density that is NaN or +inf counts as -inf."""
    for g in range(len(state.members)):
        member = state.members[g]
        gain = member["proposed_lp"] - member["lp"]
        if member["proposed_huge"] != member["huge"]:
            gain += member["proposed_huge"] - member["huge"]
        member["gain"] = gain if member["proposed_lp"] < np.inf else -np.inf
        log_ratio = member["gain"] + member["correction"]
        member["alpha"] = 1.0 if log_ratio >= 0.0 else math.exp(log_ratio) if log_ratio > -np.inf else 0.0
        member["accepted"] = rng.random() < member["alpha"]


@routine
def move(state: State, counted: int) -> None:
    """Take the accepted proposals. Only the walks of the first `counted` members enter the totals."""
    for g in range(len(state.members)):
        member, has_moved = state.members[g], False
        if member["accepted"]:
            for i in range(state.x.shape[1]):
                has_moved |= state.x[g, i] != state.y[g, i]
                state.x[g, i] = state.y[g, i]
            member["lp"], member["huge"] = member["proposed_lp"], member["proposed_huge"]
            member["excess"] = member["proposed_excess"]
            add_gain(member, member["gain"])
        _count(member, state.totals[0], has_moved, g < counted)


@piece
def _count(member: np.void, totals: np.void, has_moved: bool, is_counted: bool) -> None:
    is_invalid = not member["proposed_lp"] < np.inf
    member["iterations"] += 1.0
    member["moves"] += has_moved
    member["invalid"] += is_invalid
    totals["invalid"] += is_invalid
    if member["move"] == Move.WALK.value:
        member["walks"] += 1.0
        member["walk_alpha"] += member["alpha"]
        totals["walks"] += is_counted
        totals["walk_alpha"] += is_counted * member["alpha"]
    elif member["move"] != Move.OFFERED.value:
        totals["tpcn"] += 1.0
        totals["tpcn_alpha"] += member["alpha"]
