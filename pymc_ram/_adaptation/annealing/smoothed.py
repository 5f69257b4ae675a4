"""Climbing on the emulator, for a solver that is too noisy for finite differences."""

import numpy as np

from ..._algebra import algebra
from ..._surrogate.oracle import Call, Oracle
from .rounds import Rounds


class Smoothed:
    """A stand-in for the oracle that answers a climb from the latest emulator, and never calls the solver."""

    batch, evaluated, noise_scale = 1, 0, None

    def __init__(self, oracle: Oracle, rounds: Rounds) -> None:
        self._others, self._rounds, self.is_interval = oracle.others(), rounds, oracle.is_interval

    def evaluate(self, points: np.ndarray, is_venture: bool = False) -> list[Call]:
        with algebra():
            outputs = self._rounds.training.surrogate.predict(points, np.tile(self._others, (len(points), 1)))
        rows = zip(points, outputs, self.replay(points, outputs).tolist(), strict=True)
        return [Call(x.copy(), self._others, row if lp > -np.inf else None, lp) for x, row, lp in rows]

    def replay(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return self._rounds.population.log_densities(points, 1.0)
