"""A Metropolis chain whose proposals are evaluated many at once, before it has come to them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from .chain import Chain, Evaluation, Stages
from .metropolis import Metropolis

_HORIZON = 4  # the most iterations of look-ahead, for each evaluation in a batch


class Halves:
    """Runs an iteration in two halves, before and after the evaluation, which the caller makes."""

    def __init__(self, chain: Chain, key: Hashable, build: Callable[[Chain], Stages]) -> None:
        self._chain, self._key, self._build = chain, key, build

    def _run(self, *parts: str) -> None:
        def some(chain: Chain) -> Stages:
            stages = self._build(chain)
            return Stages(**{name: getattr(stages, name) for name in parts})

        self._chain.program((self._key, parts), some)[0].run(1, 0)

    def propose(self) -> np.ndarray:
        self._run("propose", "confine")
        return np.array(self._chain.state.y[0])

    def decide(self, found: Evaluation | None, is_recorded: bool = True) -> bool:
        """Return whether the proposal was accepted. One that was not evaluated is rejected."""
        member = self._chain.state.members[0]
        member["proposed_lp"], member["proposed_huge"] = found.parts if found else (-np.inf, 0.0)
        self._run("decide", *["record"] * is_recorded, "move")
        if member["accepted"] and found and is_recorded:
            self._chain.annotate(found.notes)
        return bool(member["accepted"])


@dataclass(frozen=True, eq=False)
class Prefetching:
    """Prefetching (Brockwell, 2006). The chain is the very one that the inner kernel would make by itself.

    When it meets a proposal that has not been evaluated, it runs on with the random numbers that are to come,
    and guesses that each new proposal is rejected. The proposals that it meets on the way are evaluated as
    one batch. It then goes back, and decides in earnest. A wrong guess wastes the proposals that began at the
    wrong point, and changes no draw. Proposals that do not depend on the point are never wasted.
    """

    metropolis: Metropolis
    size: int  # evaluations in a batch
    is_alone: bool  # no other block moves, so an evaluation holds beyond the draw

    is_exact, is_frozen, draws_at_once = True, True, 1

    @property
    def iterations(self) -> int:
        return self.metropolis.iterations

    def adopt(self, chain: Chain) -> None:
        self.metropolis.adopt(chain)

    def advance(self, chain: Chain, iterations: int) -> None:
        chain.catch_up()
        halves = Halves(chain, self.metropolis, self.metropolis.stages)
        for left in range(iterations, 0, -1):
            if not (found := _known(chain, y := halves.propose())):
                self._fetch(chain, halves, y, _HORIZON * self.size if self.is_alone else left)
                found = _known(chain, y)
            chain.ahead.pop(_turn(chain), None)
            halves.decide(found)

    def _fetch(self, chain: Chain, halves: Halves, y: np.ndarray, horizon: int) -> None:
        """Look ahead, and evaluate a batch of proposals. The state and the generator are then restored."""
        before, numbers = [array.copy() for array in chain.state], chain.rng.bit_generator.state
        wanted = []
        for _ in range(horizon):
            if not (found := _known(chain, y)):
                wanted.append((_turn(chain), y))
            if len(wanted) == self.size:
                break
            halves.decide(found, is_recorded=False)
            y = halves.propose()
        evaluated = chain.density.evaluate(chain, np.array([point for _, point in wanted]))
        for (turn, point), found in zip(wanted, evaluated, strict=True):
            chain.ahead.setdefault(turn, {})[point.tobytes()] = found
        for array, old in zip(chain.state, before, strict=True):
            array[:] = old
        chain.rng.bit_generator.state = numbers


def _turn(chain: Chain) -> int:
    return int(chain.state.members["iterations"][0])


def _known(chain: Chain, y: np.ndarray) -> Evaluation | None:
    if y.tobytes() == chain.state.x.tobytes():
        return chain.here
    return chain.ahead.get(_turn(chain), {}).get(y.tobytes())
