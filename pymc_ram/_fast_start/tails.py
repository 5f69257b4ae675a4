"""A guard against the scale that a chain learns on a visit to a heavy tail."""

import numpy as np

_CAPACITY = 32
_SLACK = np.log(1.3)


class ScaleHistory:
    """Evenly spaced values of each lane's log scale since it settled, in bounded memory.

    Far out in a heavy tail nearly every step is accepted, so S grows, so the chain goes further.
    If tuning ends then, S is frozen far too large for the bulk of the target.
    """

    def __init__(self, lanes: int) -> None:
        self._values = np.full((_CAPACITY, lanes), np.nan)
        self._count, self._spacing, self._wait = 0, 4, 0

    def is_due(self) -> bool:
        """Count one draw."""
        self._wait += 1
        return self._wait >= self._spacing

    def add(self, log_scale: np.ndarray) -> None:
        if self._count == _CAPACITY:
            self._count, self._spacing = _CAPACITY // 2, 2 * self._spacing
            self._values[: self._count] = self._values[1::2]
            self._values[self._count :] = np.nan
        self._values[self._count] = log_scale
        self._count, self._wait = self._count + 1, 0

    def forget(self, lanes: np.ndarray) -> None:
        self._values[:, lanes] = np.nan

    def credit(self, growth: np.ndarray) -> None:
        """Allow for growth that a better shape has earned."""
        self._values += growth

    def excess(self, log_scale: np.ndarray) -> np.ndarray:
        """How far each log scale is above what the low end of its history allows."""
        known = np.isfinite(self._values).sum(axis=0)
        low = np.sort(self._values, axis=0)[known // 8, np.arange(len(known))]
        return np.where(known >= 8, np.maximum(log_scale - low - _SLACK, 0.0), 0.0)
