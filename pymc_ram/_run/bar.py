"""One progress bar for all chains."""

import datetime
import time
from collections import deque

from rich.progress import BarColumn, Progress, TextColumn

from .._diagnostics.convergence import Convergence

_PAUSE = 0.1  # seconds between refreshes
_RECENT = 12  # segments that give the speed, since the first tuning draws are slow


class Bar:
    def __init__(self, is_shown: bool, tune: int, deadline: float) -> None:
        text = "{task.fields[done]}  {task.fields[figures]}{task.fields[left]} left"
        # With no thread of its own, since workers may be forked while it shows.
        self.progress = Progress(
            BarColumn(), TextColumn(text), auto_refresh=False, disable=not is_shown, redirect_stdout=False,
            redirect_stderr=False,
        )  # fmt: skip
        self._task = self.progress.add_task("", done="Tuning", figures="", left="?")
        self._tune, self._deadline, self._shown = tune, deadline, 0.0
        self._marks = deque([(time.time(), 0.0)], _RECENT)

    def expect(self, draws: int) -> None:
        """Of each chain, tuning included."""
        self._expected = draws
        self.progress.update(self._task, total=draws)

    def show(self, convergence: Convergence, expected: int) -> None:
        self.expect(expected)
        self.progress.update(
            self._task, figures=f"ESS {convergence.ess.value:,.0f}  R-hat {convergence.rhat.value:.3f}  "
        )
        self._estimate()

    def advance(self, draws: float) -> None:
        self._marks.append((time.time(), draws))
        self._estimate()

    def _estimate(self) -> None:
        (then, before), (now, draws) = self._marks[0], self._marks[-1]
        seconds = (now - then) * (self._expected - draws) / max(draws - before, 1)
        left = datetime.timedelta(seconds=round(max(min(seconds, self._deadline - now), 0)))
        done = f"Tuning {draws:,.0f}" if draws < self._tune else f"{draws - self._tune:,.0f} draws"
        is_due = time.time() > self._shown + _PAUSE
        self.progress.update(self._task, completed=draws, done=done, left=left, refresh=is_due)
        self._shown = time.time() if is_due else self._shown
