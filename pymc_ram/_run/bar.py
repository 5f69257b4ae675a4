"""One progress bar for all chains."""

import datetime
import time
from collections import deque
from typing import NamedTuple

from rich.progress import BarColumn, Progress, TextColumn

from .._adaptation.report import Phase
from .._diagnostics.convergence import Convergence
from .._steps.statistics import PHASES
from .forecast import Forecast

_PAUSE = 0.1  # seconds between refreshes
_RECENT = 12  # recent segments from which the speed is estimated, as the first tuning draws are slow


class Activity(NamedTuple):
    """What the bar shows of a run's solver calls: their purpose, their count and the busy workers."""

    phase: Phase
    calls: int
    busy: int  # workers that have a task


class Bar:
    """A progress bar with the chains' mean number of draws, the calls, ESS, R-hat and the time left."""

    def __init__(self, is_shown: bool, tune: int, deadline: float, forecast: Forecast | None = None) -> None:
        """With a `forecast`, progress is measured in solver calls, since tuning draws vary widely in cost."""
        text = "{task.fields[done]}  {task.fields[calls]}{task.fields[figures]}{task.fields[left]} left"
        # The bar gets no refresh thread, since workers may be forked while it is shown.
        self.progress = Progress(
            BarColumn(), TextColumn(text), auto_refresh=False, disable=not is_shown, redirect_stdout=False,
            redirect_stderr=False,
        )  # fmt: skip
        self._task = self.progress.add_task("", done="Tuning", calls="", figures="", left="?")
        self._tune, self._deadline, self._shown, self._expected = tune, deadline, 0.0, tune
        self._marks = deque([(time.time(), 0.0)], _RECENT)
        self._activity: Activity | None = None
        self.forecast = forecast

    def expect(self, draws: int) -> None:
        """Set the number of draws that each chain is expected to need, tuning included."""
        self._expected = draws

    def show(self, convergence: Convergence, expected: int) -> None:
        self.expect(expected)
        self.progress.update(
            self._task, figures=f"ESS {convergence.ess.value:,.0f}  R-hat {convergence.rhat.value:.3f}  "
        )
        self._refresh()

    def advance(self, draws: float) -> None:
        self._marks.append((time.time(), draws))
        self._refresh()

    def report(self, activity: Activity) -> None:
        self._activity = activity
        if self.forecast:
            progress = (self._marks[-1][1] - self._tune) / max(self._expected - self._tune, 1)
            self.forecast.update(activity.phase, activity.calls, max(progress, 0.0))
        if time.time() > self._shown + _PAUSE:
            self._refresh()

    def _refresh(self) -> None:
        activity, draws, now = self._activity, self._marks[-1][1], time.time()
        done = f"Tuning {draws:,.0f}" if draws < self._tune else f"{draws - self._tune:,.0f} draws"
        completed, total, seconds = draws, float(self._expected), self._seconds_by_draws()
        if activity and self.forecast:
            completed, total = activity.calls, max(self.forecast.calls, activity.calls)
            seconds = self.forecast.seconds_left(activity.calls)
            done = PHASES[activity.phase] if draws < self._tune else done
        calls = f"{activity.calls:,} calls  {activity.busy} busy  " if activity else ""
        left_time = datetime.timedelta(seconds=round(max(min(seconds, self._deadline - now), 0)))
        is_due = now > self._shown + _PAUSE
        self.progress.update(
            self._task,
            completed=completed,
            total=total,
            done=done,
            calls=calls,
            left=left_time,
            refresh=is_due,
        )
        self._shown = now if is_due else self._shown

    def _seconds_by_draws(self) -> float:
        (then, before), (now, draws) = self._marks[0], self._marks[-1]
        return (now - then) * (self._expected - draws) / max(draws - before, 1)
