"""The ordinary tuner, and the order in which its parts learn."""

import copy
from dataclasses import replace
from typing import Protocol

from .._kernels.metropolis import Metropolis
from . import noise, thinning
from .always import Adapting
from .chain import Addition, TuningChain, stages_with
from .factor import FactorAdaptation
from .fast_start.axes import AxisSteps
from .fast_start.phase import adopt_covariance
from .fast_start.schedule import FastStart
from .modes.by_group import GroupModes
from .modes.climb import Mode
from .moments import Moments
from .options import TuningOptions
from .report import Phase, Report, Tuned
from .thinning import MeasuredThinning
from .tpcn import TPCNAdaptation
from .transport.adaptation import MapAdaptation
from .windows import Windows


class Tuner(Protocol):
    """It serves one chain, and is copied and pickled with it."""

    @property
    def tuning(self) -> TuningChain: ...

    @property
    def metropolis(self) -> Metropolis:
        """The working kernel, for the statistics."""

    @property
    def phase(self) -> Phase:
        """Of the next draw."""

    @property
    def is_emulating(self) -> bool:
        """Whether it has an emulator, or still hopes for one."""

    @property
    def news(self) -> Report | None:
        """What it knows before it has ended."""

    def compile(self) -> None:
        """So that forked workers need not."""

    def move(self, iterations: int) -> None:
        """Make a draw's iterations, or those of one turn."""

    def learn(self) -> None:
        """After each draw."""

    def freeze(self) -> Tuned:
        """Tuning has ended, however early."""


class MetropolisTuner:
    phase, is_emulating, news = Phase.TUNING, False, None

    def __init__(self, tuning: TuningChain, options: TuningOptions, first: Metropolis) -> None:
        """`first` is the kernel that the step began with."""
        self.tuning, self.options, tuning.iterations = tuning, options, options.iterations
        self.factor = FactorAdaptation(tuning, options, first.walk.S)
        self.group_modes = GroupModes(tuning, options) if options.darting else None
        self._begin_in_a_mode()

    def begin_at(self, mode: Mode) -> None:
        """Forget all that it has learned elsewhere."""
        tuning = self.tuning
        tuning.go_to(mode.call)
        tuning.forget_counts()
        factor = adopt_covariance(tuning, mode.gaussian.root)
        self.factor.fast_start = FastStart.afresh(tuning, self.options)
        self._begin_in_a_mode()
        if tpcn := tuning.kernel.tpcn:
            tpcn.centre[:], tpcn.columns[:] = tuning.state.x, factor.T

    def _begin_in_a_mode(self) -> None:
        tuning, options = self.tuning, self.options
        self.windows = Windows(tuning)
        self.tpcn = TPCNAdaptation(tuning, is_alone=not options.is_conditional) if options.tpcn else None
        self._map = (
            MapAdaptation(tuning, self.windows, self.tpcn) if self.tpcn and options.transport else None
        )
        self._thinning = MeasuredThinning(options.iterations, self.tpcn)
        tuning.iterations = options.iterations

    @property
    def metropolis(self) -> Metropolis:
        return self.tuning.kernel

    def compile(self) -> None:
        tuning = self.tuning
        additions: list[Addition] = [tuning.rule_state, *tuning.additions]
        if self.factor.fast_start:
            additions += tuning.restraint, AxisSteps(tuning), Moments(tuning.state.x)
        stages_with(additions, tuning.chain, tuning.kernel)
        if self.group_modes:
            self.group_modes.compile()

    def move(self, iterations: int) -> None:
        if self.options.scales_target:
            target = self.options.start_rule.target_accept
            iterations = noise.scale_target(self.tuning.chain, self.tuning.rule_state, target, iterations)
        self.factor.move(iterations)

    def learn(self) -> None:
        self.tuning.count_draw()
        self.factor.learn()
        if self.windows.count_draw():
            self._refit()
        if self.group_modes:
            self.group_modes.learn()

    @property
    def _map_may_pay(self) -> bool:
        return True

    def _refit(self) -> None:
        tuning, fast_start = self.tuning, self.factor.fast_start
        if self.tpcn:  # a map leads into necks, where the log density rises as if the chain still climbed
            self.tpcn.refit(
                fast_start.stationary >= 1 if fast_start and not tuning.kernel.transport else True
            )
        if self._map:
            self._map.refit(self._map_may_pay)
        if self.options.thinning == "measured":
            tuning.iterations = self._thinning.after_window(self.windows.path, bool(tuning.kernel.transport))
        elif self.options.thinning == "block" and self.tpcn:
            tuning.iterations = thinning.for_block(self.options.iterations, self.tpcn)

    def freeze(self) -> Tuned:
        tuning, options = self.tuning, self.options
        report = Report(tuning.draws, tuning.recent[0])
        self.factor.finish(report)
        self._finish(report)
        kernel = replace(copy.deepcopy(tuning.kernel), iterations=tuning.iterations, turns=tuning.turns)
        if options.adapt == "always":
            return Tuned(Adapting(kernel, tuning.rule_state, options), tuning.rule_state, report)
        return Tuned(kernel, tuning.rule_state, report)

    def _finish(self, report: Report) -> None:
        tuning, options = self.tuning, self.options
        self.windows.end()
        if self.tpcn:
            self.tpcn.finish()
        if self.group_modes:
            self.group_modes.finish(report)
        if self._map:
            self._map.excuse(report)
        if options.thinning == "measured":
            has_map = bool(tuning.kernel.transport)
            tuning.iterations = self._thinning.at_end(self.windows.path, has_map, options.is_costly)
        elif options.thinning == "block" and self.tpcn:
            tuning.iterations = thinning.for_block(options.iterations, self.tpcn)
