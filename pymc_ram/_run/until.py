"""`sample_until`, which checks its arguments and puts a run together from the parts in this package."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing

import numpy as np
import pymc as pm
from pymc.util import RandomState, get_random_generator

from .. import _compat
from .._checks import check, check_count, check_executor, is_number
from .._compat import Run
from .._diagnostics.convergence import Goal
from .._internals.dask import as_executor
from .._process import calling
from .._steps.ram import RAM
from . import jobs
from .bar import Bar
from .economy import earlier_limits, economy_of, setting_up
from .ending import Ending
from .forecast import Forecast
from .jobs import Initvals, Steps
from .pool import Job, Pool
from .runner import Runner
from .sharing import SharedTuning
from .stopping import Stopping

# The least goal for the ESS with `exact=False`. Such draws cost no calls, and their Monte Carlo error should
# be small beside the emulator's error.
_APPROXIMATE_ESS = 5000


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
    batch: int = 1,
    max_calls: int | None = None,
    exact: bool = True,
) -> Run:
    """Tune once, and then draw until the chains have converged.

    Use it in place of `pm.sample` when you know the precision that you want, but not the number of draws that
    it takes. It makes a few draws, and then extends the chains by as many as their effective sample size
    predicts, until the goal is met.

    Parameters
    ----------
    make_step : callable, default RAM
        A function that builds the step or the list of steps, such as `RAM`, `auto_blocks` or
        ``lambda: RAM(emulate=False)``. It is called in the model's context, once in each process that
        samples. PyMC assigns its own steps to the variables that are left.
    ess : float, default 1000
        The effective sample size that every element of every free variable must reach, in the bulk and in
        the tails. A small one is often passed by far, since `rhat` needs some hundreds of draws.
    rhat : float, default 1.01
        The largest R-hat that any element may have.
    max_draws : int, default 100000
        The most draws that each chain may make after tuning.
    max_time : float, optional
        The most seconds for the whole call, including compilation, which cannot be cut short. A solver call
        that is under way then gets 5% more or 5 seconds to finish, unless it is isolated.
    executor : concurrent.futures.Executor, optional
        Runs the chains, in place of `cores`. For Dask, pass ``client.get_executor()`` or the client itself.
    tune : int, default 1000
        The number of tuning draws. With a solver, tuning ends sooner once it has stopped learning.
    chains : int, default 4
        The number of chains.
    cores, initvals, random_seed, model, progressbar
        As in `pm.sample`. The draws do not depend on `cores` or on `executor`.
    batch : int, default 1
        The most solver calls to have under way at once. Above 1, the chains run in this process, and
        `executor` is handed single calls. Without one, the calls go to `cores` local processes, by default
        one for each CPU that this process may use.
        The draws stay exact. They depend on `batch`, so give it the number of workers.
    max_calls : int, optional
        A hard limit on the run's solver calls of every kind. Those that a cache replays do not count. Tuning
        plans for at most half of it, unless `exact` is False.
    exact : bool, default True
        If False, the draws come from the emulator and no true call corrects them, so the posterior is
        approximate. Calls that the emulator was not fitted to then measure its error. It needs one `RAM` for
        all variables, or `auto_blocks` and a solver for each subject. Such draws are cheap, so it goes on to
        an `ess` of at least 5,000.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The run, as `pm.sample` would return it. Its ``attrs["stop_reason"]`` is one of those in the notes.
        If all steps are this package's, `resume` can extend it.

    Notes
    -----
    If the model calls a Python function, one chain tunes for all, and the chains then start far apart.
    ``attrs["calls"]`` counts all calls of a model's Python functions.

    Every stop reason but the first two comes with a warning.

    "converged"
        The goal is met. If a chain suspects trouble, such as a funnel's neck, the run first goes on until it
        can tell, up to 500 draws. A discrete variable that never changes cannot be judged, and a warning
        names it.
    "approximate"
        With ``exact=False``, the goal is met, and held-out calls vouch for the emulator.
        ``attrs["approximation_error"]`` is the largest error of a probability that they have measured.
    "max_draws", "max_time", "max_calls"
        That limit was reached. With ``exact=False``, "max_calls" means that the draws are not vouched for,
        and ``attrs["approximation_doubt"]`` says why.
    "modes"
        Each chain mixes well by itself, but they disagree, so more draws would not help. Pass different
        `initvals` for each chain to give this check a chance.
    "interrupted"
        You pressed Ctrl-C.
    "dead_worker"
        The executor is broken, or one chain killed three workers in a row. If your solver crashes, use
        ``black_box(isolate=True)``. A single death loses only the chain's last segment of at most 200 draws,
        which is made again.

    After an early stop, the chains are cut to the shortest one that has finished tuning. If none has, the
    posterior is empty, and the run holds what tuning has learned, so that `resume` can go on from there.
    If the model raises an exception, the draws so far are in that exception's `idata` attribute.

    The steps can be any that keep their state in PyMC's `sampling_state`, including NUTS and the discrete
    ones. `DEMetropolis` is refused, and so is `Slice` on the inputs of a black box that has a `catch`.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import sample_until
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = sample_until(ess=400, chains=2, cores=1)
    >>> idata.attrs["stop_reason"]
    'converged'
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
    executor = as_executor(executor)
    check_executor(executor)
    check("cores", cores, cores is None or executor is None, "left out with an `executor`")
    model = _compat.mended(pm.modelcontext(model))
    check("model", model, bool(model.free_RVs), "one with free variables")
    economy, made = economy_of(batch, max_calls, exact, tune, chains, ess), calling.calls_made()
    rngs = get_random_generator(random_seed).spawn(chains)
    with setting_up(economy):
        starts = jobs.starting_points(model, initvals, rngs)
        job = Job(starts[0], tune, economy, began + (max_time or np.inf))
        pool = Pool(model, make_step, job, cores, executor)
    engine, calls = pool.engine, calling.calls_made() - made
    has_forecast = engine.can_share and not any(block.plan.subjects for block in engine.blocks)
    forecast = (
        Forecast(sum(map(np.size, starts[0].values())), economy, engine.emulates) if has_forecast else None
    )
    bar = Bar(progressbar, tune, job.deadline, forecast)
    goal = Goal(ess if exact else max(ess, _APPROXIMATE_ESS), rhat, is_costly=exact and engine.can_share)
    first = min(goal.first_length(chains), max_draws)
    with closing(pool), bar.progress:
        positions = [engine.first_position(*each, tune) for each in zip(starts, rngs, strict=True)]
        runner = Runner(pool, positions, bar, most_calls=economy.calls, calls=calls)
        tuning = SharedTuning(
            runner, engine, tune, exact, economy.calls, earlier_limits(model, rngs[0], economy, tune)
        )
        stopping = Stopping(runner, pool, bar, tuning)
        try:
            bar.expect(tune + first)
            reason = tuning.tune() or stopping.run(goal, first, max_draws)
        except KeyboardInterrupt:  # between segments, as while convergence is judged
            reason = "interrupted"
        except Exception as error:
            vars(error)["idata"] = Ending(runner, engine, tuning, "error").result(time.time() - began)
            raise
    ending = Ending(runner, engine, tuning, reason)
    idata = ending.result(time.time() - began)
    if text := ending.warning(idata, goal, stopping.convergence):
        warnings.warn(text, stacklevel=2)
    return idata
