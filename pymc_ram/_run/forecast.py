"""Forecasting a run's number of solver calls and its duration, for the progress bar and the log."""

import datetime
import logging
import math
import time

from .._adaptation.options import Economy
from .._adaptation.report import Phase
from .segments import Segment

_TRAINING = 300  # tuning calls per dimension, assumed until the search has shown how hard the solver is
_AFTER_SEARCH = 2.5  # tuning's total calls, as a multiple of the mode search's
_STILL = 1.25  # tuning's least total calls, as a multiple of those made so far
_FOR_A_DRAW = 1.5  # the cost of an effective draw: in calls with an emulator, and otherwise in draws
_DOUBLING = 32  # the dimension at which an emulator's errors double the calls of a draw
_FOR_RHAT = 400  # effective draws that R-hat needs, however small the goal for the ESS is
_TELLING = 0.2  # the share of the kept draws after which their cost is extrapolated
_ENOUGH = 50  # calls that are needed to estimate their speed
_REVISED = 1.5  # the factor by which a forecast must change to be logged again


class Forecast:
    """A running estimate of the calls that a run will make, which is logged whenever it changes much."""

    def __init__(self, dimension: int, economy: Economy, is_emulated: bool) -> None:
        self._d, self._economy, self._is_emulated = dimension, economy, is_emulated
        self._ess = max(economy.ess, _FOR_RHAT)
        self._noise, self._iterations = 0.0, 4 * dimension
        self._searched = self._tuned = 0  # the count of calls at the end of the search, and of tuning
        self._began: tuple[float, int] | None = None
        self._told, self._is_due = 0.0, False
        self.calls = 0.0
        """The expected total for the whole run."""

    def hear(self, segment: Segment) -> None:
        self._is_emulated, self._noise, self._iterations = (
            segment.is_emulating,
            segment.noise,
            segment.iterations,
        )
        self._is_due = True

    def update(self, phase: Phase, calls: int, progress: float) -> None:
        """Revise the forecast. `progress` is the share of the expected kept draws that have been made."""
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
