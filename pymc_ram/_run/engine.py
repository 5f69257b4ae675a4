"""A model's compiled steps, which can advance any of its chains by a segment.

A chain is its point and its steps' `sampling_state`. Where a segment ends depends on counts alone, so the
draws are the same whichever process makes them, and however long that takes.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc import Model, Slice
from pymc.backends.ndarray import NDArray
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import BlockedStep, CompoundStep, StepMethodState, flatten_steps
from pytensor.graph.traversal import ancestors, toposort

from .. import _compat
from .._blackbox.ledger import OwnOp, own_ops
from .._graphs import inner_outputs
from .._model.layout import Point
from .._process import calling
from .._results.record import Saved
from .._steps.base import AdaptiveStep
from .jobs import Steps

_MOST_DRAWS = 200  # of a segment: a dead worker loses one, and the progress bar waits for one
_LEAST_WORK, _GROWTH = 50, 0.25  # evaluations after which a segment ends, and as a share of all before


class Position(NamedTuple):
    point: Point
    state: Any
    draws: int = 0  # tuning included
    work: int = 0
    saved: Sequence[Saved] = ()  # by step, if the chain is yet to be resumed from these


class Segment(NamedTuple):
    values: dict[str, np.ndarray]
    statistics: list[dict[str, np.ndarray]]  # by step
    warnings: list[SamplerWarning]
    end: Position | None  # None if it was cut short
    is_interrupted: bool  # by Ctrl-C
    calls: int  # of the user's functions, with those of a draw that was not finished
    best: tuple[float, Point]  # a log density, if such compare, and the point that has it
    is_in_doubt: bool  # more draws may well bring a warning

    @property
    def length(self) -> int:
        return len(next(iter(self.values.values())))


class _Stopped(BaseException):
    pass


class Engine:
    def __init__(
        self,
        model: Model,
        make_step: Callable[[], Steps],
        start: Point,
        var_names: Sequence[str] | None = None,
        is_continued: bool = True,
    ) -> None:
        """`is_continued`: a chain may have several segments."""
        with model:
            given = _flat(make_step())
            if foreign := [v.name for step in given for v in step.vars if v not in model.value_vars]:
                raise ValueError(f"`make_step` built a step for another model's {', '.join(foreign)}.")
            steps = _flat(
                instantiate_steppers(model, *assign_step_methods(model, given), initial_point=start)
            )
        for step in steps if is_continued else ():
            _check_continuable(step)
            _check_slice(step, model)
        self.step = CompoundStep(steps) if len(steps) > 1 else steps[0]
        self.model, self._own = model, [step for step in steps if isinstance(step, AdaptiveStep)]
        self._blocks = [step._block for step in self._own]
        for step in self._own:
            step._tells_of_stops = False
        traced = (
            None if var_names is None else model.replace_rvs_by_values([model[name] for name in var_names])
        )
        self._template = NDArray(model=model, vars=traced, test_point=self._in_order(start))

    def _in_order(self, point: Point) -> Point:
        """PyMC 5's trace takes the values by their position."""
        return {value.name: point[value.name] for value in self.model.value_vars}

    @property
    def fewest_draws(self) -> int:
        """That `resume` can read a state from."""
        return max((block.header.pieces for block in self._blocks), default=1)

    def new_trace(self, length: int, chain: int = 0) -> NDArray:
        trace = copy.copy(self._template)
        trace.samples = {}
        trace.setup(length, chain, self.step.stats_dtypes)
        return trace

    def first_position(self, start: Point, rng: np.random.Generator, tune: int) -> Position:
        _compat.begin_chain(self.step, rng, tune)
        for step in flatten_steps(self.step):
            step.tune = True
        return Position(self._in_order(start), self.step.sampling_state)

    def advance(
        self, at: Position, until: int, tune: int, should_stop: Callable[[], bool], length: int | None = None
    ) -> Segment:
        """Make `length` draws, or by default as many as are worth sending back, but none beyond `until`."""

        def check() -> None:
            if should_stop():
                raise _Stopped

        most_work = np.inf if length else max(_LEAST_WORK, _GROWTH * at.work)
        length = min(until - at.draws, length or _MOST_DRAWS)
        trace, point, work = self.new_trace(length), at.point, 0
        warnings, end, is_interrupted, calls = [], None, False, calling.calls_made()
        self.step.sampling_state = at.state
        try:
            with calling.checking(check):
                for i, own in enumerate(self._own):
                    own._go_on(point, at.saved[i] if at.saved else None)
                while len(trace) < length and work < most_work:
                    check()
                    if at.draws + len(trace) == tune:
                        self.step.stop_tuning()
                    point, statistics = self.step.step(point)
                    warnings += [found for each in statistics if (found := each.get("warning"))]
                    with calling.checking(lambda: None):  # a draw is recorded whole
                        trace.record(point, statistics, in_warmup=at.draws + len(trace) < tune)
                    work += sum(each.get("n_evals", 1) for each in statistics)
            reviews = [block.review() for block in self._blocks] if at.draws + len(trace) == until else []
            end = Position(point, self.step.sampling_state, at.draws + len(trace), at.work + work)
        except (_Stopped, KeyboardInterrupt) as stop:
            is_interrupted = isinstance(stop, KeyboardInterrupt)
            reviews = [block.review() for block in self._blocks] if len(trace) else []
        warnings += [SamplerWarning(WarningType.BAD_PARAMS, text, "warn") for text, _ in reviews if text]
        values, *by_step = (
            {name: column[: len(trace)].copy() for name, column in columns.items()}
            for columns in (trace.samples, *trace._stats)
        )
        return Segment(
            values, by_step, [w for w in warnings if w.level != "debug"], end, is_interrupted,
            calling.calls_made() - calls, self._blocks[0].best(point) if self._blocks else (-np.inf, point),
            any(is_in_doubt for _, is_in_doubt in reviews),
        )  # fmt: skip


def _flat(steps: Any) -> list[BlockedStep]:
    if isinstance(steps, list | tuple):
        return [each for part in steps for each in _flat(part)]
    if not isinstance(steps, BlockedStep | CompoundStep):
        raise TypeError(f"`make_step` must return a step or a list of steps, not {steps!r}.")
    return list(flatten_steps(steps))


def _check_slice(step: BlockedStep, model: Model) -> None:
    """Slice takes NaN for a success."""
    if not isinstance(step, Slice):
        return
    variables = [model.values_to_rvs[value] for value in step.vars]
    for node in toposort(model.basic_RVs + model.potentials):
        ops = [node.op, *own_ops(inner_outputs(node))]
        if any(isinstance(op, OwnOp) and op.may_fail for op in ops) and set(variables).intersection(
            ancestors(node.inputs, blockers=model.free_RVs)
        ):
            raise TypeError(
                f"Slice would move {', '.join(v.name for v in variables)}, and accept the points at which "
                "a black box fails. Give those variables to a RAM."
            )


def _check_continuable(step: BlockedStep) -> None:
    if isinstance(step, PopulationArrayStepShared):
        reason = "it moves all chains together"
    elif step._state_class in (BlockedStep._state_class, StepMethodState):
        reason = "it declares no `_state_class`, so what it has learned cannot be carried on"
    else:
        return
    raise TypeError(f"`sample_until` cannot continue {type(step).__name__}: {reason}.")
