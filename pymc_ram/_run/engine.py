"""A model's compiled steps, which can advance any of its chains by a segment of consecutive draws.

A chain is just its point and its steps' `sampling_state`. Where a segment ends depends on counts alone, so
the draws are the same whichever process makes them, and however long that takes.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pymc import Model
from pymc.backends.ndarray import NDArray
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from .. import _compat
from .._adaptation.options import Economy
from .._adaptation.report import Phase
from .._internals.pymc import statistics_of, with_assigned_steps
from .._model.layout import Point
from .._process import calling
from .._steps.base import AdaptiveStep
from .._steps.sampler import Sampler
from .._steps.statistics import as_warning
from .._steps.sweeps import Stretch
from . import foreign
from .jobs import Steps
from .segments import Lesson, Position, Segment

_MOST_DRAWS = 200  # the longest segment: a dead worker loses one segment, and the progress bar waits for one
_LEAST_WORK = 50  # the least budget of log-density evaluations for a segment, except for a leader's first
_LEAST_ELEMENTS = 1e7  # the same in elements, for compiled densities, whose cost is known
_GROWTH = 0.25  # a segment's budget of evaluations, as a share of all the chain's earlier ones


class _Stopped(BaseException):
    """Ends a segment when `should_stop` says so. It is not an `Exception`, which the model might catch."""


class Engine:
    """Builds a model's steps once, and runs them for any chain by swapping in that chain's state."""

    def __init__(
        self,
        model: Model,
        make_step: Callable[[], Steps],
        start: Point,
        var_names: Sequence[str] | None = None,
        is_continued: bool = True,
        economy: Economy | None = None,
        like: "Engine | None" = None,
        check: Callable[["Engine"], None] | None = None,
    ) -> None:
        """Build the steps, and let PyMC assign its own to the variables that are left.

        If `is_continued`, a chain may have several segments, so steps that cannot do that are refused. With
        an `economy`, chains may share a tuning. An engine that is `like` another copies the shapes of the
        Deterministics from it, which saves a solver call. `check` may raise to refuse the steps.
        """
        with model:
            # Copy our steps, so that the settings below do not change a step that the user has kept.
            given = [
                copy.copy(step) if isinstance(step, AdaptiveStep) else step for step in _flat(make_step())
            ]
            if strange := [v.name for step in given for v in step.vars if v not in model.value_vars]:
                raise ValueError(f"`make_step` built a step for another model's {', '.join(strange)}.")
            steps = _flat(with_assigned_steps(model, given, start))
        for step in steps if is_continued else ():
            foreign.check_continuable(step)
            foreign.check_slice(step, model)
        self.model, self._own = model, [step for step in steps if isinstance(step, AdaptiveStep)]
        self.blocks = [step._block for step in self._own]
        self._emulating = [block for block in self.blocks if block.plan.emulates]
        self._costly = [block for block in self.blocks if block.plan.emulates or block.plan.tuning.is_plain]
        self.is_one_block, self.has_foreign_steps = len(steps) == 1, len(steps) > len(self._own)
        self._economy, self._least_work = economy, float(_LEAST_WORK)
        if not (self.has_foreign_steps or any(block.density.may_hang for block in self.blocks)):
            self._least_work = max(_LEAST_ELEMENTS / max(block.cost for block in self.blocks), _LEAST_WORK)
        for step in self._own:
            step._tells_of_stops = step._may_stretch = False
            step._declare(replace(step._block.header, is_spread=False))
        self.step = CompoundStep(steps) if len(steps) > 1 else steps[0]
        if check:  # before the trace is built, which calls any solver that a Deterministic uses
            check(self)
        traced = (
            None if var_names is None else model.replace_rvs_by_values([model[name] for name in var_names])
        )
        known = {name: getattr(like._template, name) for name in ("var_shapes", "var_dtypes")} if like else {}
        self._template: NDArray = NDArray(model=model, vars=traced, test_point=self._in_order(start), **known)

    def shares_a_step_with(self, other: "Engine") -> bool:
        def parts(engine: Engine) -> set[int]:
            return {*map(id, flatten_steps(engine.step)), *(id(block.density) for block in engine.blocks)}

        return not parts(self).isdisjoint(parts(other))

    @property
    def could_approximate(self) -> bool:
        """Whether this run is exact, but has the single emulator that `exact=False` would draw from."""
        return self.has_one_emulator and bool(self._economy and self._economy.is_exact)

    @property
    def has_one_emulator(self) -> bool:
        """Whether one emulated block holds all variables."""
        return self.emulates and self.is_one_block and not self.blocks[0].plan.subjects

    @property
    def emulates(self) -> bool:
        return bool(self._emulating) and self.can_share

    @property
    def can_share(self) -> bool:
        """Whether one chain can tune for the others, which is done only if a block calls a solver.

        A Simulator rules it out, since its random log density cannot be carried to another point.
        """
        return bool(self._costly) and not any(block.density.is_random for block in self.blocks)

    @property
    def climbs_from_starts(self) -> bool:
        """Whether a leader climbs from the other chains' starts, and so can tell if they lead to its mode."""
        return self.is_one_block and bool(self.blocks[0].plan.economised(Economy(is_shared=True)).course)

    def _in_order(self, point: Point) -> Point:
        """Order a point like the model's value variables, since PyMC 5's trace takes values by position."""
        return {value.name: point[value.name] for value in self.model.value_vars}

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

    def for_followers(self, end: Position) -> tuple[Any, list[Point | None]]:
        """Return a leader's state with its count of calls reset, and the start of each chain that shares it.

        The leader's start comes first. A start is None if this tuning does not serve that chain.
        """
        assert end.lead
        self.step.sampling_state = end.state
        starts: list[Point | None] = [{} for _ in range(1 + len(end.lead.starts))]
        for block in self.blocks:
            assert block.sampler
            block.sampler.account.start_afresh()
            for i, x in enumerate(block.sampler.tuned.report.starts if block.sampler.tuned else ()):
                known = starts[i]
                starts[i] = None if x is None or known is None else known | block.layout.unravel(x[None])
        return self.step.sampling_state, starts

    def samplers(self, state: Any) -> list[Sampler | None]:
        """Load a chain's state, and return each block's sampler."""
        self.step.sampling_state = state
        return [block.sampler for block in self.blocks]

    def kernels(self, state: Any) -> dict[str, np.ndarray]:
        """Return each block's encoded kernel, by the name of its statistic. The chain must be tuned."""
        pairs = zip(self.blocks, self.samplers(state), strict=True)
        return {block.header.name: sampler.whole_kernel() for block, sampler in pairs if sampler}

    def _economise(self, at: Position) -> None:
        """Before a chain's first draw, give each block its `Economy`, with its share of the tuning calls.

        If there are other steps, half of a leader's calls are left for their moves.
        """
        if not (whole := self._economy):
            return
        for i, block in enumerate(self.blocks):
            economy = (
                Economy(batch=whole.batch, chains=whole.chains, calls=whole.calls) if at.saved else Economy()
            )
            if (lead := at.lead) and block in self._costly:
                share = 1 / len(self._costly) / (1 if self.is_one_block or block.plan.subjects else 2)
                economy = replace(
                    whole, starts=[block.layout.batch_at(point)[0] for point in lead.starts],
                    calls=share * lead.calls, earlier_calls=[share * calls for calls in lead.earlier_calls],
                    may_emulate=lead.may_emulate,
                )  # fmt: skip
            block.economise(replace(economy, checkpoint=at.checkpoints[i]) if at.checkpoints else economy)

    def _spent(self) -> int:
        """Return the running count of calls that tuning's budget is measured by.

        With a cache it includes the replayed calls, or a replay would tune for longer than the first run did.
        """
        if not any(block.density.gate.ledger.is_cached for block in self.blocks):
            return calling.calls_made()
        return sum(block.sampler.account.asked for block in self.blocks if block.sampler)

    def _has_tuned(self, left: float, last: float) -> bool:
        """Whether to skip the rest of tuning, because it has settled or cannot afford another draw.

        `left` is the calls left in its budget, and `last` those that the last draw took. A lone block's mode
        search and emulator training plan their own calls, and are never cut short here.
        """
        sampler = self.blocks[0].sampler if self.is_one_block and self.blocks else None
        if sampler and sampler.tuner:
            if sampler.is_emulating or sampler.phase == Phase.SEARCH:
                return False
            if sampler.tuner.is_settled:
                return True
            last = sampler.share.iterations * sampler.chain.calls_each if self._costly else last
        for each in filter(None, (block.sampler for block in self.blocks)):
            each.lacks_calls = left < last
        return left < last

    def _train_again(self, lesson: Lesson) -> None:
        (block,), values = self.blocks, lesson.values
        assert block.sampler
        points = [dict(zip(values, draw, strict=True)) for draw in zip(*values.values(), strict=True)]
        x = np.array([block.layout.batch_at(point)[0] for point in points])
        block.sampler.train_again(x, lesson.lp, lesson.calls, lesson.discarded)

    def _phase(self) -> Phase:
        return min(
            (b.sampler.phase if b.sampler else Phase.SEARCH for b in self._costly), default=Phase.TUNING
        )

    def _stretch(self, point: Point, draws: int, work: float) -> Stretch | None:
        """Make up to `draws` kept draws in the Gibbs scan's compiled loop, with about `work` evaluations.

        Return None if that loop cannot be used, as in tuning or beside steps that are not part of the scan.
        """
        if self.has_foreign_steps or not (scan := self._own[0]._scan) or scan.blocks != self.blocks:
            return None
        if self.blocks[0].tune or not all(block.sampler for block in self.blocks):
            return None
        iterations = sum(block.sampler.share.iterations for block in self.blocks if block.sampler)
        if stretch := scan.stretch(point, int(min(draws, work / iterations + 1))):
            for step, statistics in zip(self._own, stretch.statistics, strict=True):
                assert step._sampler
                step._sampler.hand_over(statistics, len(statistics["lp"]), is_last=True)
                step._names.for_pymc(statistics)
        return stretch

    def advance(
        self, at: Position, until: int, tune: int, should_stop: Callable[[int, Phase], bool],
        length: int | None = None,
    ) -> Segment:  # fmt: skip
        """Make a segment of `length` draws, or by default as many as are worth sending back from a worker.

        The chain never goes beyond `until` draws, tuning included. `should_stop` is passed the segment's
        calls so far and their phase, and may cut the segment short.
        """

        def check() -> None:
            if should_stop(calling.calls_made() - calls, self._phase()):
                raise _Stopped

        # A leader's first segments are short, so that the bar shows its first calls.
        least_work = min(_LEAST_WORK, 1 + at.work) if at.lead else self._least_work
        most_work = np.inf if length else max(least_work, _GROWTH * at.work)
        length = min(until - at.draws, length or _MOST_DRAWS)
        trace, point, work = self.new_trace(length), at.point, 0
        warnings, end, calls = [], None, calling.calls_made()
        stop: BaseException | None = None
        spent, skipped, left = at.spent, 0, None
        self.step.sampling_state = at.state
        if not at.draws:
            self._economise(at)
        try:
            with calling.checking(check):
                for i, own in enumerate(self._own):
                    own._go_on(point, at.saved[i] if at.saved else None)
                if at.lesson:
                    self._train_again(at.lesson)
                while len(trace) < length and work < most_work:
                    check()
                    if at.draws + len(trace) == tune:
                        self.step.stop_tuning()
                    if stretch := self._stretch(point, length - len(trace), most_work - work):
                        point, work = (
                            stretch.end,
                            work + sum(each["n_evals"].sum() for each in stretch.statistics),
                        )
                        warnings += _record(trace, stretch)
                        continue
                    before = self._spent()
                    point, statistics = self.step.step(point)
                    warnings += [found for each in statistics if (found := each.get("warning"))]
                    with calling.checking(lambda: None):  # never stop halfway through recording a draw
                        trace.record(point, statistics, in_warmup=at.draws + len(trace) < tune)
                    work += sum(each.get("n_evals", 1) for each in statistics)
                    spent += (last := self._spent() - before)
                    if (
                        at.lead
                        and at.draws + len(trace) < tune
                        and self._has_tuned(at.lead.calls - spent, last)
                    ):
                        skipped = tune - at.draws - len(trace)
                        break
                for block in self._costly if at.lead and at.draws + len(trace) + skipped == tune else ():
                    block.freeze()  # here, so that all followers get the same frozen kernel
            reviews = [block.review() for block in self.blocks] if at.draws + len(trace) == until else []
            end = Position(
                point,
                self.step.sampling_state,
                at.draws + len(trace) + skipped,
                at.work + work,
                lead=at.lead,
                spent=spent,
            )
        except (_Stopped, KeyboardInterrupt, calling.OutOfCalls) as error:
            stop, skipped = error, 0
            for block in self.blocks:
                if block.sampler:
                    block.sampler.account.count(block.density, block.sampler.phase)
            reviews = [block.review() for block in self.blocks] if len(trace) else []
            left = self.step.sampling_state
        warnings += [as_warning(message) for message, _ in reviews if message]
        rows = np.minimum(np.arange(len(trace) + skipped), len(trace) - 1)
        values, *by_step = (
            {name: column[rows] for name, column in columns.items()}
            for columns in (trace.samples, *statistics_of(trace))
        )
        for statistics in (each for each in by_step if "n_evals" in each):
            statistics["n_evals"][len(trace) :] = 0
        samplers = [block.sampler for block in self._costly if block.sampler]
        return Segment(
            values,
            by_step,
            [warning for warning in warnings if warning.level != "debug"],
            end,
            is_interrupted=isinstance(stop, KeyboardInterrupt),
            calls=calling.calls_made() - calls,
            best=self.blocks[0].best(point) if self.blocks else (-np.inf, point),
            is_in_doubt=any(is_in_doubt for _, is_in_doubt in reviews),
            is_emulating=any(each.is_emulating for each in samplers),
            is_spent=isinstance(stop, calling.OutOfCalls),
            phase=self._phase(),
            draws_at_once=max((each.draws_at_once for each in samplers), default=1),
            approximation=samplers[0].approximation() if samplers else None,
            lingers=any(each.lingers for each in samplers),
            noise=max(
                (each.report.noise or float(each.report.is_estimate) for each in samplers if each.report),
                default=0.0,
            ),
            iterations=sum(
                each.share.iterations * each.chain.calls_each for each in samplers if each.tuner or each.tuned
            ),
            skipped=skipped,
            left=left,
        )


def _record(trace: NDArray, stretch: Stretch) -> list[SamplerWarning]:
    """Append a stretch's draws and statistics to the trace, and return its warnings."""
    first = len(trace)
    for values in zip(*stretch.points.values(), strict=True):
        point = {**stretch.end, **dict(zip(stretch.points, map(np.asarray, values), strict=True))}
        trace.record(point, (), in_warmup=False)
    for columns, statistics in zip(statistics_of(trace), stretch.statistics, strict=True):
        for name, column in statistics.items():
            columns[name][len(trace) - 1 if name == "warning" else first : len(trace)] = column
    return [found for each in stretch.statistics if (found := each["warning"])]


def _flat(steps: Any) -> list[BlockedStep]:
    if isinstance(steps, list | tuple):
        return [each for part in steps for each in _flat(part)]
    if not isinstance(steps, BlockedStep | CompoundStep):
        raise TypeError(f"`make_step` must return a step or a list of steps, not {steps!r}.")
    return list(flatten_steps(steps))
