"""Continuing a saved run."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import RandomState, get_random_generator, is_transformed_name

from .. import _compat
from .._checks import check_count
from .._compat import Run
from .._model.layout import Point, as_labels
from .._results import record as _record
from .._results.blocks import Block, blocks_of
from .._results.joining import append_draws
from .._steps.base import AdaptiveStep
from .jobs import warn_if_unseeded
from .starts import Resuming

Steps: TypeAlias = "BlockedStep | CompoundStep | Sequence[Steps]"


def resume(
    idata: Run,
    step: Steps,
    draws: int = 1000,
    *,
    random_seed: RandomState = None,
    model: pm.Model | None = None,
    **options: Any,
) -> Run:
    """Continue each chain from its last draw, with what it had learned and no new tuning.

    Parameters
    ----------
    idata
        The run so far, perhaps loaded from a file. It is not changed.
    step
        The step or the list of steps that drew it, or new ones built alike, in the same order.
        Together they must cover the model's free variables.
    draws : int
        How many draws to add to each chain.
    random_seed : optional
        It is mixed with the run's last draws, so the first run's seed does not replay its numbers.
    model : pm.Model, optional
        By default, the model in context.
    **options
        Passed to `pm.sample`, such as `cores` or `progressbar`.

    Returns
    -------
    The longer run.
    """
    check_count("draws", draws, 1)
    if fixed := sorted({"tune", "chains", "initvals", "trace", "return_inferencedata"} & set(options)):
        raise TypeError(f"`resume` sets {', '.join(fixed)} itself.")
    model = _compat.mended(pm.modelcontext(model))
    groups, steps = _compat.groups_of(idata), _flatten(step)
    blocks = _match(steps, blocks_of(idata), model)
    _check_log_densities(steps, blocks)
    warn_if_unseeded(model, random_seed)

    transformed = any(map(is_transformed_name, groups["posterior"].data_vars))
    options = {"idata_kwargs": {"include_transformed": transformed}, **options}
    states = [block.states for block in blocks]
    ends = [_point(blocks, [state.x for state in chain]) for chain in zip(*states, strict=True)]
    with model:
        resuming = Resuming(list(map(_writing_like, steps, blocks)), states, ends, model)
        _check_labels(groups["posterior"], model, resuming.initvals[0])
        more = pm.sample(
            draws, tune=0, chains=len(ends), step=resuming, initvals=resuming.initvals,
            random_seed=_fresh_seed(random_seed, blocks), **options,
        )  # fmt: skip
        if (finished := more.posterior.sizes["chain"]) != len(ends):
            raise RuntimeError(
                f"Sampling was interrupted with {finished} of {len(ends)} chains. `idata` is unchanged."
            )
        for group, compute in (
            ("log_likelihood", pm.compute_log_likelihood),
            ("log_prior", pm.stats.compute_log_prior),
        ):
            if group in groups and group not in _compat.groups_of(more):
                compute(more, progressbar=False)
    return append_draws(idata, more)


def can_resume(idata: Run, step: Steps, model: pm.Model) -> bool:
    try:
        _match(_flatten(step), blocks_of(idata), model)
    except (TypeError, ValueError):
        return False
    return True


def _writing_like(step: AdaptiveStep, block: Block) -> AdaptiveStep:
    """A twin of the step whose rows have the run's format, fields and width."""
    twin, header = copy.copy(step), block.states[0].header
    cut = int(np.nanmax(block.column("pieces"))), block.rows.shape[-1] - header.tape_start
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


def _match(steps: Sequence[AdaptiveStep], blocks: list[Block], model: pm.Model) -> list[Block]:
    """Return each step's block, after checking that the two describe the same thing."""
    covered = {value for step in steps for value in step.vars}
    if not covered <= set(model.value_vars):
        raise ValueError("`step` was built for another model than the one that is being resumed.")
    if missing := [model.values_to_rvs[value].name for value in model.value_vars if value not in covered]:
        raise ValueError(f"`step` leaves out {', '.join(missing)}, and PyMC's own steps cannot be restored.")
    _check_turns(steps)
    by_name = {block.name: block for block in blocks}
    if set(by_name) != {step._header.name for step in steps}:
        saved = ", ".join(f"{block.states[0].header.step.upper()}({block.variables})" for block in blocks)
        given = ", ".join(step._naming.title for step in steps)
        raise ValueError(f"The run was drawn by {saved}, not by {given}: the model or the steps differ.")
    for step in steps:
        old, new = by_name[step._header.name].states[0].header, step._header
        differences = {
            "variables' shapes or dimensions": old.layout.slots != new.layout.slots,
            "`groups`": old.layout.groups != new.layout.groups,
            "`proposal`": old.proposal != new.proposal,
            "`jumps`": _differ_in_jumps(old, new),
        }
        if what := next((what for what, differs in differences.items() if differs), None):
            raise ValueError(f"{step._naming.title} does not match the saved run in its {what}.")
        if reason := next(filter(None, map(step._why_not_resumable, by_name[new.name].states)), None):
            raise TypeError(f"`resume` cannot restore {type(step).__name__}: {reason}")
    return [by_name[step._header.name] for step in steps]


