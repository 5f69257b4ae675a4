"""Continuing a saved run."""

import copy
import hashlib
import inspect
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling.parallel import Draw
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.step_methods.compound import CompoundStep
from pymc.util import RandomState, get_random_generator, is_transformed_name

from .. import _compat
from .._checks import check_count
from .._compat import Run
from .._results.blocks import StoredBlock, blocks_of
from .._results.joining import append_draws
from .._steps.base import AdaptiveStep
from . import jobs, matching
from .bar import Bar
from .draws import result
from .engine import Engine
from .jobs import Steps
from .pool import Job, pool_for
from .runner import Runner
from .saved_moves import with_saved_moves
from .segments import Segment

_FIXED = {"tune", "chains", "initvals", "trace", "return_inferencedata"}


def resume(
    idata: Run,
    step: Steps,
    draws: int = 1000,
    *,
    random_seed: RandomState = None,
    model: pm.Model | None = None,
    **options: Any,
) -> Run:
    """Add draws to a finished run.

    Each chain goes on from its last draw with all that it had learned, and does not tune again. The model and
    its data must be those of the run. The log density at the last draw is checked against the stored one,
    which catches most changes.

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
    **options
        These options of `pm.sample` work as they do there: `cores`, `mp_ctx`, `progressbar`, `quiet`,
        `callback`, `var_names`, `idata_kwargs`, `keep_warning_stat` and `compute_convergence_checks`. A
        `callback` costs some milliseconds in each draw, and with several blocks one more solver call. Each
        worker has one BLAS thread, unless `blas_cores` is an integer for them to share. It is an error to
        pass `tune`, `chains`, `initvals`, `trace` or `return_inferencedata`. The other options do nothing.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The longer run. Its `log_likelihood` and `log_prior` are extended, if it has them. Other results that
        only the old draws had, such as `posterior_predictive`, are left out with a warning.

    Notes
    -----
    What a chain has learned is stored across consecutive draws. A run that is very short or was thinned may
    go on without its transport map or its emulator, with a warning, or may be refused.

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
    if unknown := sorted(set(options) - set(inspect.signature(pm.sample).parameters)):
        raise ValueError(f"`resume` got {', '.join(unknown)}, which `pm.sample` does not take.")
    model = _compat.mended(pm.modelcontext(model))
    groups, steps = _compat.groups_of(idata), _flatten(step)
    if "approximation_error" in groups.get("posterior", xr.Dataset()).attrs:
        raise ValueError(matching.APPROXIMATE)
    steps = with_saved_moves(steps, blocks := blocks_of(idata), model)
    blocks = matching.match(steps, blocks, model)
    matching.check_log_densities(steps, blocks)
    jobs.warn_if_unseeded(model, random_seed)
    transformed = any(map(is_transformed_name, groups["posterior"].data_vars))
    options = {"idata_kwargs": {"include_transformed": transformed}, **options}

    more = _more_draws(
        groups["posterior"], steps, blocks, model, draws, _fresh_seed(random_seed, blocks), options
    )
    if options.get("compute_convergence_checks", True) and not options.get("quiet"):
        log_warnings(run_convergence_checks(more, model))
    for group, compute in (
        ("log_likelihood", pm.compute_log_likelihood),
        ("log_prior", pm.stats.compute_log_prior),
    ):
        if group in groups and group not in _compat.groups_of(more):
            compute(more, model=model, progressbar=False)
    return append_draws(idata, more)


def _more_draws(
    posterior: xr.Dataset, steps: Sequence[AdaptiveStep], blocks: Sequence[StoredBlock], model: pm.Model,
    draws: int, rng: np.random.Generator, options: dict[str, Any],
) -> Run:  # fmt: skip
    began, saved = time.time(), list(zip(*(block.states for block in blocks), strict=True))
    ends = [matching.point_of(blocks, [state.x for state in chain]) for chain in saved]
    matching.check_labels(posterior, model, jobs.constrained(model, ends[0]))

    twins, callback = list(map(_writing_like, steps, blocks)), options.get("callback")
    job = Job(ends[0], 0, len(ends), length=1 if callback else None, var_names=options.get("var_names"))
    cores, context = _compat.processes_of_sample(options.get("cores"), options.get("mp_ctx"))
    pool = pool_for(
        model, lambda: twins, job, cores=cores, context=context, blas_cores=options.get("blas_cores")
    )
    bar = Bar(bool(options.get("progressbar", True)) and not options.get("quiet"), 0, job.deadline)
    with closing(pool), bar.progress:
        bar.expect(draws)
        starts = [
            pool.engine.first_position(end, own, 0)._replace(saved=states)
            for end, own, states in zip(ends, rng.spawn(len(ends)), saved, strict=True)
        ]
        runner = Runner(pool, starts, bar, callback and _calling(callback, pool.engine, len(ends), draws))
        if runner.extend(draws) == "dead_worker":
            raise RuntimeError(f"Sampling has failed. `idata` is unchanged.{jobs.advice_on_deaths(model)}")
    if (begun := sum(chain.draws > 0 for chain in runner.chains)) != len(ends):
        raise RuntimeError(
            f"Sampling was interrupted with {begun} of {len(ends)} chains. `idata` is unchanged."
        )
    kept = {name: options[name] for name in ("idata_kwargs", "keep_warning_stat") if name in options}
    return result(runner.chains, pool.engine, 0, time.time() - began, **kept)


def _calling(
    callback: Callable[..., None], engine: Engine, chains: int, draws: int
) -> Callable[[int, Segment], None]:
    """Call it as `pm.sample` would, after each segment of one draw."""
    traces = [engine.new_trace(draws, chain) for chain in range(chains)]

    def call(chain: int, segment: Segment) -> None:
        if not segment.end:
            return
        trace, at = traces[chain], segment.end.draws - 1
        for columns, new in zip(
            (trace.samples, *trace._stats), (segment.values, *segment.statistics), strict=True
        ):
            for name in columns:
                columns[name][at] = new[name][0]
        trace.draw_idx += 1
        statistics = [{name: column[0] for name, column in each.items()} for each in segment.statistics]
        callback(trace=trace, draw=Draw(chain, at == draws - 1, at, False, statistics, segment.end.point))

    return call


def can_resume(idata: Run, step: Steps, model: pm.Model) -> bool:
    try:
        matching.match(_flatten(step), blocks_of(idata), model)
    except (TypeError, ValueError):
        return False
    return True


def _writing_like(step: AdaptiveStep, block: StoredBlock) -> AdaptiveStep:
    """A twin of the step whose rows have the run's format, fields and width."""
    twin, header = copy.copy(step), block.states[0].header
    cut = int(np.nanmax(block.column("pieces"))), block.rows.shape[-1] - header.state_start
    twin._declare(replace(header, cut=cut))
    return twin


def _flatten(step: Steps) -> list[AdaptiveStep]:
    if isinstance(step, CompoundStep | list | tuple):
        return [each for part in getattr(step, "methods", step) for each in _flatten(part)]
    if callable(step):
        raise TypeError("`resume` takes the step itself, such as RAM(), and not a function that builds it.")
    if not isinstance(step, AdaptiveStep):
        raise TypeError(
            f"`resume` cannot restore {type(step).__name__}: only pymc_ram's steps save their state."
        )
    return [step]


def _fresh_seed(seed: RandomState, blocks: Sequence[StoredBlock]) -> np.random.Generator:
    history = hashlib.sha256()
    for state in (state for block in blocks for state in block.states):
        history.update(np.r_[state.draw, state.x.ravel()].tobytes())
    return np.random.default_rng([int(get_random_generator(seed).integers(2**63)), *history.digest()])
