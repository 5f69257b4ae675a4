"""Who advances the chains: this process, a pool of its own, or the user's executor."""

import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

from pymc import Model
from threadpoolctl import ThreadpoolController

from .._adaptation.options import Economy
from .._adaptation.report import Phase
from .._model.layout import Point
from .._process import calling, tree, workers
from .._process.forking import OWN_THREAD, limitable
from . import jobs
from .economy import check_engine
from .engine import Engine
from .jobs import Steps
from .segments import Position, Segment

_IDLE: dict[str, list[Engine]] = {}  # this process's engines by job, so that each worker compiles once
_HEED = 0.2  # seconds between a worker's looks at its parent
_LEAVING = 5.0  # seconds that idle workers get to end by themselves
_KEPT_JOBS = 2  # on a worker, which never hears that one has ended
_stop: Any = None  # in a pool of our own: a shared flag, with no lock that a killed worker could hold
_activity: Any = None  # there too, for the progress bar
_is_busy = False


class Job(NamedTuple):
    start: Point
    tune: int
    chains: int
    deadline: float = math.inf  # as `time.time` has it
    length: int | None = None  # of a segment, if that is fixed
    var_names: Sequence[str] | None = None  # of the variables to record
    economy: Economy | None = None
    name: str = ""
    pickled: bytes = b""  # the model and `make_step`, unless the workers have the engine already

    def check(self, engine: Engine) -> None:
        if self.economy:
            check_engine(engine, self.economy)


class Order(NamedTuple):
    """For one segment."""

    chain: int
    at: Position
    until: int
    calls: float  # the most that it may make


def _advance(job: Job, order: Order) -> Segment | None:
    """None if it was too late to begin."""
    global _is_busy
    if time.time() > job.deadline:
        return None
    idle, before = _IDLE.pop(job.name, []), calling.calls_made()
    _IDLE[job.name] = idle
    for name in list(_IDLE)[:-_KEPT_JOBS] if job.pickled else ():
        _IDLE.pop(name, None)
    with calling.limited(order.calls):
        try:
            engine = idle.pop()
        except IndexError:
            with jobs.COMPILING:
                model, make_step = pickle.loads(job.pickled)
                engine = Engine(model, make_step, job.start, job.var_names, economy=job.economy)
        try:
            _is_busy = True
            segment = segment_of(
                engine, job, order, _activity, lambda: bool(_stop is not None and _stop.value)
            )
        finally:
            _is_busy = False
            idle.append(engine)  # after an error too: a forked worker cannot build another for the next chain
    return segment._replace(calls=calling.calls_made() - before)


def segment_of(
    engine: Engine, job: Job, order: Order, activity: Any, is_stopped: Callable[[], bool] = lambda: False,
    on_call: Callable[[], None] = lambda: None,
) -> Segment:  # fmt: skip
    """`activity` gets two numbers for each chain: the segment's calls so far, and its phase."""

    def should_stop(calls: int, phase: Phase) -> bool:
        if activity is not None:
            activity[2 * order.chain : 2 * order.chain + 2] = calls, phase
        on_call()
        return is_stopped() or time.time() > job.deadline

    return engine.advance(order.at, order.until, job.tune, should_stop, job.length)


def _begin_worker(stop: Any, activity: Any, threads: int) -> None:
    global _stop, _activity
    _stop, _activity = stop, activity
    signal.signal(signal.SIGINT, _interrupt)
    limitable(ThreadpoolController()).limit(limits=threads)
    tree.lead_group()
    workers.watch()
    threading.Thread(target=_heed_parent, name=OWN_THREAD, daemon=True).start()


def _interrupt(*_: object) -> None:
    """An idle worker stays, and a busy one returns what it has."""
    global _is_busy
    _stop.value, was_busy, _is_busy = True, _is_busy, False
    if was_busy:
        raise KeyboardInterrupt


def _heed_parent() -> None:
    """Ctrl-C reaches only the parent. And if that is killed, a worker would wait for ever."""
    while (parent := multiprocessing.parent_process()) and parent.is_alive():
        parent.join(_HEED)
        if _stop.value and _is_busy:
            _interrupt_main_thread()
    os._exit(1)


