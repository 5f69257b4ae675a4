"""Choosing where a run's segments are made: in this thread, on other threads, or on workers."""

import math
import multiprocessing
import pickle
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from pymc import Model

from .._adaptation.options import Economy
from .._adaptation.report import Phase
from .._model.layout import Point
from .._process import calling, supervisor
from .._process.dispatch import Dispatcher
from .._process.forking import OWN_THREAD
from .._process.workers import usable_cpus
from . import jobs
from .economy import check_engine
from .engine import Engine
from .jobs import Steps
from .segments import Position, Segment

Progress = tuple[int, Phase]
"""A segment's count of calls so far, and the phase that they belong to."""

_USUAL_WORKERS = 4  # the most workers that chains get by default


class Job(NamedTuple):
    """What all segments of a run have in common."""

    start: Point
    tune: int
    economy: Economy
    deadline: float = math.inf  # on the clock of `time.time`
    length: int | None = None  # the draws in a segment, if that is fixed
    var_names: Sequence[str] | None = None  # the variables to record, by default all

    def engine(self, model: Model, make_step: Callable[[], Steps], **options: Any) -> Engine:
        with jobs.compiling():
            return Engine(model, make_step, self.start, self.var_names, economy=self.economy, **options)


class Order(NamedTuple):
    """A request for the next segment of one chain."""

    chain: int
    at: Position
    until: int  # the count of draws, tuning included, that the chain must not pass
    calls: float  # the most calls that the segment may make


class Engines:
    """Makes a job's segments, each on an engine that is idle. A copy on a worker builds its own engines."""

    def __init__(self, job: Job, pickled: bytes) -> None:
        """`pickled` holds the model and `make_step`, if further engines may be needed."""
        self._job, self._pickled, self.idle = job, pickled, list[Engine]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Engines, (self._job, self._pickled)

    def __call__(self, order: Order, report: Callable[[Progress], bool] = supervisor.tell) -> Segment | None:
        """Make the ordered segment, or return None if the deadline has already passed.

        `report` receives the segment's progress, and returns whether to stop.
        """

        def should_stop(calls: int, phase: Phase) -> bool:
            return report((calls, phase)) or time.time() > job.deadline

        job, before = self._job, calling.calls_made()
        if time.time() > job.deadline:
            return None
        with calling.limited(order.calls):
            try:
                engine = self.idle.pop()
            except IndexError:
                with jobs.compiling():
                    engine = job.engine(*pickle.loads(self._pickled))
            try:
                with supervisor.interruptible():
                    segment = engine.advance(order.at, order.until, job.tune, should_stop, job.length)
            finally:
                self.idle.append(engine)  # even after an error, since a forked worker cannot build another
        return segment._replace(calls=calling.calls_made() - before)


class Pool:
    """Runs up to `size` segments at once.

    Without `batch`, whole segments go to the workers, or are made here if there is only one. With `batch`,
    only single calls go to the workers. Each chain then has a thread of this process, so that one chain's
    slow call leaves the workers to the others.
    """

    def __init__(
        self, model: Model, make_step: Callable[[], Steps], job: Job, cores: int | None,
        executor: Executor | None, start_method: str | None = None, blas_cores: int | str | None = None,
    ) -> None:  # fmt: skip
        """Build the engines and start the workers. All checks come before the first call of a black box."""
        batch, chains = job.economy.batch, job.economy.chains
        self.job, self._is_batched, self._is_stopped = job, batch > 1, False
        self.progress: list[Progress] = [(0, Phase.SEARCH)] * chains  # by chain, as last reported
        self.on_call: Callable[[], None] = lambda: None
        most, usual = (batch, usable_cpus()) if batch > 1 else (chains, min(usable_cpus(), _USUAL_WORKERS))
        width = most if executor else min(cores or usual, most)
        threads = max(blas_cores // width, 1) if isinstance(blas_cores, int) else 1
        method = None if batch > 1 else start_method or multiprocessing.get_start_method(allow_none=True)
        self._dispatcher = Dispatcher(width, executor, method, threads)
        self._outcomes = self._dispatcher.outcomes if batch > 1 else None  # which makes the calls
        self._threads = ThreadPoolExecutor(chains, OWN_THREAD)
        is_sent = batch == 1 and (executor is not None or width > 1)
        is_pickled = is_sent and (executor is not None or self._dispatcher.workers.start_method() != "fork")
        self._engines = Engines(job, jobs.pickled(model, make_step) if is_pickled else b"")
        self._parcel = self._dispatcher.packed(self._engines, "The model") if is_sent else None
        try:
            self._build(model, make_step)
            if is_sent and not executor:
                self._dispatcher.workers.start(width)
        except BaseException:
            self.close()
            raise
        self.size = len(self._engines.idle) if batch > 1 else width

    def _build(self, model: Model, make_step: Callable[[], Steps]) -> None:
        job, engines = self.job, self._engines.idle
        with calling.sent(self._outcomes):
            self.engine = job.engine(model, make_step, check=partial(check_engine, economy=job.economy))
            engines.append(self.engine)
            while self._is_batched and len(engines) < job.economy.chains:
                if (twin := job.engine(model, make_step, like=self.engine)).shares_a_step_with(self.engine):
                    break  # `make_step` returns the same step each time, so the chains must share one engine
                engines.append(twin)

    def busy(self, chains: int) -> int:
        """Return the number of workers that have a task, given the number of chains that are running."""
        return self._dispatcher.busy if self._is_batched else chains

    def submit(self, order: Order) -> Future[Segment | None]:
        if self._parcel:
            return self._dispatcher.submit(
                self._parcel, order, partial(self.progress.__setitem__, order.chain)
            )
        if self._is_batched:
            return self._threads.submit(self._segment, order)
        (future := Future[Segment | None]()).set_result(self._segment(order))
        return future

    def _segment(self, order: Order) -> Segment | None:
        def report(progress: Progress) -> bool:
            self.progress[order.chain] = progress
            if not self._is_batched:  # no other thread can bring the bar up to date
                self.on_call()
            return self._is_stopped

        with calling.sent(self._outcomes):
            return self._engines(order, report)

    def stop(self) -> None:
        """Ask the running chains to return what they have. Those on an executor cannot be reached."""
        self._is_stopped = True
        if self._parcel:
            self._dispatcher.workers.interrupt()

    def close(self) -> None:
        self._is_stopped = True
        self._threads.shutdown(cancel_futures=True)
        self._dispatcher.close()
