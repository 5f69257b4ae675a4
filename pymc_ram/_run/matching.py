"""The checks of `resume` that a saved run, the given steps and the model belong together."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import CompoundStep

from .._compat import Run
from .._model.layout import Point, as_labels
from .._results import record, stored_emulator
from .._results.blocks import StoredBlock, blocks_of
from .._results.stored_tuning import StoppedTuning
from .._steps.base import AdaptiveStep
from .jobs import Steps

APPROXIMATE = (
    "The run is approximate, so exact draws cannot extend it. Sample anew with RAM(emulate=idata), or with "
    "auto_blocks(emulate=idata) for a population."
)


def can_resume(idata: Run, step: Steps, model: pm.Model) -> bool:
    try:
        match(own_steps(step), blocks_of(idata), model)
    except (TypeError, ValueError):
        return False
    return "approximation_error" not in idata.posterior.attrs


def own_steps(step: Steps) -> list[AdaptiveStep]:
    if isinstance(step, CompoundStep | list | tuple):
        return [each for part in getattr(step, "methods", step) for each in own_steps(part)]
    if callable(step):
        raise TypeError("`resume` takes the step itself, such as RAM(), and not a function that builds it.")
    if not isinstance(step, AdaptiveStep):
        raise TypeError(
            f"`resume` cannot restore {type(step).__name__}: only pymc_ram's steps save their state."
        )
    return [step]


def _check_cover(steps: Sequence[AdaptiveStep], model: pm.Model) -> None:
    covered = {value for step in steps for value in step.vars}
    if not covered <= set(model.value_vars):
        raise ValueError("`step` was built for another model than the one that is being resumed.")
    if missing := [model.values_to_rvs[value].name for value in model.value_vars if value not in covered]:
        raise ValueError(f"`step` leaves out {', '.join(missing)}, and PyMC's own steps cannot be restored.")


def check_stopped(steps: Sequence[AdaptiveStep], stopped: StoppedTuning, model: pm.Model) -> None:
    """Raise unless a run that was stopped in tuning matches the steps and the model.

    A change of model goes unnoticed if the log density is random.
    """
    _check_cover(steps, model)
    lp, best = stopped.best
    shapes = {slot.name: slot.shape for step in steps for slot in step._block.layout.slots}
    if {step._block.header.name for step in steps} != set(stopped.checkpoints[0]) or any(
        np.size(value) != np.prod(shapes[name]) for name, value in best.items()
    ):
        raise ValueError(
            f"The run was not tuned by {', '.join(map(_title, steps))}: the model or the steps differ."
        )
    if lp > -np.inf:
        _check_log_density(steps[0], best, lp, "at its best point")


def match(steps: Sequence[AdaptiveStep], blocks: list[StoredBlock], model: pm.Model) -> list[StoredBlock]:
    """Return each step's stored block. Raise if they differ, or if the block cannot be resumed."""
    _check_cover(steps, model)
    _check_turns(steps)
    by_name = {block.name: block for block in blocks}
    if set(by_name) != {step._block.header.name for step in steps}:
        saved = ", ".join(f"{block.states[0].header.step.upper()}({block.variables})" for block in blocks)
        given = ", ".join(_title(step) for step in steps)
        raise ValueError(f"The run was drawn by {saved}, not by {given}: the model or the steps differ.")
    for step in steps:
        old, new = by_name[step._block.header.name].states[0].header, step._block.header
        differences = {
            "variables' shapes or dimensions": old.layout.slots != new.layout.slots,
            "`groups`": old.layout.groups != new.layout.groups,
            "`proposal`": old.proposal != new.proposal,
            "`jumps`": _differ_in_jumps(old, new),
        }
        if what := next((what for what, differs in differences.items() if differs), None):
            raise ValueError(f"{_title(step)} does not match the saved run in its {what}.")
        _check_modes(step, by_name[new.name].states)
        if reason := next(filter(None, map(step._why_not_resumable, by_name[new.name].states)), None):
            raise TypeError(f"`resume` cannot restore {type(step).__name__}: {reason}")
    emulators = (state.annexes["emulator"].content for block in blocks for state in block.states)
    if any(map(stored_emulator.is_approximate, emulators)):
        raise ValueError(APPROXIMATE)
    return [by_name[step._block.header.name] for step in steps]