def _interrupt_main_thread() -> None:
    """On Windows, `os.kill` would end the process."""
    if hasattr(signal, "pthread_kill"):  # which also ends a wait in the system
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        signal.raise_signal(signal.SIGINT)


class Pool:
    """The simplest runs each segment at once, in this process."""

    size = 1

    def __init__(self, engine: Engine, job: Job) -> None:
        self.engine, self.job = engine, job
        self.activity: Any = [0] * 2 * job.chains  # as `segment_of` fills it, where that can be seen
        self.on_call: Callable[[], None] = lambda: None

    def busy(self, chains: int) -> int:
        """The workers that are, while so many chains run."""
        return chains

    def submit(self, order: Order) -> Future[Segment | None]:
        with calling.limited(order.calls):
            segment = segment_of(self.engine, self.job, order, self.activity, on_call=self.on_call)
        (future := Future[Segment | None]()).set_result(segment)
        return future

    def stop(self) -> None:
        """Have the workers return what they have, if they can be told."""

    def close(self) -> None:
        _IDLE.pop(self.job.name, None)


class BorrowedPool(Pool):
    def __init__(self, engine: Engine, job: Job, executor: Executor, size: int) -> None:
        super().__init__(engine, job)
        self._executor, self.size, _IDLE[job.name] = executor, size, [engine]

    def submit(self, order: Order) -> Future[Segment | None]:
        return self._executor.submit(_advance, self.job, order)


class OwnPool(BorrowedPool):
    def __init__(self, engine: Engine, job: Job, size: int, context: Any, threads: int) -> None:
        self._context, self.size, self._threads = context, size, threads
        self._futures: list[Future[Segment | None]] = []
        self._shared = context.RawArray("q", 2 * job.chains)
        super().__init__(engine, job, self._new_executor(), size)
        self.activity = self._shared

    def _new_executor(self) -> Executor:
        self._stop = self._context.RawValue("b")
        given = self._stop, self._shared, self._threads
        return ProcessPoolExecutor(self.size, self._context, _begin_worker, given)

    def submit(self, order: Order) -> Future[Segment | None]:
        try:
            future = super().submit(order)
        except BrokenExecutor:
            self._executor = self._new_executor()
            future = super().submit(order)
        self._futures = [future, *(each for each in self._futures if not each.done())]
        return future

    def stop(self) -> None:
        self._stop.value = True

    def close(self) -> None:
        """Leave nothing that Python would wait for at its exit. A worker that is still busy may hang."""
        was_stopped = bool(self._stop.value)
        self.stop()
        own = vars(self._executor)
        processes, results = list(own["_processes"].values()), own["_result_queue"]
        manager, is_idle = own["_executor_manager_thread"], all(future.done() for future in self._futures)
        self._executor.shutdown(wait=False, cancel_futures=True)
        if manager and is_idle:
            manager.join(_LEAVING)
        if manager and manager.is_alive():
            for process in filter(BaseProcess.is_alive, processes):
                tree.kill_tree(process.pid)
            results._writer.close()  # or the manager would wait for the rest of a killed worker's result
            manager.join(_LEAVING)
        for process in processes if was_stopped or not is_idle else ():
            tree.kill_group(process.pid)  # an interrupted call ends only the shell that it has started
        super().close()


def pool_for(
    model: Model, make_step: Callable[[], Steps], job: Job, *, cores: int | None,
    executor: Executor | None = None, context: Any = None, blas_cores: int | str | None = None,
) -> Pool:  # fmt: skip
    """Nothing here calls a black box before all that can be refused has been."""
    cores = min(cores or min(os.cpu_count() or 1, 4), job.chains)
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    context = context or multiprocessing.get_context(method)
    is_sent = executor is not None or (cores > 1 and context.get_start_method() != "fork")
    job = job._replace(name=uuid.uuid4().hex, pickled=jobs.pickled(model, make_step) if is_sent else b"")
    with jobs.COMPILING:
        engine = Engine(model, make_step, job.start, job.var_names, economy=job.economy, check=job.check)
    if executor is not None:
        return BorrowedPool(engine, job, executor, job.chains)
    threads = max(blas_cores // cores, 1) if isinstance(blas_cores, int) else 1
    return OwnPool(engine, job, cores, context, threads) if cores > 1 else Pool(engine, job)
