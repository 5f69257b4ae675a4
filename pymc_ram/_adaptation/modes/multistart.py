"""Climbs from the starting point and from the prior, since one frugal climb often ends at a false mode."""

import numpy as np

from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.probe import Survey
from .climb import Climb, Summit

_FEWEST, _MOST = 3, 12  # climbs, while all of them agree
_CALLS = 700  # after which the fewest will do
_MOST_IF_SPLIT = 40  # a mode that one climb in six reaches is then missed once in a thousand runs
_CALLS_IF_SPLIT, _FOR_A_LIKELIHOOD = 250, 1000  # for each input
_DRAWS = 4  # from the prior, the best of which a scout starts at
_HEAVIER = 3.0  # nats of mass by which a summit must be better. The Gaussian that gives the mass is rough
_LEVEL = 3.0  # nats within which two summits are taken for one ridge


class Scouting:
    def __init__(self, survey: Survey, start: Call) -> None:
        self._survey, self._start = survey, start
        self.summits: list[Summit] = []  # one for each climb
        self._climbs = self._calls = 0

    @property
    def best(self) -> Summit:
        first, heaviest = self.summits[0], max(self.summits, key=lambda summit: summit.log_mass)
        return heaviest if heaviest.log_mass > first.log_mass + _HEAVIER else first

    @property
    def is_done(self) -> bool:
        if all(abs(summit.call.lp - self.best.call.lp) < _LEVEL for summit in self.summits):
            return self._climbs >= (_FEWEST if self._calls > _CALLS else _MOST)
        budget = _FOR_A_LIKELIHOOD if self._survey.is_likelihood else _CALLS_IF_SPLIT
        return self._climbs >= _MOST_IF_SPLIT or self._calls > budget * len(self._survey.inputs)

    @property
    def rivals(self) -> list[Summit]:
        return [summit for summit in self.summits if summit is not self.best]

    def send(self, oracle: Oracle) -> None:
        """Make one climb."""
        before, self._climbs = oracle.driver.tally.evaluations, self._climbs + 1
        if not self.summits:
            self._climb(oracle, self._start)
        else:
            with oracle.venturing():
                start = max((oracle.call(self._draw(oracle.rng)) for _ in range(_DRAWS)), key=_height)
                if _height(start) > -np.inf:
                    self._climb(oracle, start)
        self._calls += oracle.driver.tally.evaluations - before

    def _climb(self, oracle: Oracle, start: Call) -> None:
        self.summits.append(Climb(oracle, self._survey, start).run(self.summits))

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        """Of the coordinates that feed the boxes."""
        x, inputs = self._start.x.copy(), self._survey.inputs
        x[inputs] = self._survey.prior.draw(rng, self.best.call.x)[inputs]
        return x


def _height(call: Call) -> float:
    return -np.inf if call.outputs is None else call.lp
