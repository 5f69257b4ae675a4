"""Warnings about black-box calls made outside this package's steps, as by PyMC's samplers or by nutpie."""

import logging
import sys
import threading
from collections.abc import Iterator
from types import FrameType

import numpy as np

from .._process.forking import process_lock
from .ledger import ON_TIMEOUTS, Answer
from .repeats import Repeats, complaint
from .task import Task

_log = logging.getLogger("pymc.ram")

_ENOUGH = 100  # calls that are needed before the share of failures is reported
_GROWTH = 2  # the factor by which the count of calls grows from one repeatability check to the next
_SLICE = "pymc.step_methods.slicer"
_STEPS = ("pymc.step_methods", "pymc.smc")
_SAMPLERS = ("pymc.sampling.mcmc", "pymc.sampling.parallel", *_STEPS)


def one_at_a_time() -> threading.RLock:
    """Return the lock that serialises black-box calls in this process.

    nutpie's chains are threads, and few solvers are thread-safe. Each process has its own lock, since a fork
    may inherit one in its held state.
    """
    return process_lock("calling a black box")


class RepeatSchedule:
    """Checks that a function is repeatable, at ever longer intervals of a sampler's calls.

    Calls that no sampler makes, as for predictions, are never repeated.
    """

    def __init__(self) -> None:
        self._repeats, self._calls, self._due = Repeats(), 0, 1

    def hear(self, task: Task, inputs: list[np.ndarray], answer: Answer) -> None:
        if answer.is_replayed or answer.failure is not None or "repeats" in task.solver.told:
            return
        self._calls += 1
        if self._calls < self._due or not _is_sampling():
            return

        def rerun(_: int, given: list[np.ndarray]) -> list[np.ndarray] | None:
            again = task.run(given)
            return None if again.is_timeout else again.outputs

        self._repeats.hear(0, [each.copy() for each in inputs], [each.copy() for each in answer.outputs])
        if self._repeats.run(rerun, lambda _: str(task)):
            self._due = _GROWTH * self._calls
        if self._repeats.findings:
            _tell(task, "repeats", complaint(self._repeats.findings.values()))


class Gaps:
    """Warns if a function returns NaN at only some points while `pm.Slice`, which accepts them, samples it.

    A constant number of NaN is ignored, since those are entries that the model does not read.
    """

    def __init__(self) -> None:
        self._first: int | None = None

    def hear(self, task: Task, answer: Answer) -> None:
        if answer.failure is not None or "gaps" in task.solver.told:
            return
        count = sum(int(np.isnan(output).sum()) for output in answer.outputs)
        self._first = count if self._first is None else self._first
        if count != self._first and _SLICE in _modules():
            _tell(
                task,
                "gaps",
                f"{task} returns NaN or masked values at some points. pm.Slice, which is PyMC's default "
                "here, accepts such points, and its draws are then wrong. Use step=RAM().",
            )


def count_failures(task: Task, answer: Answer) -> None:
    (failures := task.solver.failures).add(task, answer)
    if answer.failure is not None and not _is_deciding():
        _tell(
            task,
            "NaN",
            f"{task} raised {answer.failure.rstrip('.')}. Its outputs are NaN for that draw, and for any "
            "other at which it fails. A summary that skips NaN, as xarray's do, leaves those draws out.",
        )
    elif answer.is_timeout:
        _tell(task, "timeouts", f"A call of {task} timed out, perhaps inside the posterior. {ON_TIMEOUTS}")
    if failures.count and failures.calls >= _ENOUGH and "failures" not in task.solver.told and _is_deciding():
        _tell(
            task,
            "failures",
            f"{failures} Its outputs are NaN there. Only pymc_ram's steps are sure to reject such points. "
            "pm.Slice, which is PyMC's default here, accepts them. So does pm.Metropolis if the model turns "
            "NaN into a number. Their draws are then wrong.",
        )


def _tell(task: Task, kind: str, message: str) -> None:
    """Log a warning, unless this function has already had one of this `kind`."""
    if kind not in task.solver.told:
        task.solver.told.add(kind)
        _log.warning(message)


def _modules() -> Iterator[str]:
    """Yield the module name of each frame on the call stack, from the innermost outward."""
    frame: FrameType | None = sys._getframe()
    while frame:
        yield frame.f_globals.get("__name__", "")
        frame = frame.f_back


def _is_deciding() -> bool:
    """Whether a step of PyMC's wants the outputs for a log density, and not to record or predict them."""
    return any(name.startswith(_STEPS) for name in _modules())


def _is_sampling() -> bool:
    """Whether the caller is one of PyMC's samplers, or compiled code on its own thread, as in nutpie."""
    modules = list(_modules())
    return modules[-1].startswith("pymc_ram.") or any(name.startswith(_SAMPLERS) for name in modules)
