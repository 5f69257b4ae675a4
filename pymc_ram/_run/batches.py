"""The pool of a run with `batch`: its chains stay with the caller, and only single calls go to workers."""

import os
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

from pymc import Model

from .._process import calling
from .._process.dispatch import Dispatcher
from .._process.forking import OWN_THREAD
from . import jobs
from .engine import Engine
from .jobs import Steps
from .pool import Job, Order, Pool, pool_for, segment_of
from .segments import Segment


class BatchPool(Pool):
    """Each chain has a thread and an engine, so that one's slow call leaves the workers to the others."""

    def __init__(
        self, model: Model, make_step: Callable[[], Steps], job: Job, workers: int, executor: Executor | None
    ) -> None:
        self._dispatcher, self._is_stopped = Dispatcher(workers, executor), False
        self._threads, self._idle = ThreadPoolExecutor(job.chains, OWN_THREAD), SimpleQueue[Engine]()
        try:
            with calling.sent(self._dispatcher.outcomes), jobs.COMPILING:
                engines = [
                    Engine(model, make_step, job.start, job.var_names, economy=job.economy, check=job.check)
                ]
                while len(engines) < job.chains:
                    twin = Engine(
                        model, make_step, job.start, job.var_names, economy=job.economy, like=engines[0]
                    )
                    if twin.shares_a_step_with(engines[0]):  # `make_step` does not build one
                        break
                    engines.append(twin)
        except BaseException:
            self._dispatcher.close()
            raise
        super().__init__(engines[0], job)
        self.size = len(engines)
        for engine in engines:
            self._idle.put(engine)

    def busy(self, chains: int) -> int:
        return self._dispatcher.busy

    def submit(self, order: Order) -> Future[Segment | None]:
        return self._threads.submit(self._segment, order)

    def _segment(self, order: Order) -> Segment | None:
        engine = self._idle.get()
        try:
            with calling.sent(self._dispatcher.outcomes), calling.limited(order.calls):
                return segment_of(engine, self.job, order, self.activity, lambda: self._is_stopped)
        finally:
            self._idle.put(engine)

    def stop(self) -> None:
        self._is_stopped = True

    def close(self) -> None:
        self.stop()
        self._threads.shutdown(cancel_futures=True)
        self._dispatcher.close()


def workers_for(
    model: Model,
    make_step: Callable[[], Steps],
    job: Job,
    cores: int | None,
    executor: Executor | None,
    **options: Any,
) -> Pool:
    """The `options` are those of `pool_for`."""
    if not job.economy or (batch := job.economy.batch) == 1:
        return pool_for(model, make_step, job, cores=cores, executor=executor, **options)
    return BatchPool(
        model, make_step, job, batch if executor else min(cores or os.cpu_count() or 1, batch), executor
    )
