"""Whether the calls enclose the posterior. An emulator may end a ridge where its calls happen to end."""

import numpy as np

_HIGH = 2.0  # nats below the usual log density
_MARGIN = 0.04  # of the high calls' range: the others must reach so much further, and less is no growth
_STALLED, _BEYOND = 2, 1.0  # rounds without growth, after which a call goes so much further than the end
_PATIENCE = 4  # rounds in which a side has not grown, after which it is taken for a wall


class Frontier:
    """A *side* is the lower or the upper end of one input."""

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
        """Once a round, with the plausible calls. A side is open while a high call lies at its very end."""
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
        """The point that lies furthest out on each open side."""
        return np.unique(self._by_side(points).argmax(axis=0)[self._is_open | every_side]).tolist()
