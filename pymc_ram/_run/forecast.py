"""How many calls a run will probably make, and how long it will take."""

import datetime
import logging
import math
import time

from .._adaptation.options import Economy
from .._adaptation.report import Phase
from .segments import Segment

_TRAINING = 300  # calls for each dimension, until the search has shown how hard the solver is
_AFTER_SEARCH, _STILL = 2.5, 1.25  # all of tuning's calls, as factors on the search's and on those so far
_FOR_A_DRAW = 1.5  # calls for an effective draw with an emulator; and without one, draws of tuning's length
_DOUBLING = 32  # dimensions, at which an emulator's errors double the calls of a draw
_FOR_RHAT = 400  # effective draws
_TELLING = 0.2  # of the kept draws, which show what the rest will take
_ENOUGH, _REVISED = 50, 1.5  # calls that show their speed; and the factor by which a new forecast differs


class Forecast:
    def __init__(self, dimension: int, economy: Economy, is_emulated: bool) -> None:
        self._d, self._economy, self._is_emulated = dimension, economy, is_emulated
        self._ess = max(economy.ess, _FOR_RHAT)
        self._noise, self._iterations = 0.0, 4 * dimension
        self._searched = self._tuned = 0  # the calls at the end of those
        self._began: tuple[float, int] | None = None
        self._told, self._is_due = 0.0, False
        self.calls = 0.0
        """In all."""

    def hear(self, segment: Segment) -> None:
        self._is_emulated, self._noise, self._iterations = (
            segment.is_emulating,
            segment.noise,
            segment.iterations,
        )
        self._is_due = True

    def update(self, phase: Phase, calls: int, progress: float) -> None:
        """The chains have made this share of the kept draws that they are expected to need."""
        economy, self._began = self._economy, self._began or (calls and (time.time(), calls)) or None
        self._searched = calls if phase == Phase.SEARCH else self._searched
        if self._is_emulated:
            each = (
                _FOR_A_DRAW
                * (1 + self._d / _DOUBLING)
                * math.exp(min(self._noise, 3.0) ** 2)
                * economy.is_exact
            )
            tuning = _TRAINING * self._d if phase == Phase.SEARCH else _AFTER_SEARCH * self._searched
        else:
            each, tuning = _FOR_A_DRAW * self._iterations, self._searched + self._ess * self._iterations
        if phase < Phase.DRAWING:
            self.calls = min(max(tuning, _STILL * calls) + each * self._ess, economy.calls)
            self._tuned = calls
        elif progress > _TELLING:
            self.calls = min(max(self.calls, self._tuned + (calls - self._tuned) / progress), economy.calls)
        is_due, self._is_due = self._is_due and calls >= _ENOUGH, False
        if is_due and not self._told / _REVISED < self.calls < self._told * _REVISED:
            self._tell(calls)

    def seconds_left(self, calls: int) -> float:
        then, before = self._began or (time.time(), 0)
        return (time.time() - then) * max(self.calls - calls, 0.0) / max(calls - before, 1)

    def _tell(self, calls: int) -> None:
        left = datetime.timedelta(seconds=round(self.seconds_left(calls)))
        logging.getLogger("pymc.ram").info(
            f"The fit will probably take about {float(f'{self.calls:.2g}'):,.0f} calls in all. It has made "
            f"{calls:,}, and at that pace it needs {left} more."
        )
        self._told = self.calls
