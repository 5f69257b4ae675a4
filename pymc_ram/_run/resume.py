"""`resume`, which adds draws to a saved run, or goes on with one that was stopped in tuning."""

import hashlib
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling.parallel import Draw
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import RandomState, get_random_generator, is_transformed_name

from .. import _compat
from .._adaptation.options import Economy
from .._checks import check, check_count, check_executor
from .._compat import Run
from .._diagnostics.counts import LINGERS
from .._diagnostics.monitor import doubts_of
from .._diagnostics.stopping import POORLY_TUNED, still_doubted, too_few_resumed
from .._internals.dask import as_executor
from .._internals.pymc import processes_of_sample, statistics_of
from .._model.layout import Point
from .._process import calling
from .._process.workers import usable_cpus
from .._results import stored_tuning
from .._results.blocks import blocks_of
from .._results.joining import append_draws
from .._results.stored_tuning import StoppedTuning
from .._steps.base import AdaptiveStep
from . import jobs, matching
from .bar import Bar
from .draws import common, result
from .economy import economy_of, setting_up
from .ending import Ending
from .engine import Engine
from .jobs import Steps
from .pool import Job, Pool
from .runner import Runner
from .saved_moves import with_saved_moves
from .segments import Segment
from .sharing import SharedTuning

_FIXED = {"tune", "chains", "initvals", "trace", "return_inferencedata"}
_OPTIONS = {
    "cores", "mp_ctx", "blas_cores", "progressbar", "quiet", "callback", "var_names", "idata_kwargs",
    "keep_warning_stat", "compute_convergence_checks",
}  # fmt: skip


