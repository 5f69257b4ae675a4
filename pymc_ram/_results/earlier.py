"""The solver calls that a finished run remembers, for `RAM(emulate=earlier_run)`."""

import os
from collections.abc import Collection

import arviz as az
import numpy as np

from .._compat import Run
from .._model.population.subjects import Subjects
from .._surrogate.members import Emulators
from .._surrogate.memory import Earlier
from . import stored_emulator, stored_population
from .blocks import blocks_of


def is_run(value: object) -> bool:
    """Whether the value is a run, or looks like the path of a saved one."""
    if isinstance(value, str):
        return value.endswith(".nc") or os.path.exists(value)
    return isinstance(value, os.PathLike) or type(value).__name__ in ("DataTree", "InferenceData")


def _opened(run: Run) -> Run:
    try:
        return az.from_netcdf(os.fspath(run)) if isinstance(run, str | os.PathLike) else run
    except (OSError, ValueError) as error:
        raise ValueError(
            f"`emulate` is {os.fspath(run)!r}, which is no run that `to_netcdf` has saved: {error}"
        ) from None


def earlier_calls(run: Run, functions: Collection[str]) -> Earlier:
    """Return the remembered calls of these functions, from the chain with the highest mean log density."""
    annexes = [
        block.states[chain].annexes["emulator"]
        for block in blocks_of(_opened(run))
        for chain in np.argsort(-np.nanmean(block.column("lp"), axis=1), kind="stable")
    ]
    contents = [annex.content for annex in annexes if annex.content is not None]
    found = list(filter(None, map(stored_emulator.earlier, contents)))
    for earlier in found:
        if all(f"{name}[" in earlier.memory.boxes for name in functions):
            return earlier
    if found:
        reason = f"called {found[0].memory.boxes}, and this model calls {', '.join(functions)}"
    elif contents:
        reason = "holds none of its calls: an earlier release made it, or several blocks fed its solver"
    elif lost := [annex.pieces for annex in annexes if annex.is_lost]:
        reason = f"is too short or too thinned to hold its calls, which take {min(lost)} consecutive draws"
    else:
        reason = "has no emulator, and so holds none of its calls"
    raise ValueError(f'The run in `emulate` {reason}. Use emulate="auto".')


def earlier_emulators(run: Run, subjects: Subjects) -> Emulators:
    if not (found := stored_population.emulators_in(blocks_of(_opened(run)))):
        raise ValueError(
            'The run in `emulate` holds no emulators of subjects, or is too short. Use emulate="auto".'
        )
    if not subjects.fit(found[1]):
        raise ValueError('The run in `emulate` had other subjects, or another solver. Use emulate="auto".')
    return found[1]
