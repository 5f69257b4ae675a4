"""Keeps the log densities of past calls up to date, without calling the solver again.

A call's outputs stay true whatever else changes: the likelihood's power, the other blocks' values, and the
coordinates that feed no solver, such as a noise scale. So each call can be *seated* at whichever values of
those coordinates suit it, at no cost.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._kernels.domain import Domain
from .oracle import Call, Oracle

_DEPTH = 12.0  # nats by which a plausible point may lie below the level, before the allowance for dimension
_DEPTH_PER_ROOT = 4.0  # further nats, which are multiplied by the square root of the dimension
_REMEMBERED = 0.25  # the share of the draws so far after which other blocks are taken to have settled
_HIGH = 0.95  # the quantile that `high_likelihood` returns
_CHUNK = 500  # calls whose outputs are copied at once


def plausible_depth(d: int) -> float:
    return _DEPTH + _DEPTH_PER_ROOT * math.sqrt(d)


def seat(
    oracle: Oracle, calls: Sequence[Call], inputs: np.ndarray, seats: Iterable[np.ndarray], power: float
) -> list[Call]:
    """Return the calls with their log densities recomputed, with the likelihood raised to `power`.

    The coordinates that feed no solver are taken from one of the `seats` if that gives a higher density.
    """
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
    """The calls that train one emulator. Their log densities have the likelihood raised to `power`."""

    def __init__(
        self, oracle: Oracle, inputs: np.ndarray, calls: Sequence[Call], domain: Domain, is_alone: bool
    ) -> None:
        """Periodic coordinates are wrapped into the `domain`. `is_alone` says that no other block moves."""
        self._oracle, self.inputs, self.domain, self.is_alone = oracle, inputs, domain, is_alone
        self.calls, self.power, self.draws = self._wrapped(calls), 1.0, 0
        # By call: the last draw at which it was plausible, or -1. It matters only if other blocks move.
        self._plausible_at: dict[int, int] = {}

    @property
    def highest(self) -> float:
        return max(call.lp for call in self.calls)

    def high_likelihood(self, count: int) -> float:
        """A log likelihood that only a few of the latest `count` calls exceed."""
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
        """Store these calls, and return them with tempered log densities.

        A call with no outputs but a plausible log density is not stored. The model does without the box's
        outputs there, so it must not be learned as a failure.
        """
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
        """Return the calls to fit, with their log densities under the other blocks' present values.

        The other blocks will move on, so a call that was plausible under their recent values stays plausible.
        A call whose outputs are valid but whose density is now zero is left out: that boundary moves with the
        other blocks, and the emulated density has it exactly.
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
