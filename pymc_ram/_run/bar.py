"""One progress bar for all chains."""

import datetime
import time
from collections import deque
from typing import NamedTuple

from rich.progress import BarColumn, Progress, TextColumn

from .._adaptation.report import Phase
from .._diagnostics.convergence import Convergence
from .._steps.statistics import PHASES

_PAUSE = 0.1  # seconds between refreshes
_RECENT = 12  # segments that give the speed, since the first tuning draws are slow
_USUAL_TUNING, _STILL = 120, 0.25  # calls for each dimension; and the least that is left, as a share of all
_CALLS_A_DRAW = 1.2


class Activity(NamedTuple):
    """Of a run that calls the user's Python."""

    phase: Phase
    calls: int
    busy: int  # workers


class Bar:
    def __init__(self, is_shown: bool, tune: int, deadline: float) -> None:
        text = "{task.fields[done]}  {task.fields[calls]}{task.fields[figures]}{task.fields[left]} left"
        # With no thread of its own, since workers may be forked while it shows.
        self.progress = Progress(
            BarColumn(), TextColumn(text), auto_refresh=False, disable=not is_shown, redirect_stdout=False,
            redirect_stderr=False,
        )  # fmt: skip
        self._task = self.progress.add_task("", done="Tuning", calls="", figures="", left="?")
        self._tune, self._deadline, self._shown, self._expected = tune, deadline, 0.0, tune
        self._marks = deque([(time.time(), 0.0)], _RECENT)
        self._activity: Activity | None = None
        self._first_call: float | None = None
        self._dimension, self._chains, self._most_calls = 0, 1, float("inf")

    def expect(self, draws: int) -> None:
        """Of each chain, tuning included."""
        self._expected = draws

    def expect_emulator(self, dimension: int, chains: int, most_calls: float) -> None:
        """Its tuning is then forecast in calls, since its draws say nothing of those."""
        self._dimension, self._chains, self._most_calls = dimension, chains, most_calls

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
        if activity.calls and self._first_call is None:
            self._first_call = time.time()
        if time.time() > self._shown + _PAUSE:
            self._refresh()

    def _refresh(self) -> None:
        activity, draws, now = self._activity, self._marks[-1][1], time.time()
        done = f"Tuning {draws:,.0f}" if draws < self._tune else f"{draws - self._tune:,.0f} draws"
        completed, total, seconds = draws, float(self._expected), self._seconds_by_draws()
        if activity and self._dimension and self._first_call is not None:
            completed, left = activity.calls, self._calls_left(activity, draws)
            total, seconds = (
                completed + left,
                (now - self._first_call) * left / max(completed - activity.busy, 1),
            )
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

    def _calls_left(self, activity: Activity, draws: float) -> float:
        left = _CALLS_A_DRAW * self._chains * (self._expected - max(draws, self._tune))
        if activity.phase < Phase.TUNING:
            left += max(_USUAL_TUNING * self._dimension - activity.calls, _STILL * activity.calls)
        return max(min(left, self._most_calls - activity.calls), 0.0)
