"""`sample_until`: its arguments, and its course from start to result."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing

import numpy as np
import pymc as pm
from pymc.stats.convergence import log_warnings, warn_divergences, warn_treedepth
from pymc.util import RandomState, get_random_generator

from .. import _compat
from .._checks import check, check_count, is_number
from .._compat import Run
from .._diagnostics import stopping as advice
from .._diagnostics.convergence import Goal, constants
from .._steps.ram import RAM
from . import jobs
from .bar import Bar
from .draws import result
from .jobs import Initvals, Steps
from .pool import Job, pool_for
from .resume import can_resume
from .runner import Runner
from .stopping import Stopping


def sample_until(
    make_step: Callable[[], Steps] = RAM,
    *,
    ess: float = 1000,
    rhat: float = 1.01,
    max_draws: int = 100_000,
    max_time: float | None = None,
    executor: Executor | None = None,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    initvals: Initvals = None,
    random_seed: RandomState = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Run:
    """Tune once, and then draw until the chains have converged.

    Parameters
    ----------
    make_step : callable
        Called with no arguments in the model's context, once in each process that samples. Returns a
        step or a list of steps. PyMC assigns steps to the variables that those leave.
    ess : float
        The bulk and tail ESS that every element of every free variable must reach.
    rhat : float
        The largest R-hat that any may have.
    max_draws : int
        Of each chain, after tuning.
    max_time : float, optional
        Seconds for the whole call.
    executor : concurrent.futures.Executor, optional
        Runs the chains, in place of `cores`. For Dask, `client.get_executor()` or the client itself.
    tune, chains, cores, initvals, random_seed, model, progressbar
        As in `pm.sample`.

    Returns
    -------
    What `pm.sample` would. Its `attrs["stop_reason"]` is "converged", or else there is a warning.
    An exception from the model has the draws so far as its `idata`.
    """
    began = time.time()
    jobs.check_make_step(make_step)
    check("ess", ess, is_number(ess) and 0 < ess < np.inf, "a positive number")
    check("rhat", rhat, is_number(rhat) and rhat > 1, "above 1")
    check(
        "max_time", max_time, max_time is None or (is_number(max_time) and max_time > 0), "positive seconds"
    )
    for name, count, least in (("max_draws", max_draws, 1), ("tune", tune, 0), ("chains", chains, 1)):
        check_count(name, count, least)
    if cores is not None:
        check_count("cores", cores, 1)
    executor = _compat.as_executor(executor)
    check(
        "executor", executor, executor is None or hasattr(executor, "submit"), "a concurrent.futures executor"
    )
    check("cores", cores, cores is None or executor is None, "left out with an `executor`")
    model = _compat.mended(pm.modelcontext(model))
    check("model", model, bool(model.free_RVs), "one with free variables")
    rngs = get_random_generator(random_seed).spawn(chains)
    starts, goal = jobs.starting_points(model, initvals, rngs), Goal(ess, rhat)
    job = Job(starts[0], tune, began + (max_time or np.inf))
    pool = pool_for(model, make_step, job, chains=chains, cores=cores, executor=executor)
    engine, bar = pool.engine, Bar(progressbar, tune, job.deadline)
    with closing(pool), bar.progress:
        runner = Runner(
            pool, [engine.first_position(*each, tune) for each in zip(starts, rngs, strict=True)], bar
        )
        stopping = Stopping(runner, pool, bar)
        try:
            reason = stopping.run(
                goal, min(max(goal.first_round(chains), engine.fewest_draws), max_draws), max_draws
            )
        except KeyboardInterrupt:  # while it judged
            reason = "interrupted"
        except Exception as error:
            vars(error)["idata"] = result(runner.chains, engine, tune, time.time() - began, "error")
            raise
    idata = result(runner.chains, engine, tune, time.time() - began, reason)

    if (sizes := idata.posterior.sizes)["draw"]:
        log_warnings(warn_divergences(idata) + warn_treedepth(idata))
    if reason == "converged":
        text = advice.unjudged(
            constants({v.name: idata.posterior[v.name].values for v in model.discrete_value_vars})
        )
    elif sizes["draw"]:
        is_resumable = can_resume(idata, engine.step, model)
        text = advice.too_few_draws(reason, sizes, chains, goal, stopping.convergence(), is_resumable)
    else:
        best = max(runner.chains, key=lambda chain: (chain.best[0], chain.draws)).best[1]
        calls = sum(chain.calls for chain in runner.chains)
        text = advice.no_draws(reason, calls, jobs.constrained(model, best), jobs.has_cache(model))
    if text:
        deaths = jobs.advice_on_deaths(model) if reason == "dead_worker" else ""
        warnings.warn(text + advice.HUNG * runner.has_hung + deaths, stacklevel=2)
    return idata