def _check_turns(steps: Sequence[AdaptiveStep]) -> None:
    """Only steps that take turns store their positions after all of them have moved."""
    moved = [{*map(step._free.__getitem__, step.vars), *step._header.carried} for step in steps]
    in_turns = {
        name for step, names in zip(steps, moved, strict=True) if step._options.take_turns for name in names
    }
    for step, names in zip(steps, moved, strict=True):
        if not step._options.take_turns and names & in_turns:
            raise ValueError(
                f"{step._naming.title} shares variables with steps that take turns. Such a run can be "
                "resumed only if it was drawn with take_turns=True there too."
            )


def _differ_in_jumps(old: _record.Header, new: _record.Header) -> bool:
    """A step whose `jumps` is "auto" follows the run, and any step may drop jumps that "auto" chose."""
    had, wants = ("jump_share" in dict(header.fields) for header in (old, new))
    return had != wants and "jumps" not in new.auto and not (had and "jumps" in old.auto)


def _check_labels(posterior: xr.Dataset, model: pm.Model, last: Point) -> None:
    """Each label must mean in the model what it meant in the run. `last` is the first chain's last draw."""
    for name in (name for name in last if name in posterior):
        dims = model.named_vars_to_dims.get(name, ())
        draw, is_reordered = posterior[name].isel(chain=0, draw=-1), False
        for dim in (dim for dim in dims if dim in draw.dims):
            old, given = as_labels(draw.get_index(dim)), model.coords.get(dim)
            new = as_labels(range(last[name].shape[dims.index(dim)]) if given is None else given)
            if old == new:
                continue
            if len(old) != len(new) or sorted(old) != sorted(set(new)):
                _refuse_labels(f"along {dim!r} it has {old[:5]}, and the model has {new[:5]}")
            draw, is_reordered = draw.isel({dim: pd.Index(old).get_indexer(new)}), True
        if is_reordered and not np.allclose(
            draw.transpose(*dims, ..., missing_dims="ignore"), last[name], atol=0
        ):
            _refuse_labels(f"those of {name} are in another order, and its values are not")


def _refuse_labels(reason: str) -> NoReturn:
    raise ValueError(
        f"The run does not match the model in its coordinates: {reason}. Give both the same labels."
    )


def _point(blocks: Sequence[Block], positions: Sequence[np.ndarray]) -> Point:
    return {
        k: v for block, x in zip(blocks, positions, strict=True) for k, v in block.layout.unravel(x).items()
    }


def _check_log_densities(steps: Sequence[AdaptiveStep], blocks: Sequence[Block]) -> None:
    """Evaluate each block where it last stood: the steps before it had moved, and the later ones had not.

    Those that take turns all move when the first of them is due.
    """
    is_before = blocks[0].column("draw")[0] == blocks[0].states[0].draw - 1
    team = [i for i, step in enumerate(steps) if step._options.take_turns]
    moments = [team[0] if i in team else i for i in range(len(steps))]
    for i, (step, block) in enumerate(zip(steps, blocks, strict=True)):
        if block.carried or (i < max(moments) and not is_before.any()):
            continue  # its value rests on where its turn began, or the draw before the last was thinned away
        places = [
            other.states[0].x if moment <= i else _record.positions(other.rows[0, is_before][0], other.layout)
            for other, moment in zip(blocks, moments, strict=True)
        ]
        point, saved = _point(blocks, places), block.states[0].lp
        found = step._log_density(point)
        close = np.isclose(found, saved, rtol=1e-5 if block.layout.is_rounded else 1e-9, atol=1e-3)
        if not close and not step._density.is_random and not abs(step._log_density(point) - found) > 0:
            raise ValueError(
                f"{step._naming.title} finds a log density of {found:.8g} at the last draw, where the run "
                f"stored {saved:.8g}. The model or its data have changed, or the steps are in another order."
            )


def _fresh_seed(seed: RandomState, blocks: Sequence[Block]) -> np.random.Generator:
    history = hashlib.sha256()
    for state in (state for block in blocks for state in block.states):
        history.update(np.r_[state.draw, state.x.ravel()].tobytes())
    return np.random.default_rng([int(get_random_generator(seed).integers(2**63)), *history.digest()])
