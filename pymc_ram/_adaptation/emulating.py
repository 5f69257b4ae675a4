"""Tuning on an emulator of the black boxes.

    dependency probe -> multi-start optimisation -> training -> a kernel that proposes on the emulator

If the emulator does not pay, an ordinary tuner starts afresh on the true density.
"""

import math
from dataclasses import replace

from .._kernels.metropolis import Metropolis
from .._kernels.target import SurrogateFailure
from .._surrogate import emulator, memory
from .._surrogate.oracle import Oracle, Unsuited
from .._surrogate.training import TOO_SHORT, Training
from . import emulated_kernel, starts
from .budget import Budget
from .chain import TuningChain
from .fast_start.phase import adopt_covariance
from .first_fit import FirstFit, Summary
from .mode_by_mode import ModeByMode
from .modes.climb import Mode
from .modes.ends import COMPARABLE, THOROUGH
from .options import EmulationOptions, TuningOptions
from .report import Phase, Report, Tuned
from .searching import SearchingTuner
from .surrogate_chain import SurrogateChain
from .training_schedules import Alone, Approximating, BesideOthers, Schedule
from .tuner import MetropolisTuner, Tuner

_WAIT = 20  # draws of ordinary tuning beside other blocks, so that those have left their starting points
_APPROXIMATE_ERROR = 0.03  # nats at which an approximate posterior is as good as its draws can show

_Training = Schedule | ModeByMode


