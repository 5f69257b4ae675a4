"""Multi-start optimisation: climbs from given points and from the prior, since one often goes astray."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._algebra import algebra
from ..._surrogate import probe
from ..._surrogate.oracle import Call, Oracle
from ..report import OtherMode
from .climb import Climb, Mode
from .prior import Prior

COMPARABLE = 3.0
"""The nats by which a mode may be lighter than the chain's, and still be worth a warning."""

_FEWEST, _CALLS = 3, 700  # climbs that will do, if they agree and have made so many calls
_CALLS_IF_SPLIT, _FOR_A_LIKELIHOOD = 250, 1000  # for each input
_DRAWS = 4  # from the prior, the best of which a climb starts at
_HEAVIER = 3.0  # nats of mass by which a mode must be better. The Gaussian that gives the mass is rough
_LEVEL = 3.0  # nats within which two modes are taken for one ridge


class Effort(NamedTuple):
    """The most climbs, while all of them end at one height, and otherwise."""

    if_agreed: int
    if_split: int


THOROUGH = Effort(12, 40)  # a mode that one climb in six reaches is then missed once in a thousand runs
QUICK = Effort(3, 8)  # where the chain has found a mode by itself


class MultiStart:
    def __init__(
        self, oracle: Oracle, x: np.ndarray, effort: Effort, later_starts: Sequence[np.ndarray] = ()
    ) -> None:
        """The first climb begins at x."""
        start = oracle.begin(x)
        inputs = probe.inputs_of(oracle, start)
        with algebra():
            self._prior = Prior(oracle, start)
        self.dependencies, self._start = probe.dependencies(oracle, start, inputs, self._prior.scale_at(x))
        self._oracle, self._effort, self._starts = oracle, effort, list(later_starts)
        self.modes: list[Mode] = []  # one for each climb
        self._climbs = self._calls = 0

    @property
    def best(self) -> Mode:
        first, heaviest = self.modes[0], max(self.modes, key=lambda mode: mode.log_mass)
        return heaviest if heaviest.log_mass > first.log_mass + _HEAVIER else first

    @property
    def is_done(self) -> bool:
        if all(abs(mode.call.lp - self.best.call.lp) < _LEVEL for mode in self.modes):
            return self._climbs >= min(self._effort.if_agreed, _FEWEST if self._calls > _CALLS else np.inf)
        budget = _FOR_A_LIKELIHOOD if self.dependencies.is_likelihood else _CALLS_IF_SPLIT
        return self._climbs >= self._effort.if_split or self._calls > budget * len(self.dependencies.inputs)

    def other_modes(self, best: Mode, are_comparable: bool = True) -> list[OtherMode]:
        """Beside the chosen one. `are_comparable`: with later draws. Other blocks' moves would spoil that."""
        below = len(best.call.x) / 2 if are_comparable else -np.inf  # the usual log density, from a peak's
        return [
            OtherMode(mode.call.x, mode.call.lp - below, mode.log_mass - below, is_peak=True)
            for mode in self.modes
            if mode is not best and mode.log_mass > best.log_mass - COMPARABLE
        ]

    def climb(self) -> None:
        oracle, before, self._climbs = self._oracle, self._oracle.evaluations, self._climbs + 1
        if not self.modes:
            self._climb_from(self._start)
        else:
            with oracle.venturing():
                points = [self._starts.pop(0)] if self._starts else [self._draw() for _ in range(_DRAWS)]
                start = max(oracle.evaluate(np.array(points)), key=_height)
                if _height(start) > -np.inf:
                    self._climb_from(start)
        self._calls += oracle.evaluations - before

    def _climb_from(self, start: Call) -> None:
        self.modes.append(Climb(self._oracle, self.dependencies, self._prior, start).run(self.modes))

    def _draw(self) -> np.ndarray:
        """Of the coordinates that feed the boxes."""
        x, inputs = self._start.x.copy(), self.dependencies.inputs
        x[inputs] = self._prior.draw(self._oracle.rng, self.best.call.x)[inputs]
        return x


def _height(call: Call) -> float:
    return -np.inf if call.outputs is None else call.lp
