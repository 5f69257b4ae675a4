"""Tuning in batches, for a block with no emulator. Several walkers stand in for the one chain."""

from collections import deque
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .._kernels.chain import Chain, Evaluation, Stages
from .._kernels.prefetching import Halves
from .._kernels.trace import MARK, MOST_POINTS, Path
from .._surrogate.seating import plausible_depth

_TRIES = 4  # proposals of each walker in a batch. Those that follow an accepted one are wasted


class _Proposal(NamedTuple):
    """A walker's proposal, with all that is needed to decide on it once its batch has been evaluated."""

    key: Hashable  # identifies the stages that have made the proposal
    walker: int
    vectors: list[np.ndarray]  # y, z and u
    move: float
    correction: float


class Walkers:
    """Points that take turns as the chain's point, so that tuning's stages learn from all of them.

    A proposal is judged after the kernel has learned from others of its batch, which is not exact.
    """

    def __init__(self, batch: int, is_alone: bool) -> None:
        """Beside other blocks there is only one walker, since their moves would leave any others behind."""
        self._batch, self._is_alone = batch, is_alone
        self._count = max(batch // _TRIES, 1) if is_alone else 1
        self._places: list[Evaluation] = []
        self._current = 0
        self._waiting: list[tuple[_Proposal, Evaluation]] = []
        self._histories = [deque[tuple[Evaluation, float]]([], MOST_POINTS) for _ in range(self._count)]

    def run(self, chain: Chain, key: Hashable, build: Callable[[Chain], Stages], iterations: int) -> None:
        halves, member, here = Halves(chain, key, build), chain.state.members[0], chain.here
        self._places = self._places or [here] * self._count
        if not (self._is_alone and np.array_equal(here.x, self._places[self._current].x)):
            self._move(self._current, here)
        for left in range(iterations, 0, -1):
            if not any(proposal.key == key for proposal, _ in self._waiting):
                self._fetch(chain, halves, key, self._batch if self._is_alone else min(left, self._batch))
            proposal, found = self._waiting.pop(
                next(i for i, p in enumerate(self._waiting) if p[0].key == key)
            )
            self._take_up(chain, proposal.walker)
            chain.state.y[:], chain.state.z[:], chain.state.u[:] = proposal.vectors
            member["move"], member["correction"] = proposal.move, proposal.correction
            before, height, peak = self._places[proposal.walker], member["height"], member["peak"]
            if halves.decide(found):
                self._move(proposal.walker, found)
            member["height"] = height + (member["height"] - height) / self._count  # track the walkers' mean
            member["peak"] = max(peak, member["height"])
            self._histories[proposal.walker].append((before, member["alpha"]))

    def _move(self, walker: int, place: Evaluation) -> None:
        self._places[walker] = place
        self._waiting = [each for each in self._waiting if each[0].walker != walker]

    def _take_up(self, chain: Chain, walker: int) -> None:
        self._current, place, member = walker, self._places[walker], chain.state.members[0]
        chain.state.x[0], (member["lp"], member["huge"]) = place.x, place.parts
        chain.annotate(place.notes)

    def _fetch(self, chain: Chain, halves: Halves, key: Hashable, size: int) -> None:
        """Evaluate `size` new proposals in one batch, from the walkers in turn.

        First, any walker that the others have left far below joins the highest.
        """
        state, lp, proposals = chain.state, np.array([place.lp for place in self._places]), []
        for walker in np.flatnonzero(lp < np.median(lp) - plausible_depth(state.x.shape[1])).tolist():
            self._move(walker, self._places[lp.argmax()])
        for _ in range(size):
            self._take_up(chain, (self._current + 1) % self._count)
            halves.propose()
            vectors, member = [state.y.copy(), state.z.copy(), state.u.copy()], state.members[0]
            proposals.append(_Proposal(key, self._current, vectors, member["move"], member["correction"]))
        points = np.vstack([proposal.vectors[0] for proposal in proposals])
        self._waiting += zip(proposals, chain.density.evaluate(chain, points), strict=True)

    def path(self) -> Path:
        """The walkers' paths since the last `clear`, joined end to end."""
        steps = [step for history in self._histories for step in history]
        steps = steps[:: (spacing := len(steps) // MOST_POINTS + 1)]
        marks = np.array([(place.lp, alpha, 0) for place, alpha in steps], MARK)
        return Path(np.array([place.x for place, _ in steps]), marks, spacing)

    def clear(self) -> None:
        for history in self._histories:
            history.clear()
