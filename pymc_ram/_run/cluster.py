"""`sample_on`, which runs each chain as one task on any `concurrent.futures` executor."""

import logging
import pickle
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import closing
from functools import partial

import numpy as np
import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import RandomState, get_random_generator
from rich.progress import MofNCompleteColumn, Progress

from .. import _compat
from .._checks import check, check_count
from .._compat import Run
from .._internals.dask import as_executor
from .._process.dispatch import Dispatcher, WorkerDied
from .._results.joining import stack_chains
from .._steps.ram import RAM
from .draws import ChainDraws, result
from .engine import Engine
from .jobs import (
    Initvals,
    Steps,
    advice_on_deaths,
    check_make_step,
    compiling,
    initvals_by_chain,
    pickled,
    starting_points,
    warn_if_unseeded,
)

_log = logging.getLogger("pymc.ram")

_MOST_WARNINGS = 5  # the most warnings that are passed on from one chain


class ChainsFailed(RuntimeError):
    """Some chains of `sample_on` have failed.

    `idata` holds the chains that finished, or is None. `failures` maps the other chains to their exceptions.
    """

    idata: Run | None
    failures: dict[int, BaseException]


def sample_on(
    executor: Executor,
    make_step: Callable[[], Steps] = RAM,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    initvals: Initvals = None,
    random_seed: RandomState = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Run:
    """Run each chain as one task on an executor, such as a Dask cluster.

    The workers need the same packages as this process. The draws depend on `random_seed` alone, and not on
    the workers. The chains' warnings are logged here, and Ctrl-C returns the chains that have finished.

    Parameters
    ----------
    executor : concurrent.futures.Executor
        Runs the chains. For Dask, pass ``client.get_executor()`` or the client itself. If a worker dies, it
        is the executor's job to run the task again.
    make_step : callable, default RAM
        A function that builds the step or the list of steps, such as `RAM`, `auto_blocks` or
        ``lambda: RAM(emulate=False)``. It is called on the worker, in the model's context.
    draws : int, default 1000
        The number of kept draws of each chain.
    tune : int, default 1000
        The number of tuning draws of each chain.
    chains : int, default 4
        The number of chains, and so of tasks.
    initvals, random_seed, model
        As in `pm.sample`.
    progressbar : bool, default True
        Whether to show a count of the finished chains.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        All chains in one run, as `pm.sample` would return it.

    Raises
    ------
    RuntimeError
        If a chain fails. The error's `idata` attribute holds the chains that finished, and its `failures`
        attribute maps each of the others to its exception.

    Examples
    --------
    A thread stands in for a cluster here. Only an executor that has several processes saves time.

    >>> from concurrent.futures import ThreadPoolExecutor
    >>> import pymc as pm
    >>> from pymc_ram import RAM, sample_on
    >>> with pm.Model(), ThreadPoolExecutor(1) as executor:
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = sample_on(executor, RAM, chains=2)
    """
    check_count("draws", draws, 1)
    check_count("tune", tune, 0)
    check_count("chains", chains, 1)
    check_make_step(make_step)
    model, executor = _compat.mended(pm.modelcontext(model)), as_executor(executor)
    check("executor", executor, hasattr(executor, "submit"), "a concurrent.futures executor")
    starts = initvals_by_chain(model, initvals, chains)
    job = pickled(model, make_step, starts)
    warn_if_unseeded(model, random_seed)
    seeds = get_random_generator(random_seed).integers(2**63, size=chains).tolist()
    runs: dict[int, Run] = {}
    failures: dict[int, BaseException] = {}
    bar = Progress(*Progress.get_default_columns(), MofNCompleteColumn(), disable=not progressbar)
    try:
        with closing(Dispatcher(chains, executor)) as dispatcher, bar:
            parcel = dispatcher.packed(partial(_run_chain, job, seeds, draws, tune), "The model")
            futures = {dispatcher.submit(parcel, chain): chain for chain in range(chains)}
            for future in bar.track(as_completed(futures), total=chains, description="Chains"):
                if error := future.exception():
                    failures[futures[future]] = error
                    continue
                runs[futures[future]], messages = future.result()
                for message in messages:
                    _log.warning(f"Chain {futures[future]}: {message}")
    except KeyboardInterrupt:
        if not runs:
            raise
        _log.warning(f"Interrupted: returning {len(runs)} of {chains} chains.")

    idata = stack_chains([runs[chain] for chain in sorted(runs)], sorted(runs)) if runs else None
    if failures:
        first = failures[min(failures)]
        failed = ChainsFailed(
            f"Chains {sorted(failures)} failed, the first with {first!r}. "
            f"This error's `idata` holds the {len(runs)} that finished."
            + advice_on_deaths(model)
            * any(isinstance(each, WorkerDied) for each in failures.values())
        )
        failed.idata, failed.failures = idata, failures
        raise failed from first
    log_warnings(run_convergence_checks(idata, model))
    return idata


def _run_chain(job: bytes, seeds: Sequence[int], draws: int, tune: int, number: int) -> tuple[Run, list[str]]:
    """On a worker, sample one chain in a single segment. Return its run and its first warnings."""
    began, (rng,) = time.time(), np.random.default_rng(seeds[number]).spawn(1)
    with compiling():
        model, make_step, initvals = pickle.loads(job)
        (start,) = starting_points(model, initvals[number], [rng])
        engine = Engine(model, make_step, start, is_continued=False)
    chain = ChainDraws(position := engine.first_position(start, rng, tune))
    chain.add(segment := engine.advance(position, tune + draws, tune, lambda *_: False, length=tune + draws))
    if segment.is_interrupted:
        raise RuntimeError("The chain was interrupted on its worker.")
    with compiling():
        idata = result([chain], engine, tune, time.time() - began)
    return idata, list(dict.fromkeys(warning.message for warning in segment.warnings))[:_MOST_WARNINGS]
