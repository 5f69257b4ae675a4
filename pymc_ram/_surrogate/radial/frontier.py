"""Whether the calls enclose the posterior. An emulator may end a ridge where its calls happen to end."""

import numpy as np

_HIGH = 2.0  # a call is *high* if it lies at most this many nats below the typical log density
# A share of the high calls' range. Lower calls must reach this much further to close a side, and the high
# calls must advance this much to count as growth.
_MARGIN = 0.04
_STALLED = 2  # rounds without growth, after which a call is placed beyond the end of an open side
_BEYOND = 1.0  # how far beyond, as a multiple of that end's distance from the mean of the high calls
_PATIENCE = 4  # rounds without growth, after which a side is taken for a true boundary


class Frontier:
    """Tracks the directions in which the posterior may reach beyond the calls.

    A *side* is the lower or the upper end of one input. It is *open* while a call of high density lies at its
    very end.
    """

    def __init__(self, inputs: np.ndarray) -> None:
        self._inputs = inputs
        self._reached, self._idle = np.full(2 * len(inputs), -np.inf), np.zeros(2 * len(inputs))
        self._is_open = np.ones(2 * len(inputs), bool)

    @property
    def is_closed(self) -> bool:
        return not self._is_open.any()

    def _by_side(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([-x[:, self._inputs], x[:, self._inputs]])

    def update(self, x: np.ndarray, drops: np.ndarray) -> None:
        """Call this once a round, with the plausible calls and their drops below the typical log density."""
        sides = self._by_side(x)
        is_high = drops <= max(_HIGH, drops.min())
        high, ends = sides[is_high].max(axis=0), x[is_high][sides[is_high].argmax(axis=0)]
        margin = _MARGIN * (high + np.roll(high, len(self._inputs)))
        has_grown = high > self._reached + margin
        self._reached, self._idle = (
            np.where(has_grown, high, self._reached),
            np.where(has_grown, 0, self._idle + 1),
        )
        self._is_open = (sides.max(axis=0) <= high + margin) & (self._idle < _PATIENCE)
        stalled = np.unique(ends[self._is_open & (self._idle == _STALLED)], axis=0)
        self.beyond = stalled + _BEYOND * (stalled - x[is_high].mean(axis=0))
        """Points to call, in case the emulator has a false wall that no exploration crosses."""

    def probes(self, points: np.ndarray, every_side: bool) -> list[int]:
        """The index of the point that lies furthest out on each open side, or on `every_side`."""
        return np.unique(self._by_side(points).argmax(axis=0)[self._is_open | every_side]).tolist()
