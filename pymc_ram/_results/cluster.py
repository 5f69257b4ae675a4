"""One chain per task, on any `concurrent.futures` executor."""

import io
import logging
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, as_completed
from typing import Any

import cloudpickle
import pymc as pm
from pymc.sampling.parallel import Draw
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import RandomState, get_random_generator
from pytensor.compile.ops import FromFunctionOp
from rich.progress import MofNCompleteColumn, Progress

from .._checks import check_count
from .._compat import Run
from .._steps.ram import RAM
from .joining import stack_chains
from .resume import Steps

_log = logging.getLogger("pymc.ram")
_COMPILING = threading.Lock()  # PyTensor changes global settings while it compiles


class ChainsFailed(RuntimeError):
    """`idata` holds the chains that finished, or is None. `failures` maps the others to their exceptions."""

    idata: Run | None
    failures: dict[int, BaseException]


def sample_on(
    executor: Executor,
    make_step: Callable[[], Steps] = RAM,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: RandomState = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Run:
    """Run each chain as one task, and return one ordinary result.

    Parameters
    ----------
    executor : concurrent.futures.Executor
        For Dask, `client.get_executor()` or the client itself. Retrying is the executor's job.
    make_step : callable
        Called with no arguments on the worker, in the model's context. Returns a step or a list of steps.
    draws, tune, chains, random_seed, model, progressbar
        As in `pm.sample`. The draws depend on the seed alone, not on the workers.

    Raises
    ------
    RuntimeError
        If a chain fails. Its `idata` holds the chains that finished, and `failures` the others' exceptions.
    """
    check_count("draws", draws, 1)
    check_count("tune", tune, 0)
    check_count("chains", chains, 1)
    if not callable(make_step):
        raise TypeError("`make_step` must build the step, such as RAM or lambda: RAM([x]), not be one.")
    model = pm.modelcontext(model)
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    job = _dumps((model, make_step))
    seeds = get_random_generator(random_seed).integers(2**63, size=chains)

    futures: dict[Future[tuple[Run, list[str]]], int] = {}
    runs: dict[int, Run] = {}
    failures: dict[int, BaseException] = {}
    try:
        for chain, seed in enumerate(seeds):
            futures[executor.submit(_run_chain, job, int(seed), draws, tune)] = chain
        with Progress(
            *Progress.get_default_columns(), MofNCompleteColumn(), disable=not progressbar
        ) as progress:
            for future in progress.track(as_completed(futures), total=chains, description="Chains"):
                try:
                    runs[futures[future]], messages = future.result()
                except Exception as error:
                    failures[futures[future]], messages = error, []
                for message in messages:
                    _log.warning(f"Chain {futures[future]}: {message}")
    except KeyboardInterrupt:
        for future in futures:
            future.cancel()
        if not runs:
            raise
        _log.warning(f"Interrupted: returning {len(runs)} of {chains} chains.")

    idata = stack_chains([runs[chain] for chain in sorted(runs)], sorted(runs)) if runs else None
    if failures:
        first = failures[min(failures)]
        failed = ChainsFailed(
            f"Chains {sorted(failures)} failed, the first with {first!r}. "
            f"This error's `idata` holds the {len(runs)} that finished."
        )
        failed.idata, failed.failures = idata, failures
        raise failed from first
    log_warnings(run_convergence_checks(idata, model))
    return idata


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        # PyTensor pickles `wrap_py` Ops by name, which fails for one that a script or notebook defines.
        if type(value) is FromFunctionOp:
            return object.__new__, (FromFunctionOp,), vars(value)
        return super().reducer_override(value)


def _dumps(value: object) -> bytes:
    with io.BytesIO() as file:
        try:
            _Pickler(file).dump(value)
        except (pickle.PicklingError, TypeError) as error:
            raise TypeError(
                f"The model and `make_step` must be picklable to reach a worker: {error}"
            ) from error
        return file.getvalue()


def _run_chain(job: bytes, seed: int, draws: int, tune: int) -> tuple[Run, list[str]]:
    """Sample one chain. Threads that share a process take turns, except between the first and last draw."""
    messages: list[str] = []
    is_sampling = False

    def after_draw(trace: object, draw: Draw) -> None:
        nonlocal is_sampling
        messages.extend(
            stats["warning"].message for stats in draw.stats if stats.get("warning") and not draw.tuning
        )
        if draw.draw_idx == 0:
            is_sampling = True
            _COMPILING.release()
        if draw.draw_idx == tune + draws - 1:
            _COMPILING.acquire()
            is_sampling = False

    _COMPILING.acquire()
    try:
        model, make_step = pickle.loads(job)
        with model:
            idata = pm.sample(
                draws, tune=tune, chains=1, cores=1, step=make_step(), random_seed=seed, callback=after_draw,
                blas_cores=None, progressbar=False, compute_convergence_checks=False,
            )  # fmt: skip
    finally:
        if not is_sampling:
            _COMPILING.release()
    if idata.posterior.sizes["draw"] != draws:
        raise RuntimeError("The chain was interrupted on its worker.")
    return idata, list(dict.fromkeys(messages))[:5]
