"""Calls with the log densities that they imply now.

A call's outputs stay true whatever else changes: the likelihood's power, the other blocks' values, and the
coordinates that feed no solver, such as a noise scale. So each call can be *seated* at whichever values of
those coordinates suit it, at no cost.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._kernels.domain import Domain
from .oracle import Call, Oracle

_DEPTH, _DEPTH_PER_ROOT = 12.0, 4.0  # nats by which a plausible point may be low; and for each root of d
_REMEMBERED = 0.25  # of the draws so far: from then on, other blocks are taken to have settled
_HIGH = 0.95
_CHUNK = 500  # calls whose outputs are copied at once


def plausible_depth(d: int) -> float:
    return _DEPTH + _DEPTH_PER_ROOT * math.sqrt(d)


def seat(
    oracle: Oracle, calls: Sequence[Call], inputs: np.ndarray, seats: Iterable[np.ndarray], power: float
) -> list[Call]:
    """Give each call the highest tempered log density that it has where it is, or at one of the `seats`."""
    found, free = list(calls), np.setdiff1d(np.arange(len(calls[0].x)), inputs)
    usable = np.flatnonzero([call.outputs is not None for call in calls])
    for rows in np.array_split(usable, len(usable) // _CHUNK + 1) if len(usable) else ():
        x, outputs = np.array([found[i].x for i in rows]), np.array([found[i].outputs for i in rows])
        lp = oracle.replay(x, outputs, power)
        for point in seats if len(free) else ():
            (y := x.copy())[:, free] = point[free]
            is_higher = (there := oracle.replay(y, outputs, power)) > lp
            x[is_higher], lp[is_higher] = y[is_higher], there[is_higher]
        for i, point, value in zip(rows, x, lp.tolist(), strict=True):
            found[i] = found[i]._replace(x=point, lp=value)
    return found


class Seated:
    """The calls of one emulator. Their log densities have the likelihood raised to `power`."""

    def __init__(
        self, oracle: Oracle, inputs: np.ndarray, calls: Sequence[Call], domain: Domain, is_alone: bool
    ) -> None:
        """Periodic coordinates are kept in the chart of the `domain`."""
        self._oracle, self.inputs, self.domain, self.is_alone = oracle, inputs, domain, is_alone
        self.calls, self.power, self.draws = self._wrapped(calls), 1.0, 0
        self._plausible_at: dict[int, int] = {}  # by call: the last draw at which it was, beside other blocks

    @property
    def highest(self) -> float:
        return max(call.lp for call in self.calls)

    def high_likelihood(self, count: int) -> float:
        """A log likelihood that only a few of the latest calls have passed."""
        calls = [call for call in self.calls if call.outputs is not None and call.lp > -np.inf][-count:]
        priors = self._oracle.replay(
            np.array([c.x for c in calls]), np.array([c.outputs for c in calls]), 0.0
        )
        return float(np.quantile([call.lp for call in calls] - priors, _HIGH)) / self.power

    def _wrapped(self, calls: Sequence[Call]) -> list[Call]:
        if not len(self.domain.circles):
            return list(calls)
        return [call._replace(x=self.domain.wrapped(call.x[None])[0]) for call in calls]

    def temper(self, power: float, seats: Iterable[np.ndarray]) -> None:
        self.calls, self.power = seat(self._oracle, self.calls, self.inputs, seats, power), power

    def add(self, calls: Sequence[Call], level: float) -> list[Call]:
        """Return them, tempered. A model may do without a box's outputs in places, which are no failures."""
        calls = self._wrapped(calls)
        if calls and self.power < 1:
            calls = seat(self._oracle, calls, self.inputs, (), self.power)
        for call in calls:
            is_plausible = call.lp > level - plausible_depth(len(call.x))
            if call.outputs is not None or not is_plausible:
                self._plausible_at[len(self.calls)] = self.draws if is_plausible else -1
                self.calls.append(call)
        return calls

    def up_to_date(self, level: float) -> list[Call]:
        """Other blocks may have moved since the calls, and with them what the outputs imply.

        They will move on, so a call that was plausible under their recent values stays so. A wall of theirs
        moves too. The emulated density has it exactly, and needs no call to mark it.
        """
        if self.is_alone or self.power < 1:
            return self.calls
        self.temper(1.0, ())
        floor = level - plausible_depth(len(self.calls[0].x))
        for i, call in enumerate(self.calls):
            if call.lp > floor:
                self._plausible_at[i] = self.draws
            elif call.outputs is not None and self._plausible_at.get(i, -1) >= _REMEMBERED * self.draws:
                self.calls[i] = call._replace(lp=math.nextafter(floor, math.inf))
        return [call for call in self.calls if call.outputs is None or call.lp > -np.inf]
