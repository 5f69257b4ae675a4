"""The loop of `sample_until`: extend all chains, judge them, and decide how far to go next."""

import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress

from pymc import Model
from pymc.stats.convergence import log_warnings

from .bar import Bar
from .chains import Track, common, stacked
from .convergence import FEWEST, Goal, Verdict, judge
from .engine import Stretch
from .jobs import has_died
from .pool import Crew

_MOST_DEATHS = 3  # in a row on one chain: then it is the chain that kills its workers
_GRACE = 1.0  # seconds that workers get to return what they have, after Ctrl-C
_LEAST_OVERTIME, _OVERTIME = (
    5.0,
    0.05,
)  # seconds, and a share of `max_time`, for the calls under way at its end
_DOUBTED = 500  # draws, by which a chain has decided whether to warn of what it suspects
_LONGEST_WAIT = 3600.0  # seconds, since a lock takes no infinite time
_JUDGING = 2.0  # seconds after the deadline for a last verdict


class _Ended(Exception):
    """Its text is the reason."""


class Rounds:
    def __init__(
        self, crew: Crew, tracks: Sequence[Track], model: Model, tune: int, deadline: float, bar: Bar
    ) -> None:
        self._crew, self._tracks, self._model, self._tune = crew, tracks, model, tune
        self._deadline, self._bar = deadline, bar
        self._last_moment = deadline + max(_LEAST_OVERTIME, _OVERTIME * (deadline - time.time()))
        self._judged: tuple[slice, Verdict] | None = None
        self.has_hung = False  # some chain did not stop when it should have
        self._running: dict[Future[Stretch | None], int] = {}
        self._deaths, self._told = [0] * len(tracks), set[str]()

    def run(self, goal: Goal, draws: int, most: int) -> str:
        """Return why it stopped."""
        was_split = False
        try:
            self._bar.expect(self._tune + draws)
            while True:
                self._extend(self._tune + draws)
                if (verdict := self.verdict()) and not verdict.is_whole:
                    return "max_time"
                if verdict and not goal.shortfalls(verdict):
                    self._bar.show(verdict, self._tune + draws)
                    if draws >= min(most, _DOUBTED) or not any(
                        t.stretches[-1].is_in_doubt for t in self._tracks
                    ):
                        return "converged"
                    draws = min(2 * draws, most, _DOUBTED)
                    continue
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
        if not self._judged or self._judged[0] != draws:
            sets = self._model.free_RVs, self._model.continuous_value_vars
            values, free = (stacked(self._tracks, self._tune, [v.name for v in each]) for each in sets)
            self._judged = draws, judge(values, free, max(self._deadline, time.time()) + _JUDGING)
        return self._judged[1]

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
            # Nothing is cancelled at the deadline: a future of Dask's would drop the work that it has done.
            patience = min(max(self._last_moment - time.time(), 0.0), _LONGEST_WAIT)
            if done := wait(self._running, patience, FIRST_COMPLETED).done:
                self._receive(done)
            elif time.time() >= self._last_moment:
                self._gather()
                raise _Ended("max_time")

    def _receive(self, done: set[Future[Stretch | None]]) -> None:
        for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
            chain = self._running.pop(future)
            if future.cancelled() or ((error := future.exception()) and has_died(error)):
                self._deaths[chain] += 1
                if self._deaths[chain] == _MOST_DEATHS:
                    raise _Ended("dead_worker")
            elif stretch := future.result():
                self._add(chain, stretch)
                if stretch.is_interrupted or not (stretch.end or time.time() > self._deadline - _GRACE):
                    raise KeyboardInterrupt

    def _add(self, chain: int, stretch: Stretch) -> None:
        self._tracks[chain].add(stretch)
        self._deaths[chain] = 0
        log_warnings([warning for warning in stretch.warnings if warning.message not in self._told])
        self._told.update(warning.message for warning in stretch.warnings)
        self._bar.advance(sum(track.draws for track in self._tracks) / len(self._tracks))

    def _gather(self) -> None:
        self._crew.stop()
        with suppress(KeyboardInterrupt):
            done, busy = wait(self._running, _GRACE)
            self.has_hung = bool(busy)
            for future in done:
                if not future.cancelled() and not future.exception() and (stretch := future.result()):
                    self._add(self._running[future], stretch)
