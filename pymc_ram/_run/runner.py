"""Extending all chains of a run on a pool, through deaths, deadlines and Ctrl-C."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress

from pymc.stats.convergence import log_warnings

from .bar import Bar
from .draws import ChainDraws
from .engine import Position, Segment
from .jobs import has_died
from .pool import Pool

_MOST_DEATHS = 3  # in a row on one chain: then it is the chain that kills its workers
_GRACE = 1.0  # seconds that workers get to return what they have, after Ctrl-C
_LEAST_OVERTIME, _OVERTIME = 5.0, 0.05  # seconds, and a share of `max_time`, for the calls under way then
_LONGEST_WAIT = 3600.0  # seconds, since a lock takes no infinite time


class _Ended(Exception):
    """Its text is the reason."""


class Runner:
    def __init__(
        self,
        pool: Pool,
        starts: Sequence[Position],
        bar: Bar,
        on_segment: Callable[[int, Segment], None] | None = None,
    ) -> None:
        self.chains, self._pool = list(map(ChainDraws, starts)), pool
        self._bar, self._on_segment = bar, on_segment
        self._deadline = deadline = pool.job.deadline
        self._last_moment = deadline + max(_LEAST_OVERTIME, _OVERTIME * (deadline - time.time()))
        self.has_hung = False  # some chain did not stop when it should have
        self._running: dict[Future[Segment | None], int] = {}
        self._deaths, self._told = [0] * len(starts), set[str]()

    def extend(self, until: int) -> str | None:
        """Bring each chain to so many draws, tuning included. Return why that was cut short, if it was."""
        try:
            self._extend(until)
        except _Ended as end:
            return str(end)
        except KeyboardInterrupt:
            self._gather()
            return "interrupted"
        finally:
            for future in self._running:
                future.cancel()
        return None

    def _extend(self, until: int) -> None:
        """The chain that is furthest behind goes next, so that an early end leaves all about as long."""
        chains = self.chains
        while True:
            waiting = [i for i, t in enumerate(chains) if t.draws < until and i not in self._running.values()]
            is_late = time.time() > self._deadline
            for chain in sorted(waiting, key=lambda i: chains[i].draws)[
                : self._pool.size - len(self._running)
            ]:
                if (position := chains[chain].position) and not is_late:
                    try:
                        self._running[self._pool.submit(position, until)] = chain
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

    def _receive(self, done: set[Future[Segment | None]]) -> None:
        for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
            chain = self._running.pop(future)
            if future.cancelled() or ((error := future.exception()) and has_died(error)):
                self._deaths[chain] += 1
                if self._deaths[chain] == _MOST_DEATHS:
                    raise _Ended("dead_worker")
            elif segment := future.result():
                self._add(chain, segment)
                if segment.is_interrupted or not (segment.end or time.time() > self._deadline - _GRACE):
                    raise KeyboardInterrupt

    def _add(self, chain: int, segment: Segment) -> None:
        self.chains[chain].add(segment)
        self._deaths[chain] = 0
        log_warnings([warning for warning in segment.warnings if warning.message not in self._told])
        self._told.update(warning.message for warning in segment.warnings)
        self._bar.advance(sum(each.draws for each in self.chains) / len(self.chains))
        if self._on_segment:
            self._on_segment(chain, segment)

    def _gather(self) -> None:
        self._pool.stop()
        with suppress(KeyboardInterrupt):
            done, busy = wait(self._running, _GRACE)
            self.has_hung = bool(busy)
            for future in done:
                if not future.cancelled() and not future.exception() and (segment := future.result()):
                    self._add(self._running[future], segment)
