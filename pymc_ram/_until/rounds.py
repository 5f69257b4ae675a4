"""The loop of `sample_until`: extend all chains, judge them, and decide how far to go next."""

import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress

from pymc import Model
from pymc.stats.convergence import log_warnings

from .bar import Bar
from .chains import Track, common, stacked
from .crew import Crew, has_died
from .engine import Stretch
from .verdict import FEWEST, Goal, Verdict, judge

_MOST_DEATHS = 3  # in a row on one chain: then it is the chain that kills its workers
_GRACE = 1.0  # seconds that workers get to return what they have, after Ctrl-C


class _Ended(Exception):
    """Its text is the reason."""


class Rounds:
    def __init__(
        self, crew: Crew, tracks: Sequence[Track], model: Model, tune: int, deadline: float, bar: Bar
    ) -> None:
        self._crew, self._tracks, self._model, self._tune = crew, tracks, model, tune
        self._deadline, self._bar = deadline, bar
        self._running: dict[Future[Stretch], int] = {}
        self._deaths, self._told = [0] * len(tracks), set[str]()

    def run(self, goal: Goal, draws: int, most: int) -> str:
        """Return why it stopped."""
        was_split = False
        try:
            self._bar.expect(self._tune + draws)
            while True:
                self._extend(self._tune + draws)
                if (verdict := self.verdict()) and not goal.shortfalls(verdict):
                    self._bar.show(verdict, self._tune + draws)
                    return "converged"
                if verdict and verdict.split and was_split:
                    return "modes"
                if draws >= most or not verdict:
                    return "max_draws"
                self._bar.show(verdict, self._tune + min(round(draws * goal.growth(verdict)), most))
                was_split, draws = bool(verdict.split), min(goal.next_round(draws, verdict), most)
        except _Ended as end:
            return str(end)
        except KeyboardInterrupt:
            self._gather()
            return "interrupted"
        finally:
            for future in self._running:
                future.cancel()

    def verdict(self) -> Verdict | None:
        draws = common(self._tracks, self._tune)[1]
        if draws.stop - draws.start < FEWEST:
            return None
        sets = self._model.free_RVs, self._model.continuous_value_vars
        return judge(*(stacked(self._tracks, self._tune, [v.name for v in each]) for each in sets))

    def _extend(self, until: int) -> None:
        """The chain that is furthest behind goes next, so that an early end leaves all about as long."""
        tracks = self._tracks
        while True:
            waiting = [i for i, t in enumerate(tracks) if t.draws < until and i not in self._running.values()]
            is_late = time.time() > self._deadline
            for chain in sorted(waiting, key=lambda i: tracks[i].draws)[
                : self._crew.size - len(self._running)
            ]:
                if (position := tracks[chain].position) and not is_late:
                    try:
                        self._running[self._crew.submit(position, until)] = chain
                    except BrokenExecutor:
                        raise _Ended("dead_worker") from None
            if not self._running:
                if waiting:
                    raise _Ended("max_time")
                return
            self._receive(wait(self._running, self._patience(is_late), FIRST_COMPLETED).done)

    def _patience(self, is_late: bool) -> float | None:
        """At the deadline, drop the stretches that an executor has not begun. The rest stop by themselves."""
        if is_late:
            self._running = {future: chain for future, chain in self._running.items() if not future.cancel()}
        return None if is_late else min(max(self._deadline - time.time(), 0.0), 3600.0)

    def _receive(self, done: set[Future[Stretch]]) -> None:
        for future in sorted(done, key=lambda future: future.exception() is not None):
            chain = self._running.pop(future)
            if (error := future.exception()) and has_died(error):
                self._deaths[chain] += 1
                if self._deaths[chain] == _MOST_DEATHS:
                    raise _Ended("dead_worker")
                continue
            self._tracks[chain].add(stretch := future.result())
            self._deaths[chain] = 0
            log_warnings([warning for warning in stretch.warnings if warning.message not in self._told])
            self._told.update(warning.message for warning in stretch.warnings)
            self._bar.advance(sum(track.draws for track in self._tracks) / len(self._tracks))
            if stretch.is_interrupted or not (stretch.end or time.time() > self._deadline - _GRACE):
                raise KeyboardInterrupt

    def _gather(self) -> None:
        self._crew.stop()
        with suppress(KeyboardInterrupt):
            for future in wait(self._running, _GRACE).done:
                if not future.cancelled() and not future.exception():
                    self._tracks[self._running[future]].add(future.result())
