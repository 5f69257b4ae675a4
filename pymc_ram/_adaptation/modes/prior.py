"""The prior's scale in each coordinate, and draws from it that a solver can bear. It costs no call."""

import numpy as np

from ..._surrogate.oracle import Call, Oracle
from ..restraint import MARGIN
from .newton import LocalGaussian, Peak, maximise

_LENGTHS = 4.0 ** np.arange(-20, 21)  # times a coordinate's size
_SPAN = 2.5  # standard deviations of the draws that fit in their room


def size_of(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 1.0, np.abs(x))


class Prior:
    def __init__(self, oracle: Oracle, start: Call) -> None:
        self._start, self._is_log = start.x, oracle.is_log

        def log_prior(points: np.ndarray) -> np.ndarray:
            assert start.outputs is not None
            return oracle.replay(points, start.outputs, prior=True)

        (level,), self.widths = log_prior(start.x[None]), np.ones(len(start.x))
        """A rough standard deviation, or inf where the prior is flat. It is 1 for a logarithm."""
        for i in np.flatnonzero(~self._is_log):
            steps = np.outer(_LENGTHS, size_of(start.x) * (np.arange(len(start.x)) == i))
            bends = 2 * level - log_prior(start.x + steps) - log_prior(start.x - steps)
            at = np.argmax(bends > 0.25)
            self.widths[i] = steps[at, i] / min(bends[at], 4.0) ** 0.5 if bends[at] > 0.25 else np.inf
        scale = np.where(np.isinf(self.widths), size_of(start.x), self.widths)
        self._peak = maximise(log_prior, Peak(start.x, level, LocalGaussian.unknown(scale)), MARGIN / 2)

    def scale_at(self, x: np.ndarray) -> np.ndarray:
        """What a climb from there begins with. Under a vague prior the size of the value stands in."""
        return np.where(self._is_log, 1.0, np.minimum(self.widths, 2 * size_of(x)))

    def draw(self, rng: np.random.Generator, mode: np.ndarray, widening: float = 1.0) -> np.ndarray:
        """A solver may hang on a rate of 1e42, and an untransformed coordinate may still be a logarithm."""
        size = np.maximum(np.abs(self._start), np.abs(mode))
        room, root = np.where(self._is_log, MARGIN, 2 * (MARGIN + size)), self._peak.gaussian.root
        shrinking = np.where(self._is_log, 1.0, np.minimum(room / _SPAN / np.linalg.norm(root, axis=0), 1.0))
        offset = self._peak.x - self._start + widening * rng.standard_normal(len(room)) @ root
        return np.asarray(self._start + np.clip(shrinking * offset, -room, room))