def resume(
    idata: Run,
    step: Steps,
    draws: int = 1000,
    *,
    random_seed: RandomState = None,
    model: pm.Model | None = None,
    batch: int = 1,
    executor: Executor | None = None,
    max_calls: int | None = None,
    **options: Any,
) -> Run:
    """Add draws to a run, or go on with one that was stopped in tuning.

    Each chain goes on from its last draw with all that it had learned, and does not tune again. The model and
    its data must be those of the run. The log density at the last draw is checked against the stored one,
    which catches most changes.

    A run that `sample_until` stopped in tuning first ends that, with the calls that it has made.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        The run so far, which may have been loaded from a file. It is not changed.
    step : step or list of steps
        The steps that drew the run, or new ones that are built alike, in the same order. All must be this
        package's, and together they must cover the model's free variables.
    draws : int, default 1000
        The number of draws to add to each chain.
    random_seed : int or numpy.random.Generator, optional
        It is mixed with the run's last draws, so it is safe to use the first run's seed again.
    model : pm.Model, optional
        By default, the model in context.
    batch, executor, max_calls
        As in `sample_until`. `max_calls` counts only the new calls. If it is reached, the run gets fewer
        draws, with a warning.
    **options
        These options of `pm.sample` work as they do there: `cores`, `mp_ctx`, `progressbar`, `quiet`,
        `callback`, `var_names`, `idata_kwargs`, `keep_warning_stat` and `compute_convergence_checks`. A
        `callback` costs some milliseconds in each draw, and with several blocks one more solver call. Each
        worker has one BLAS thread, unless `blas_cores` is an integer for them to share. Any other option is
        an error.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The longer run. Its `log_likelihood` and `log_prior` are extended, if it has them. Other results that
        only the old draws had, such as `posterior_predictive`, are left out with a warning.

    Notes
    -----
    What a chain has learned is stored across consecutive draws. A very short run of `pm.sample`, or a thinned
    one, may go on without its transport map or its emulator, with a warning, or may be refused.

    If the run was drawn without t-pCN moves or without an emulator, a step with ``jumps="auto"`` or
    ``emulate="auto"`` goes on without them. The model's coordinates must have the run's labels, in the same
    order. A change of model is not detected if the log density is random, and in a thinned run only the last
    block is checked.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import RAM, resume
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     step = RAM()
    ...     idata = pm.sample(step=step, chains=2, cores=1)
    ...     longer = resume(idata, step, draws=500, cores=1)
    >>> longer.posterior.sizes["draw"]
    1500
    """
    check_count("draws", draws, 1)
    if fixed := sorted(_FIXED & set(options)):
        raise TypeError(f"`resume` sets {', '.join(fixed)} itself.")
    if unknown := sorted(set(options) - _OPTIONS):
        raise ValueError(
            f"`resume` has no use for {', '.join(unknown)}. It takes {', '.join(sorted(_OPTIONS))}."
        )
    executor = as_executor(executor)
    check_executor(executor)
    check(
        "cores", options.get("cores"), not (executor and options.get("cores")), "left out with an `executor`"
    )
    model = _compat.mended(pm.modelcontext(model))
    groups, steps = _compat.groups_of(idata), matching.own_steps(step)
    if "approximation_error" in groups.get("posterior", xr.Dataset()).attrs:
        raise ValueError(matching.APPROXIMATE)
    economy, made = economy_of(batch, max_calls, True, 0, 1, draws), calling.calls_made()
    with setting_up(economy):
        if stored_tuning.GROUP in groups:
            start = _from_tuning(StoppedTuning.of(groups[stored_tuning.GROUP]), steps, model)
        else:
            start = _from_draws(idata, steps, model)
        economy = replace(economy, chains=len(start.points), ess=draws * len(start.points))
        pool = _pool(start, model, economy, executor, options)
    jobs.warn_if_unseeded(model, random_seed)
    transformed = any(map(is_transformed_name, groups["posterior"].data_vars))
    options = {"idata_kwargs": {"include_transformed": transformed}, **options}
    rng = _fresh_seed(random_seed, start.history)
    more, doubt = _more_draws(start, pool, draws, rng, calling.calls_made() - made, options)
    for text in filter(None, (doubt, still_doubted(doubts_of(idata, ("modes", "search"))))):
        warnings.warn(text, stacklevel=2)
    if not _compat.groups_of(more)["posterior"].sizes["draw"]:
        return more
    if options.get("compute_convergence_checks", True) and not options.get("quiet"):
        log_warnings(run_convergence_checks(more, model))
    for group, compute in (
        ("log_likelihood", pm.compute_log_likelihood),
        ("log_prior", pm.stats.compute_log_prior),
    ):
        if group in groups and group not in _compat.groups_of(more):
            compute(more, model=model, progressbar=False)
    return more if start.tune else append_draws(idata, more)


class _Start(NamedTuple):
    """Where the chains of a resumed run begin. `tune` is 0 unless the run was stopped in tuning."""

    steps: Sequence[AdaptiveStep]
    tune: int
    points: Sequence[Point]  # by chain
    fields: Sequence[dict[str, Any]]  # by chain: the fields to set in its first `Position`
    history: Sequence[np.ndarray]  # mixed into the seed, so that each continuation has new random numbers


def _from_draws(idata: Run, steps: Sequence[AdaptiveStep], model: pm.Model) -> _Start:
    steps = with_saved_moves(steps, blocks := blocks_of(idata), model)
    blocks = matching.match(steps, blocks, model)
    matching.check_log_densities(steps, blocks)
    saved = list(zip(*(block.states for block in blocks), strict=True))
    ends = [matching.point_of(blocks, [state.x for state in chain]) for chain in saved]
    matching.check_labels(_compat.groups_of(idata)["posterior"], model, jobs.constrained(model, ends[0]))
    history = [np.r_[state.draw, state.x.ravel()] for block in blocks for state in block.states]
    return _Start(steps, 0, ends, [{"saved": each} for each in saved], history)


def _from_tuning(stopped: StoppedTuning, steps: Sequence[AdaptiveStep], model: pm.Model) -> _Start:
    matching.check_stopped(steps, stopped, model)
    fields = [
        {"checkpoints": [own[step._block.header.name] for step in steps]} for own in stopped.checkpoints
    ]
    history = [*stopped.points[0].values(), *(each.points for each in stopped.checkpoints[0].values())]
    return _Start(steps, stopped.tune, stopped.points, fields, history)