def _check_modes(step: AdaptiveStep, states: Sequence[record.Saved]) -> None:
    """Refuse to resume without the run's moves between modes, since a chain would then stay in one mode."""
    for saved in (saved for saved in states if saved.modes > 1 or saved.annexes["peaks"].pieces):
        if saved.modes > 1 and not step._block.plan.tuning.has_modes:
            raise ValueError(
                f"The run has several modes, and {_title(step)} cannot move between them. Leave `jumps` and "
                "`adapt` as they were."
            )
        if (annex := saved.annexes["map" if saved.modes > 1 else "peaks"]).is_lost:
            count = saved.modes if saved.modes > 1 else "groups'"
            raise ValueError(
                f"The run is too short or too thinned to hold its {count} modes, which take "
                f"{annex.pieces} consecutive draws. Resume it before thinning, or sample anew."
            )


def _check_turns(steps: Sequence[AdaptiveStep]) -> None:
    """Refuse a step outside the Gibbs scan that shares variables with the steps in it.

    Only the steps that take turns store their positions after all of them have moved.
    """
    moved = [
        {*(slot.variable for slot in step._block.layout.slots), *step._block.header.carried} for step in steps
    ]
    in_turns = {
        name
        for step, names in zip(steps, moved, strict=True)
        if step._block.plan.given.take_turns
        for name in names
    }
    for step, names in zip(steps, moved, strict=True):
        if not step._block.plan.given.take_turns and names & in_turns:
            raise ValueError(
                f"{_title(step)} shares variables with steps that take turns. Such a run can be "
                "resumed only if it was drawn with take_turns=True there too."
            )


def _differ_in_jumps(old: record.Header, new: record.Header) -> bool:
    """Whether the saved header and the step's disagree on t-pCN moves.

    A step whose `jumps` is "auto" follows the run, and any step may drop jumps that "auto" chose.
    """
    had, wants = ("jump_share" in dict(header.fields) for header in (old, new))
    return had != wants and "jumps" not in new.auto and not (had and "jumps" in old.auto)


def check_labels(posterior: xr.Dataset, model: pm.Model, last: Point) -> None:
    """Raise unless each coordinate label means the same element in the model as it did in the run.

    `last` is the first chain's last draw, with its elements in the model's order.
    """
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


def point_of(blocks: Sequence[StoredBlock], positions: Sequence[np.ndarray]) -> Point:
    return {
        k: v for block, x in zip(blocks, positions, strict=True) for k, v in block.layout.unravel(x).items()
    }


def check_log_densities(steps: Sequence[AdaptiveStep], blocks: Sequence[StoredBlock]) -> None:
    """Raise if a block's log density at the first chain's last draw differs from the stored one.

    Each block is evaluated at the point that it saw: the steps before it had moved, and the later ones had
    not. Steps that take turns all move when the first of them is due.
    """
    is_before = blocks[0].column("draw")[0] == blocks[0].states[0].draw - 1
    scan = [i for i, step in enumerate(steps) if step._block.plan.given.take_turns]
    moments = [scan[0] if i in scan else i for i in range(len(steps))]
    for i, (step, block) in enumerate(zip(steps, blocks, strict=True)):
        if step._block.density.socket and not step._block.plan.subjects:
            continue  # this block cannot call the subjects' solver by itself
        if block.carried or (i < max(moments) and not is_before.any()):
            # The point is unknown: an interweaving move's density depends on where its turn began, and other
            # blocks need the draw before the last, which may be thinned away.
            continue
        places = [
            other.states[0].x if moment <= i else record.positions(other.rows[0, is_before][0], other.layout)
            for other, moment in zip(blocks, moments, strict=True)
        ]
        _check_log_density(step, point_of(blocks, places), block.states[0].lp, "at the last draw")


def _check_log_density(step: AdaptiveStep, point: Point, saved: float, where: str) -> None:
    found = (block := step._block).log_density(point)
    if not (
        block.layout.agree(found, saved)
        or block.density.is_random
        or abs(block.log_density(point) - found) > 0
    ):
        raise ValueError(
            f"{_title(step)} finds a log density of {found:.8g} {where}, where the run stored {saved:.8g}. "
            "The model or its data have changed, or the steps are in another order."
        )


def _title(step: AdaptiveStep) -> str:
    return step._block.plan.naming.title
