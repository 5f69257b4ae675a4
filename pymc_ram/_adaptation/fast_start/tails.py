"""A guard against the scale that a chain learns on a visit to a heavy tail."""

import numpy as np

from ..chain import TuningChain
from .phase import Progress, adopt
from .suggestions import log_volume

_CAPACITY = 32  # the most values of each member's log scale that are kept
_LOW = 8  # the low end of a history is the value that one in this many lies below
_SLACK = np.log(1.3)  # how far the rule's own noise may lift the log scale above the low end


class TailGuard:
    """Keeps evenly spaced values of each member's log scale since it settled, in bounded memory.

    Far out in a heavy tail nearly every step is accepted, so S grows, so the chain goes further.
    If tuning ends then, S is frozen far too large for the bulk of the target.
    """

    def __init__(self, tuning: TuningChain, progress: Progress) -> None:
        self._tuning, self._progress = tuning, progress
        self._values = np.full((_CAPACITY, len(tuning.state.x)), np.nan)
        self._count, self._spacing, self._wait = 0, 4, 0

    def watch(self) -> None:
        """Count one draw."""
        self._wait += 1
        if self._wait < self._spacing:
            return
        if self._count == _CAPACITY:
            self._count, self._spacing = _CAPACITY // 2, 2 * self._spacing
            self._values[: self._count] = self._values[1::2]
            self._values[self._count :] = np.nan
        self._values[self._count] = log_volume(self._tuning.S) - self._progress.earned
        self._values[:, (self._progress.stationary == 0) | (self._progress.cycles < 2)] = np.nan
        self._count, self._wait = self._count + 1, 0

    def cap(self) -> None:
        """Cut each member's scale to what the low end of its history allows."""
        S, known = self._tuning.S, np.isfinite(self._values).sum(axis=0)
        low = np.sort(self._values, axis=0)[known // _LOW, np.arange(len(known))] + self._progress.earned
        excess = np.where(known >= _LOW, np.maximum(log_volume(S) - low - _SLACK, 0.0), 0.0)
        adopt(self._tuning, S / np.exp(excess)[:, None, None])