def _pool(
    start: _Start, model: pm.Model, economy: Economy, executor: Executor | None, options: dict[str, Any]
) -> Pool:
    length, steps = 1 if options.get("callback") and not start.tune else None, start.steps
    job = Job(start.points[0], start.tune, economy, length=length, var_names=options.get("var_names"))
    usual, method = processes_of_sample(usable_cpus(), options.get("mp_ctx"))
    cores = options.get("cores") or (usual if economy.batch == 1 else None)
    return Pool(model, lambda: steps, job, cores, executor, method, options.get("blas_cores"))


def _more_draws(
    start: _Start, pool: Pool, draws: int, rng: np.random.Generator, calls: int, options: dict[str, Any]
) -> tuple[Run, str]:
    """Run the chains. Return the new draws, and a warning that may be empty.

    `calls` is the number of calls that the set-up has already made.
    """
    began, engine, economy = time.time(), pool.engine, pool.job.economy
    tune, chains = start.tune, len(start.points)
    callback = options.get("callback") if not tune else None
    bar = Bar(bool(options.get("progressbar", True)) and not options.get("quiet"), tune, pool.job.deadline)
    with closing(pool), bar.progress:
        bar.expect(tune + draws)
        positions = [
            engine.first_position(point, own, tune)._replace(**fields)
            for point, own, fields in zip(start.points, rng.spawn(chains), start.fields, strict=True)
        ]
        runner = Runner(
            pool, positions, bar, callback and _calling(callback, engine, chains, draws), economy.calls, calls
        )
        tuning = SharedTuning(runner, engine, tune, True, economy.calls)
        reason = (tune and tuning.tune()) or runner.extend(tune + draws)
    kept = {name: options[name] for name in ("idata_kwargs", "keep_warning_stat") if name in options}
    begun, made = common(runner.chains, tune)
    short = too_few_resumed(made.stop - made.start, draws) * (reason == "max_calls")
    if tune:
        ending = Ending(runner, engine, tuning, reason or "")
        more = ending.result(time.time() - began, **kept)
        if not begun:
            return more, ending.without_draws("resume")
        return more, f"{short}{POORLY_TUNED * ending.is_poorly_tuned} {LINGERS * runner.lingers}".strip()
    if reason == "dead_worker":
        raise RuntimeError(f"Sampling has failed. `idata` is unchanged.{jobs.advice_on_deaths(engine.model)}")
    if len(begun) != chains:
        how = "reached `max_calls`" if short else "was interrupted"
        raise RuntimeError(f"Sampling {how} with {len(begun)} of {chains} chains. `idata` is unchanged.")
    return result(runner.chains, engine, 0, time.time() - began, **kept), short


def _calling(
    callback: Callable[..., None], engine: Engine, chains: int, draws: int
) -> Callable[[int, Segment], None]:
    """Adapt a `callback` of `pm.sample`, to be called after each segment, which must be of one draw."""
    traces = [engine.new_trace(draws, chain) for chain in range(chains)]

    def call(chain: int, segment: Segment) -> None:
        if not segment.end:
            return
        trace, at = traces[chain], segment.end.draws - 1
        for columns, new in zip(
            (trace.samples, *statistics_of(trace)), (segment.values, *segment.statistics), strict=True
        ):
            for name in columns:
                columns[name][at] = new[name][0]
        trace.draw_idx += 1
        statistics = [{name: column[0] for name, column in each.items()} for each in segment.statistics]
        callback(trace=trace, draw=Draw(chain, at == draws - 1, at, False, statistics, segment.end.point))

    return call


def _fresh_seed(seed: RandomState, arrays: Sequence[np.ndarray]) -> np.random.Generator:
    history = hashlib.sha256(b"".join(array.tobytes() for array in arrays))
    return np.random.default_rng([int(get_random_generator(seed).integers(2**63)), *history.digest()])
