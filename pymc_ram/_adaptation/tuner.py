"""The ordinary tuner, and the order in which its parts learn."""

import copy
from dataclasses import replace
from typing import Protocol

import numpy as np

from .._kernels.metropolis import Metropolis
from .._surrogate.oracle import Call
from . import noise, starts, thinning
from .always import Adapting
from .chain import Addition, TuningChain, stages_with
from .checkpoint import Checkpoint
from .factor import FactorAdaptation
from .fast_start.axes import AxisSteps
from .fast_start.phase import adopt_covariance
from .fast_start.schedule import FastStart
from .modes.by_group import GroupModes
from .moments import Moments
from .options import TuningOptions
from .report import Phase, Report, Tuned
from .thinning import MeasuredThinning
from .tpcn import TPCNAdaptation
from .transport.adaptation import MapAdaptation
from .walkers import Walkers
from .windows import Windows

_LEAST_DRAWS = 600  # nearly independent draws before tuning may end early. Fewer have seldom seen the tails
_GOOD_FIT = 0.7  # the acceptance rate of full-length t-pCN moves from which half as many draws will do
# The moves have stopped improving if a draw needs more than this share of the iterations that it needed two
# windows earlier.
_NO_BETTER = 0.75
_AMPLE = 6  # workers for each chain, up to which the usual target acceptance rates are best
_EASIEST = 0.3  # the least factor on the target acceptance rates, with more workers than `_AMPLE`


class Tuner(Protocol):
    """What a sampler needs of any tuner. A tuner serves one chain, and is copied and pickled with it."""

    @property
    def tuning(self) -> TuningChain: ...

    @property
    def metropolis(self) -> Metropolis:
        """The working kernel, for the statistics."""

    @property
    def phase(self) -> Phase:
        """What the next draw's calls are for."""

    @property
    def is_emulating(self) -> bool:
        """Whether the tuner has an emulator, or may still get one."""

    @property
    def news(self) -> Report | None:
        """What the tuner can report before tuning has ended."""

    @property
    def is_settled(self) -> bool:
        """Whether more tuning would cost a run more calls than it saves."""

    @property
    def may_rest(self) -> bool:
        """Whether tuning has settled on a fit so good that it need only look for a change now and then."""

    def compile(self) -> None:
        """Compile the stages now, so that forked workers need not."""

    def move(self, iterations: int) -> None:
        """Make a draw's iterations, or those of one turn."""

    def learn(self) -> None:
        """Update the working kernel after a draw."""

    def checkpoint(self) -> Checkpoint:
        """Return what has been learned so far. This may be called in the middle of an interrupted draw."""

    def freeze(self) -> Tuned:
        """End tuning, however early, and return the kernel for the kept draws."""


class MetropolisTuner:
    """The ordinary tuner, for one mode.

    It learns S, and as the options ask, the t-pCN proposal, a transport map, the groups' modes and the
    thinning.
    """

    phase, is_emulating, news = Phase.TUNING, False, None

    def __init__(self, tuning: TuningChain, options: TuningOptions, first: Metropolis) -> None:
        """`first` is the kernel that the step began with."""
        self.tuning, self.options, tuning.iterations = tuning, options, options.iterations
        self.factor = FactorAdaptation(tuning, options, first.walk.S)
        self.group_modes = GroupModes(tuning, options) if options.darting else None
        self._begin_in_a_mode()

    def begin_at(self, call: Call, root: np.ndarray) -> None:
        """Start afresh at the call's point, where the covariance is about root^T root."""
        tuning = self.tuning
        tuning.go_to(call)
        tuning.forget_counts()
        factor = adopt_covariance(tuning, root)
        self.factor.fast_start = FastStart.afresh(tuning, self.options)
        self._begin_in_a_mode()
        if tpcn := tuning.kernel.tpcn:
            tpcn.centre[:], tpcn.columns[:] = tuning.state.x, factor.T

    def _begin_in_a_mode(self) -> None:
        tuning, options = self.tuning, self.options
        batch, is_alone = options.economy.batch, not options.is_conditional
        tuning.chain.walkers = Walkers(batch, is_alone) if options.has_batches else None
        self.windows, self._reachable = Windows(tuning), list[float]()
        self._first_iteration = tuning.state.members["iterations"][0]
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
        """Make the iterations, after lowering the target acceptance rate for any noise or batches.

        In a batch, the proposals after an accepted one are wasted, so longer and rarer moves are best.
        """
        tuning, options = self.tuning, self.options
        if options.owns_target and tuning.rule.adapts and (options.is_noisy or options.has_batches):
            ease = min(max(_AMPLE / options.economy.share, _EASIEST), 1.0) if options.has_batches else 1.0
            if options.is_noisy:
                share, iterations = noise.reachable(tuning.chain, tuning.kernel, iterations)
                self._reachable.append(share)
                ease = min(ease, share)
            tuning.ease[0], target = ease, ease * options.start_rule.target_accept
            tuning.rule_state.rule = tuning.rule._replace(target_accept=target)
        self.factor.move(iterations)

    def learn(self) -> None:
        self.tuning.count_draw()
        self.factor.learn()
        if self.windows.count_draw():
            self._refit()
        if self.group_modes:
            self.group_modes.learn()

    @property
    def is_settled(self) -> bool:
        """Whether the moves have stopped improving, and tuning has made half the draws that the run needs."""
        return self._has_settled_for(max(self.options.economy.ess / 2, _LEAST_DRAWS))

    @property
    def may_rest(self) -> bool:
        return self._has_settled_for(_LEAST_DRAWS) and self._fits_well

    @property
    def _fits_well(self) -> bool:
        """A high acceptance rate is not enough, since a fit to the straight core of a bent ridge has one."""
        is_accepted = self.tpcn and self.tpcn.full_length_acceptance >= _GOOD_FIT
        return bool(is_accepted and (not self._map or self._map.is_gaussian))

    def _has_settled_for(self, draws: float) -> bool:
        """Whether the moves have stopped improving, after this many nearly independent draws."""
        needed, fast_start = self._thinning.history, self.factor.fast_start
        if len(needed) < 3 or not (fast_start and fast_start.stationary[0] > 1):
            return False
        iterations = self.tuning.state.members["iterations"][0] - self._first_iteration
        latest = max(needed[-2:])
        is_enough = iterations > latest * draws / (2 if self._fits_well else 1)
        return bool(is_enough and latest > _NO_BETTER * needed[-3])

    def checkpoint(self) -> Checkpoint:
        fast_start = self.factor.fast_start
        has_scales = self.options.is_warm or not fast_start or fast_start.progress.cycles > 0
        return Checkpoint(self.tuning.S) if has_scales else Checkpoint()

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
        if options.economy.is_shared and tuning.chain.trace and not options.is_conditional:
            report.starts = starts.along(self.windows.longer_path(), tuning.state.x[0], options.economy)
        if recent := self._reachable[len(self._reachable) // 2 :]:
            report.noise = noise.deviation(float(np.mean(recent)))
        self.factor.finish(report)
        self._finish(report)
        tuning.chain.walkers = None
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
