"""Continuing a saved run."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from pymc.util import get_random_generator, is_transformed_name

from .. import _compat, _record
from .._steps.arguments import check_count
from .._steps.base import AdaptiveStep, Point
from .blocks import Block, blocks_of, coords_of
from .joining import append_draws


def resume(
    idata: Any, step: Any, draws: int = 1000, *, random_seed: Any = None, model: Any = None, **options: Any
) -> Any:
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
    model = pm.modelcontext(model)
    _compat.repair(model)
    steps = _flatten(step)
    blocks = _match(steps, blocks_of(idata), model, coords_of(idata))
    _check_log_densities(steps, blocks)

    groups = _compat.groups_of(idata)
    transformed = any(map(is_transformed_name, groups["posterior"].data_vars))
    options = {"idata_kwargs": {"include_transformed": transformed}, **options}
    ends = [
        _point(blocks, [block.states[chain].x for block in blocks]) for chain in range(len(blocks[0].rows))
    ]
    try:
        for each, block in zip(steps, blocks, strict=True):
            each._saved = block.states
        with model:
            more = pm.sample(
                draws, tune=0, chains=len(ends), step=steps, initvals=_constrained(model, ends),
                random_seed=_fresh_seed(random_seed, blocks), **options,
            )  # fmt: skip
    finally:
        for each in steps:
            each._saved = []
    if (finished := more.posterior.sizes["chain"]) != len(ends):
        raise RuntimeError(
            f"Sampling was interrupted with {finished} of {len(ends)} chains. `idata` is unchanged."
        )
    if "log_likelihood" in groups:
        pm.compute_log_likelihood(more, model=model, progressbar=False)
    return append_draws(idata, more)


def _flatten(step: Any) -> list[AdaptiveStep]:
    if isinstance(step, CompoundStep | list | tuple):
        return [each for part in getattr(step, "methods", step) for each in _flatten(part)]
    if not isinstance(step, AdaptiveStep):
        raise TypeError(
            f"`resume` cannot restore {type(step).__name__}: only pymc_ram's steps save their state."
        )
    if step._why_not_resumable:
        raise TypeError(f"`resume` cannot restore {type(step).__name__}: {step._why_not_resumable}")
    return [step]


def _match(
    steps: Sequence[AdaptiveStep], blocks: list[Block], model: Any, coords: dict[str, Any]
) -> list[Block]:
    """Return each step's block, after checking that the two describe the same thing."""
    covered = {value for step in steps for value in step.vars}
    if not covered <= set(model.value_vars):
        raise ValueError("`step` was built for another model than the one that is being resumed.")
    if missing := [model.values_to_rvs[value].name for value in model.value_vars if value not in covered]:
        raise ValueError(f"`step` leaves out {', '.join(missing)}, and PyMC's own steps cannot be restored.")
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
            "`jumps`": dict(old.fields).keys() != dict(new.fields).keys(),
            "coordinates": old.layout.labels(coords or model.coords) != new.layout.labels(model.coords),
        }
        if what := next((what for what, differs in differences.items() if differs), None):
            raise ValueError(f"{step._naming.title} does not match the saved run in its {what}.")
    return [by_name[step._header.name] for step in steps]


def _point(blocks: Sequence[Block], positions: Sequence[np.ndarray]) -> Point:
    return {
        k: v for block, x in zip(blocks, positions, strict=True) for k, v in block.layout.unravel(x).items()
    }


def _check_log_densities(steps: Sequence[AdaptiveStep], blocks: Sequence[Block]) -> None:
    """Evaluate each block where it last stood: the steps before it had moved, and the later ones had not."""
    is_before = blocks[0].column("draw")[0] == blocks[0].states[0].draw - 1
    last = [block.states[0].x for block in blocks]
    for i, (step, block) in enumerate(zip(steps, blocks, strict=True)):
        if i < len(steps) - 1 and not is_before.any():
            continue  # the draw before the last was thinned away
        later = [_record.positions(other.rows[0, is_before][0], other.layout) for other in blocks[i + 1 :]]
        point, saved = _point(blocks, last[: i + 1] + later), block.states[0].lp
        found = step._log_density(point)
        close = np.isclose(found, saved, rtol=1e-5 if block.layout.is_rounded else 1e-9, atol=1e-3)
        if not close and not step._density.is_random and not abs(step._log_density(point) - found) > 0:
            raise ValueError(
                f"{step._naming.title} finds a log density of {found:.8g} at the last draw, where the run "
                f"stored {saved:.8g}. The model or its data have changed, or the steps are in another order."
            )


def _constrained(model: Any, points: Sequence[Point]) -> list[Point]:
    values = model.replace_rvs_by_values(model.free_RVs)
    convert = model.compile_fn(values, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore")
    return [dict(zip((rv.name for rv in model.free_RVs), convert(point), strict=True)) for point in points]


def _fresh_seed(seed: Any, blocks: Sequence[Block]) -> np.random.Generator:
    history = hashlib.sha256()
    for state in (state for block in blocks for state in block.states):
        history.update(np.r_[state.draw, state.x.ravel()].tobytes())
    return np.random.default_rng([int(get_random_generator(seed).integers(2**63)), *history.digest()])