class EmulatingTuner:
    def __init__(
        self,
        tuning: TuningChain,
        options: TuningOptions,
        first: Metropolis,
        emulation: EmulationOptions,
        oracle: Oracle,
    ) -> None:
        self.tuning, self._options, self._first, self._emulation = tuning, options, first, emulation
        self._oracle, self._is_alone, self._economy = oracle, not options.is_conditional, emulation.economy
        self._ordinary: Tuner = MetropolisTuner(tuning, options, first)
        self._stage: FirstFit | _Training | None = None
        self._searched: tuple[FirstFit, Mode] | None = None  # and where the first emulator is trained
        self._paused: FirstFit | None = None  # its search gets the calls that an approximate run leaves
        self._report, self._rounds = Report(0, tuning.state.members), 0
        self._has_given_up = not emulation.economy.may_emulate

    @property
    def metropolis(self) -> Metropolis:
        return (self._stage.chain if isinstance(self._stage, _Training) else self._ordinary).metropolis

    @property
    def phase(self) -> Phase:
        if isinstance(self._stage, _Training):
            return Phase.SEARCH if self._paused and self._stage.phase == Phase.TUNING else self._stage.phase
        if self._stage:
            return Phase.TRAINING if self._stage.search.is_done else Phase.SEARCH
        return Phase.SEARCH if self._is_due else Phase.TUNING

    @property
    def is_emulating(self) -> bool:
        return not self._has_given_up

    @property
    def news(self) -> Report:
        return self._report

    @property
    def _is_due(self) -> bool:
        return not self._has_given_up and self.tuning.draws == (0 if self._is_alone else _WAIT)

    def compile(self) -> None:
        self._ordinary.compile()
        emulator.compile_early()

    def move(self, iterations: int) -> None:
        """Each draw makes one more round of calls than the last, so that a short tuning gets far too."""
        if not (self._stage or self._is_due):
            self._ordinary.move(iterations)
            return
        self._rounds += 1
        try:
            if not self._oracle.is_repeatable:
                raise Unsuited("a black box gave two results for the same inputs")
            self.tuning.chain.catch_up()
            if self._paused and self.phase == Phase.SEARCH:
                self._search_on(self._paused)
            elif isinstance(self._stage, ModeByMode) and self._stage.is_training:
                self._train(self._stage)
            elif isinstance(self._stage, _Training):
                self._stage.advance(self._rounds)
                self._check_place(self._stage.chain)
            elif self._stage and self._stage.search.is_done:
                self._stage = self._schedule(self._stage)
                self._rounds *= self._oracle.batch > 1  # a round of single calls takes longer here
            else:
                self._stage = self._stage or self._begin()
                self._search(self._stage)
        except (Unsuited, SurrogateFailure) as error:
            self._give_up(error)

    def _train(self, stage: ModeByMode) -> None:
        """It begins again if its calls have come upon a far better mode, which the search had missed."""
        assert self._searched
        for _ in range(self._rounds):
            stage.advance(1)
            if stage.has_met_a_better_mode():
                self._stage = self._schedule(self._searched[0])
            if not (stage is self._stage and stage.is_training):
                return

    def _check_place(self, chain: SurrogateChain) -> None:
        """Training has ended, so nothing else holds that chain to the truth. Each wait is twice the last."""
        is_due = self.phase == Phase.TUNING and self.tuning.draws.bit_count() == 1
        if is_due and self._is_alone and self._economy.is_exact and self._left() >= 1:
            chain.check_place(self._oracle.log_densities)

    def learn(self) -> None:
        if self._stage:
            self.tuning.count_draw()
        else:
            self._ordinary.learn()

    @property
    def _budget(self) -> Budget:
        return Budget.of(self._economy.calls, self._oracle.calls_each)

    def _left(self) -> float:
        return self._budget.whole - self._oracle.evaluated

    def _begin(self) -> FirstFit:
        x, earlier, budget = self.tuning.state.x[0], self._emulation.earlier, self._budget
        pause = math.inf if self._economy.is_exact else budget.pause
        effort = THOROUGH._replace(calls=budget.search, pause=pause)
        stage = FirstFit(self._oracle, x, self._economy.starts, effort, earlier)
        self._report.earlier_failure = stage.useless
        return stage

    def _search(self, stage: FirstFit) -> None:
        """Beside other blocks one draw makes all climbs, so that their heights compare."""
        stage.advance_by(self._rounds if self._is_alone else math.inf)
        if not self._is_alone:
            self._stage = self._schedule(stage)

    def _search_on(self, stage: FirstFit) -> None:
        """At a better mode, training begins again if as many calls are left as it has taken."""
        assert self._searched
        search, mode = stage.search, self._searched[1]
        search.go_on(self._left())
        self._search(stage)
        is_better = search.ends.best.log_mass > mode.log_mass + COMPARABLE
        if is_better and self._left() > self._oracle.evaluated - search.calls:
            self._stage = self._schedule(stage)
        elif search.is_done:
            self._paused = None

    def _schedule(self, stage: FirstFit) -> _Training:
        self._searched = stage, (best := stage.search.ends.best)
        self.tuning.go_to(best.call, is_known=self._is_alone)  # where the chain stays, should this fail
        first = self._train_at(best)
        if not self._economy.is_exact:
            self._paused = stage
        elif self._emulation.surrogate.has_modes:
            return ModeByMode(self._oracle, stage, first, best, self._train_at, self._left)
        return first

    def _train_at(self, mode: Mode) -> Schedule:
        assert self._searched
        tuning, oracle, stage = self.tuning, self._oracle, self._searched[0]
        nodes, root = stage.nodes(mode, self._is_alone)
        tuning.change(domain=tuning.kernel.domain.about(mode.call.x[None]))
        if self._is_alone:
            tuning.go_to(mode.call, is_known=True)
        adopt_covariance(tuning, root)
        earlier = self._emulation.earlier.memory if self._emulation.earlier and stage.recalled else None
        first = replace(self._first, walk=self._first.walk.with_factor(tuning.S), domain=tuning.kernel.domain)
        if self._economy.is_exact:
            enough = earlier.error if earlier and mode is self._searched[1] else 0.0
            training = Training(oracle, nodes, self._left(), enough)
            chain = SurrogateChain(tuning, self._emulation.surrogate, first, training.surrogate)
            return (Alone if self._is_alone else BesideOthers)(tuning, oracle, training, chain)
        reserve = self._budget.validation
        training = Training(oracle, nodes, self._left() - reserve, only=_APPROXIMATE_ERROR)
        chain = SurrogateChain(tuning, self._emulation.surrogate, first, training.surrogate)
        return Approximating(tuning, oracle, training, chain, reserve)

    def _give_up(self, error: Unsuited | SurrogateFailure) -> None:
        if not self._economy.is_exact:
            raise ValueError(
                f"{self._emulation.title}: `exact=False` needs an emulator, but {error}."
            ) from None
        if isinstance(error, Unsuited):
            self._emulation.refuse(error)
        else:
            self._report.emulator_failure = str(error)
        self._oracle.end()
        self._has_given_up = True
        if self._stage:
            self._stage = self.tuning.chain.surrogate = None
            self._ordinary = self._without_emulator()

    def _without_emulator(self) -> Tuner:
        given = self.tuning, self._options, self._first
        if self._searched and self._options.has_modes and self._summary().others:
            return SearchingTuner(*given, self._oracle, self._searched[0].search.ends.distinct)
        return MetropolisTuner(*given)

    def freeze(self) -> Tuned:
        try:
            tuned = self._freeze_emulator() if self._stage else self._ordinary.freeze()
        except SurrogateFailure as error:
            self._give_up(error)
            tuned = self._ordinary.freeze()
        (report := tuned.report).emulator_failure = self._report.emulator_failure
        if self._searched:
            summary = self._summary()
            report.has_short_search = summary.is_in_doubt
            report.modes = summary.others if len(report.mode_weights) == 1 else []
        return tuned

    def _summary(self) -> Summary:
        assert self._searched
        return self._searched[0].summary(self._searched[1], self._is_alone)

    def _freeze_emulator(self) -> Tuned:
        if self._paused or not isinstance(stage := self._stage, _Training):
            raise SurrogateFailure(TOO_SHORT)
        stage.finish()
        kernel, rule_state, report = stage.chain.freeze()
        trainings, summary, report.since = stage.trainings, self._summary(), self.tuning.recent[0]
        stage.tell(report)
        if self._is_alone and self._economy.is_shared:
            report.starts = starts.apart([each.nodes for each in trainings], stage.chain, summary.ends)
        if not len(self._oracle.others()):
            report.memory = memory.remember(
                self._oracle, trainings[0].nodes.fit, summary.searched, trainings[0].error
            )
        kept = emulated_kernel.choose(
            kernel.metropolis, stage.surrogate, trainings, self._emulation, self._is_alone
        )
        return Tuned(kept, rule_state, report)
