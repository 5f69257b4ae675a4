"""A Metropolis-Hastings kernel with a proposal for each mode, and moves between the modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import Bound, routine
from . import mixture, tpcn
from .chain import Chain
from .domain import Domain, turned
from .map_mixture import MapMixture, MixtureScratch, from_latent, log_density, to_latent
from .metropolis import Metropolis
from .state import Move, State, rule_out
from .tpcn import TPCN
from .transport import TransportMap
from .triangular import multiply
from .walk import Walk, draw_spherical

_BETWEEN = 0.65  # the share of the non-walk moves that draw their final component by its weight
_REDRAWN = 0.15  # the share of them that redraw one latent coordinate. The rest stay within a component


class LocalProposal(NamedTuple):
    """The parameters of the proposals within one mode."""

    S: np.ndarray
    centre: np.ndarray  # `centre`, `columns` and `length` are as in `TPCN`
    columns: np.ndarray
    length: float
    transport: TransportMap | None
    weight: float
    label: int  # the mode's number in the statistics. Proposals that overlap share a label

    def components(self) -> list[tuple[TransportMap, float]]:
        linear, share = TransportMap.linear(self.centre, self.columns.T), mixture.MAP_SHARES[0]
        if not self.transport:
            return [(linear, self.weight)]
        return [(linear, share * self.weight), (self.transport, (1 - share) * self.weight)]


def mixture_of(modes: Sequence[LocalProposal], circles: np.ndarray) -> MapMixture:
    maps, weights = zip(*(each for mode in modes for each in mode.components()), strict=True)
    return MapMixture.of(maps, np.array(weights), circles)


class _Components(NamedTuple):
    """The mixture of all modes' components, with what a move needs to know of each."""

    mixture: MapMixture
    owners: np.ndarray  # by component: the index of its `LocalProposal`
    lengths: np.ndarray  # by component: the length of its t-pCN steps


@dataclass(frozen=True, eq=False, kw_only=True)
class Multimodal(Metropolis):
    """Metropolis-Hastings with local proposals in each mode, and jumps between the modes.

    Its invariant law is the chain's target, whether or not the modes and their weights are right.

    A move first draws a component c of the mixture Q by its responsibility r_c(x). A random walk then uses
    that mode's S, and a redraw its map. Their corrections gain the factor r(y) / r(x), which is the chance of
    the same choice on the way back. A t-pCN step from x's latent point may end in c, or in a component that
    is drawn by its weight. Either is reversible for Q, so its correction is Q(x) / Q(y). That holds the ratio
    of the two maps' volumes (Pompe, Holmes and Latuszynski, 2020).

    The inherited `walk` and `tpcn` describe the heaviest mode, for code that expects a single proposal. Of
    these, a move reads only the walk's law and `tpcn.share`.
    """

    modes: Sequence[LocalProposal]
    components: _Components

    @classmethod
    def of(
        cls, modes: Sequence[LocalProposal], walk: Walk, domain: Domain, share: float, iterations: int
    ) -> Self:
        """`walk` gives the law of the random-walk steps, and `share` is the share of all other moves."""
        owners = np.array([k for k, mode in enumerate(modes) for _ in mode.components()], np.intp)
        lengths = np.array([mode.length for mode in modes])[owners]
        components = _Components(mixture_of(modes, domain.circles), owners, lengths)
        first = max(modes, key=lambda mode: mode.weight)
        own = TPCN._make(
            np.array([each], float) for each in (first.centre, first.columns, first.length, share)
        )
        return cls(
            walk.with_factor(first.S[None]), domain.about(own.centre), own, iterations=iterations,
            modes=modes, components=components,
        )  # fmt: skip

    def proposals(self, chain: Chain) -> list[Bound]:
        assert self.tpcn
        rng, state, walks = chain.rng, chain.state, self.walk.with_factor(np.array([m.S for m in self.modes]))
        return [
            mixture.stage(rng, state, self.tpcn.share, has_map=False),
            _propose.bind(rng, state, self.components, self.components.mixture.scratch(), walks, self.domain),
        ]

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        """By point and local proposal: the summed responsibilities of that proposal's components."""
        mixed, owners, _ = self.components
        return np.asarray(mixed.responsibilities(points) @ np.eye(len(self.modes))[owners])

    def labels(self, points: np.ndarray) -> np.ndarray:
        return np.array([mode.label for mode in self.modes])[self.responsibilities(points).argmax(axis=1)]


@piece
def _drawn(rng: np.random.Generator, chances: np.ndarray) -> int:
    left, last = rng.random(), 0
    for c in range(len(chances)):
        if chances[c] > 0.0 and left >= 0.0:
            left, last = left - chances[c], c
    return last


@piece
def _chance(components: _Components, scratch: MixtureScratch, c: int, is_walk: bool) -> float:
    """The responsibility of component c, or for a walk the sum over all components of c's mode."""
    total = 0.0
    for each in range(len(components.owners)):
        if each == c or (is_walk and components.owners[each] == components.owners[c]):
            total += scratch.responsibilities[each]
    return total


@routine
def _propose(
    rng: np.random.Generator, state: State, components: _Components, scratch: MixtureScratch, walks: Walk,
    domain: Domain,
) -> None:  # fmt: skip
    member, x, y, z, new = state.members[0], state.x[0], state.y[0], state.z[0], state.u[0]
    mixed, is_walk, choice = components.mixture, member["move"] == Move.WALK.value, rng.random()
    before, is_step = log_density(mixed, scratch, x), not is_walk and choice >= _REDRAWN
    c, correction = _drawn(rng, scratch.responsibilities), 0.0
    chance = _chance(components, scratch, c, is_walk)
    if is_walk:
        draw_spherical(rng, walks.law, walks.df, new)
        multiply(walks.columns[components.owners[c]], new, 1.0, x, y)
    else:
        end = _drawn(rng, mixed.weights) if choice >= 1.0 - _BETWEEN else c
        correction = -to_latent(mixed, scratch, c, x, z)
        length = min(components.lengths[c], components.lengths[end])
        correction += tpcn.step(rng, length, z, new) if is_step else tpcn.redraw(rng, z, new)
        correction += from_latent(mixed, scratch, end, new, y)
    if abs(correction) < np.inf:
        for i in domain.circles:
            y[i] = turned(y[i], domain.chart[0, i])
        after = log_density(mixed, scratch, y)
        ratio = _chance(components, scratch, c, is_walk) / chance
        correction = before - after if is_step else correction + (math.log(ratio) if ratio else -np.inf)
    member["correction"] = correction
    if not abs(correction) < np.inf:
        rule_out(state, np.intp(0))
