"""`sample_until`: its arguments, and its course from start to result."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.stats.convergence import log_warnings, warn_divergences, warn_treedepth
from pymc.util import RandomState, get_random_generator

from .. import _compat
from .._checks import check, check_count, is_number
from .._compat import Run
from .._model.layout import Point
from .._steps.ram import RAM
from . import chains as tracking
from .advice import Ending, advice
from .bar import Bar
from .convergence import Goal, constants
from .jobs import Initvals, check_make_step, initvals_by_chain
from .pool import hire
from .resume import Steps
from .stopping import Rounds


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
    check_make_step(make_step)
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
    starts = _starts(model, initvals, rngs)

    deadline, goal = began + (max_time or np.inf), Goal(ess, rhat)
    cores = min(cores or min(os.cpu_count() or 1, 4), chains)
    engine, crew = hire(
        model,
        make_step,
        starts[0],
        tune=tune,
        deadline=deadline,
        chains=chains,
        cores=cores,
        executor=executor,
    )
    bar = Bar(progressbar, tune, deadline)
    with closing(crew), bar.progress:
        tracks = [
            tracking.Track(engine.first_position(*each, tune)) for each in zip(starts, rngs, strict=True)
        ]
        rounds = Rounds(crew, tracks, model, tune, deadline, bar)
        first = min(max(goal.first_round(chains), engine.fewest_draws), max_draws)
        try:
            reason = rounds.run(goal, first, max_draws)
        except Exception as error:
            vars(error)["idata"] = tracking.result(tracks, engine, model, tune, time.time() - began, "error")
            raise
    idata = tracking.result(tracks, engine, model, tune, time.time() - began, reason)
    if idata.posterior.sizes["draw"]:
        log_warnings(warn_divergences(idata) + warn_treedepth(idata))
    if reason != "converged":
        ending = Ending(reason, rounds.has_hung, goal, rounds.verdict(), tracks)
        warnings.warn(advice(ending, idata, engine.step, model), stacklevel=2)
    elif still := constants({v.name: idata.posterior[v.name].values for v in model.discrete_value_vars}):
        warnings.warn(
            f"`sample_until` could not judge {', '.join(still[:5])}, which never changed. Either the data "
            "leave no doubt, or its step is stuck: try other `initvals`.",
            stacklevel=2,
        )
    return idata


def _starts(model: pm.Model, initvals: Initvals, rngs: Sequence[np.random.Generator]) -> list[Point]:
    """As `pm.sample` finds them for a step that it is given."""
    initvals_by_chain(model, initvals, len(rngs))
    makers = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(rngs)
    )
    starts = [make(rng.integers(2**30)) for make, rng in zip(makers, rngs, strict=True)]
    if invalid := {name for start in starts for name, value in start.items() if not np.isfinite(value).all()}:
        raise ValueError(
            f"The starting point is not finite in {', '.join(sorted(invalid))}. Check `initvals`."
        )
    return starts
