"""Extending all chains of a run on a pool, while handling dead workers, deadlines and Ctrl-C."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress

from pymc.stats.convergence import log_warnings

from .._process.calling import OutOfCalls
from .._process.dispatch import WorkerDied
from .._steps.sampler import Approximation
from .bar import Activity, Bar
from .draws import ChainDraws
from .pool import Order, Pool
from .segments import Position, Segment

_MOST_DEATHS = 3  # deaths of workers in a row on one chain, after which the chain is taken to be the cause
_GRACE = 1.0  # seconds that workers get to return what they have, after Ctrl-C
_LEAST_OVERTIME = 5.0  # the least seconds past the deadline that running calls get to finish
_OVERTIME = 0.05  # the time past the deadline that running calls get, as a share of `max_time`
_LONGEST_WAIT = 0.25  # seconds, after which the progress bar is brought up to date


class _Ended(Exception):
    """Ends `Runner.extend` early. Its message is the stop reason."""


class Runner:
    """Submits the chains' segments to a pool, collects the results, and keeps the run within its limits."""

    def __init__(
        self,
        pool: Pool,
        starts: Sequence[Position],
        bar: Bar,
        on_segment: Callable[[int, Segment], None] | None = None,
        most_calls: float = math.inf,
        calls: int = 0,
    ) -> None:
        """`most_calls` is the run's limit, and `calls` is the number that its set-up has already made."""
        self.chains, self._pool = list(map(ChainDraws, starts)), pool
        self._bar, self._on_segment = bar, on_segment
        self._deadline = deadline = pool.job.deadline
        self._last_moment = deadline + max(_LEAST_OVERTIME, _OVERTIME * (deadline - time.time()))
        self.has_hung = False  # whether some chain failed to stop when it was asked to
        self._running: dict[Future[Segment | None], int] = {}
        self._deaths, self._told = [0] * len(starts), set[str]()
        self._most_calls, self._earlier_calls, self._busy = most_calls, calls, set[int]()
        self._shows_calls = any(block.functions for block in pool.engine.blocks)
        pool.on_call = self._show

    @property
    def calls(self) -> int:
        return self._earlier_calls + sum(chain.calls for chain in self.chains)

    @property
    def calls_left(self) -> float:
        return self._most_calls - self.calls

    @property
    def approximation(self) -> Approximation | None:
        """The error report of an `exact=False` run. A chain that doubts its emulator takes precedence."""
        found = [chain.segments[-1].approximation for chain in self.chains if chain.segments]
        return max(filter(None, found), key=lambda each: bool(each.doubt), default=None)

    @property
    def is_doubted(self) -> bool:
        return bool((approximation := self.approximation) and approximation.doubt)

    @property
    def lingers(self) -> bool:
        """Whether some chain stays long where its emulator is far too low."""
        return any(chain.segments[-1].lingers for chain in self.chains if chain.segments)

    def extend(self, until: int, among: Sequence[int] | None = None) -> str | None:
        """Bring the chains to `until` draws, tuning included. Return the stop reason if that was cut short.

        `among` selects some of the chains. They get equal shares of the calls that are left, so that no draw
        depends on which chain is quicker.
        """
        self._among = among or range(len(self.chains))
        share = self.calls_left // len(self._among) if self.calls_left < math.inf else math.inf
        self._limits = [chain.calls + share for chain in self.chains]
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
        """Run the chain that is furthest behind first, so that an early stop leaves similar lengths."""
        chains = self.chains
        while True:
            waiting = [i for i in self._among if i not in self._running.values() and chains[i].draws < until]
            able = sorted((i for i in waiting if chains[i].position), key=lambda i: chains[i].draws)
            for chain in (
                able[: self._pool.size - len(self._running)] if time.time() <= self._deadline else ()
            ):
                self._submit(chain, until)
            if not self._running:
                if waiting:
                    is_spent = any(chains[i].segments[-1].is_spent for i in waiting if chains[i].segments)
                    raise _Ended("max_calls" if is_spent else "max_time")
                return
            # Nothing is cancelled at the deadline, since a Dask future would drop the work that it has done.
            patience = min(max(self._last_moment - time.time(), 0.0), _LONGEST_WAIT)
            if done := wait(self._running, patience, FIRST_COMPLETED).done:
                self._receive(done)
            elif time.time() >= self._last_moment:
                self._gather()
                raise _Ended("max_time")
            self._show()

    def _submit(self, chain: int, until: int) -> None:
        own = self.chains[chain]
        assert own.position
        self._busy.add(chain)
        self._pool.progress[chain] = 0, self._pool.progress[chain][1]
        try:
            order = Order(chain, own.position, until, self._limits[chain] - own.calls)
            self._running[self._pool.submit(order)] = chain
        except WorkerDied:
            raise _Ended("dead_worker") from None

    def _show(self) -> None:
        if self._shows_calls:
            seen, leader = self._pool.progress, self._among[0]
            calls = self.calls + sum(seen[chain][0] for chain in self._busy)
            self._bar.report(Activity(seen[leader][1], calls, self._pool.busy(len(self._busy))))

    def _receive(self, done: set[Future[Segment | None]]) -> None:
        for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
            chain = self._running.pop(future)
            self._busy.discard(chain)
            # `OutOfCalls` escapes only while a worker builds its engine. A segment reports it as `is_spent`.
            if not future.cancelled() and isinstance(future.exception(), OutOfCalls):
                raise _Ended("max_calls")
            if future.cancelled() or isinstance(future.exception(), WorkerDied):
                self._deaths[chain] += 1
                # A dead worker's calls cannot be counted, so with `max_calls` one death ends the run.
                if self._deaths[chain] == _MOST_DEATHS or self._most_calls < math.inf:
                    raise _Ended("dead_worker")
            elif segment := future.result():
                self._add(chain, segment)
                is_late = time.time() > self._deadline - _GRACE
                if segment.is_interrupted or not (segment.end or segment.is_spent or is_late):
                    raise KeyboardInterrupt

    def _add(self, chain: int, segment: Segment) -> None:
        self.chains[chain].add(segment)
        self._deaths[chain] = 0
        log_warnings([warning for warning in segment.warnings if warning.message not in self._told])
        self._told.update(warning.message for warning in segment.warnings)
        self._pool.progress[chain] = 0, segment.phase
        if self._bar.forecast:
            self._bar.forecast.hear(segment)
        self._bar.advance(sum(self.chains[i].draws for i in self._among) / len(self._among))
        if self._on_segment:
            self._on_segment(chain, segment)

    def _gather(self) -> None:
        """Stop the running chains, and keep the partial segments that they return within `_GRACE`."""
        self._pool.stop()
        with suppress(KeyboardInterrupt):
            done, busy = wait(self._running, _GRACE)
            self.has_hung = bool(busy)
            for future in done:
                if not future.cancelled() and not future.exception() and (segment := future.result()):
                    self._add(self._running[future], segment)
