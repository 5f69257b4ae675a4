"""Tuning on an emulator of the black boxes.

    dependency probe -> multi-start optimisation -> training -> a kernel that proposes on the emulator

If the emulator does not pay, an ordinary tuner starts afresh on the true density.
"""

import math
from dataclasses import replace

import numpy as np

from .._kernels.approximate import Approximate
from .._kernels.chain import Evaluation
from .._kernels.delayed import CYCLE, DelayedAcceptance
from .._kernels.metropolis import Metropolis
from .._kernels.multiproposal import MultiProposal
from .._kernels.state import HUGE
from .._kernels.target import SurrogateFailure
from .._surrogate import emulator, memory, validation
from .._surrogate.oracle import Oracle, Unsuited
from .._surrogate.training import TOO_SHORT, Training
from . import starts
from .chain import TuningChain
from .first_fit import FirstFit
from .modes.check import adopt_covariance
from .options import EmulationOptions, TuningOptions
from .report import Kernel, Phase, Report, Tuned
from .surrogate_chain import SurrogateChain
from .training_schedules import Alone, Approximating, BesideOthers, Schedule
from .tuner import MetropolisTuner

_WAIT = 20  # draws of ordinary tuning beside other blocks, so that those have left their starting points
# A kept move has so many times the iterations that it needs: at least, at most, and where calls count most.
LONGER_MOVES, _LONGER, _LONGEST_MOVES = 2, 3, 8
_OPERATIONS, _FOR_AN_OUTPUT = 1e7, 30  # of arithmetic: in such a move, and in the likelihood of one output
_RARE_STEPS = 17  # the cycle of delayed acceptance, where calls count most and training has found no fault
_STAY = 0.15  # the chance that a kept draw has no accepted move, if their number is the user's
_SHORTEST_RUN = 32  # of a multiple-proposal kernel, whose efficiency grows with it

# Of a budget of calls:
_SEARCH, _VALIDATION = 0.45, 0.16
_MOST_VALIDATION, _SUNDRY = 200, 14  # the second are for the starting point and the repeats
_APPROXIMATE_ERROR = 0.03  # nats at which an approximate posterior is as good as its draws can show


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
        self._ordinary = MetropolisTuner(tuning, options, first)  # with no oracle: the search is made here
        self._stage: FirstFit | Schedule | None = None
        self._report, self._rounds = Report(0, tuning.state.members), 0
        self._has_given_up = not emulation.economy.may_emulate

    @property
    def metropolis(self) -> Metropolis:
        return (self._stage.chain.tuner if isinstance(self._stage, Schedule) else self._ordinary).metropolis

    @property
    def phase(self) -> Phase:
        """Of the next draw."""
        if isinstance(self._stage, Schedule):
            return self._stage.phase
        if self._stage:
            return Phase.TRAINING if self._stage.search.is_done else Phase.SEARCH
        return Phase.SEARCH if self._is_due else Phase.TUNING

    @property
    def is_emulating(self) -> bool:
        return not self._has_given_up

    @property
    def news(self) -> Report:
        """What it knows before it has ended."""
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
            if isinstance(self._stage, Schedule):
                self._stage.advance(self._rounds)
            elif self._stage and self._stage.search.is_done:
                self._stage = self._schedule(self._stage)
                self._rounds *= self._oracle.batch > 1  # a round of single calls takes longer here
            else:
                self._stage = self._stage or self._begin()
                self._search(self._stage)
        except (Unsuited, SurrogateFailure) as error:
            self._give_up(error)

    def learn(self) -> None:
        if self._stage:
            self.tuning.count_draw()
        else:
            self._ordinary.learn()

    @property
    def _budget(self) -> float:
        """In evaluations."""
        return self._economy.calls / self._oracle.calls_each - _SUNDRY

    def _begin(self) -> FirstFit:
        x, earlier = self.tuning.state.x[0], self._emulation.earlier
        stage = FirstFit(self._oracle, x, self._economy.starts, _SEARCH * self._budget, earlier)
        self._report.earlier_failure = stage.useless
        return stage

    def _search(self, stage: FirstFit) -> None:
        """Beside other blocks one draw makes all climbs, so that their heights compare."""
        last = stage.search.calls + self._rounds * max(self._oracle.batch, stage.search.step)
        while not stage.search.is_done and (stage.search.calls < last or not self._is_alone):
            stage.advance()
        if not self._is_alone:
            self._stage = self._schedule(stage)

    def _schedule(self, stage: FirstFit) -> Schedule:
        tuning, oracle, search = self.tuning, self._oracle, stage.search
        ends, best = search.ends, search.ends.best
        self._report.modes = ends.other_modes(best, are_comparable=self._is_alone)
        self._report.has_short_search, self._searched = search.is_in_doubt, stage.searched
        self._ends, self._peaks = (
            ends.others_of(search.numbers[: len(self._economy.starts)]),
            ends.other_peaks(),
        )
        if self._is_alone and abs(best.call.lp) < HUGE:  # the chain keeps such terms apart
            tuning.chain.take(Evaluation(best.call.x, best.call.lp))
        else:
            tuning.state.x[0] = best.call.x
            tuning.chain.refresh()
        nodes, root = stage.nodes(self._is_alone)
        adopt_covariance(tuning, root)
        earlier = self._emulation.earlier.memory if self._emulation.earlier and stage.recalled else None
        left, self._earlier_calls = self._budget - oracle.evaluated, earlier.calls if earlier else 0
        first = replace(self._first, walk=self._first.walk.with_factor(tuning.S))
        if self._economy.is_exact:
            training = Training(oracle, nodes, left, enough=earlier.error if earlier else 0.0)
            chain = SurrogateChain(tuning, self._emulation.surrogate, first, training.surrogate)
            return (Alone if self._is_alone else BesideOthers)(tuning, oracle, training, chain)
        reserve = int(min(max(_VALIDATION * self._budget, validation.FEWEST + 2), _MOST_VALIDATION))
        training = Training(oracle, nodes, left - reserve, only=_APPROXIMATE_ERROR)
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
            self._ordinary = MetropolisTuner(self.tuning, self._options, self._first)

    def freeze(self) -> Tuned:
        try:
            tuned = self._freeze_emulator() if self._stage else self._ordinary.freeze()
        except SurrogateFailure as error:
            self._give_up(error)
            tuned = self._ordinary.freeze()
        tuned.report.modes += self._report.modes
        tuned.report.emulator_failure = self._report.emulator_failure
        tuned.report.has_short_search = self._report.has_short_search
        return tuned

    def _freeze_emulator(self) -> Tuned:
        if not isinstance(schedule := self._stage, Schedule):
            raise SurrogateFailure(TOO_SHORT)
        schedule.finish()
        kernel, rule_state, report = schedule.chain.freeze()
        training, fit = schedule.training, schedule.training.nodes.fit
        report.since, report.validation = self.tuning.recent[0], schedule.validation
        if self._is_alone and self._economy.is_shared:
            report.starts = starts.apart(training.nodes, schedule.chain, self._ends)
        if not len(self._oracle.others()):
            calls = self._earlier_calls + self._oracle.evaluated
            report.memory = memory.remember(
                self._oracle, fit, self._peaks, self._searched, training.error, calls
            )
        inner = replace(kernel.metropolis, iterations=self._iterations(kernel.iterations, fit.emulator))
        return Tuned(self._kernel(inner, training), rule_state, report)

    def _iterations(self, needed: int, fitted: emulator.Emulator) -> int:
        """Of a kept move. They are cheap, but the emulator's own cost must stay small beside a call's."""
        affordable = _OPERATIONS / (
            fitted.weights.size + fitted.basis.size + _FOR_AN_OUTPUT * len(fitted.offset)
        )
        longer = np.clip(
            affordable / needed, LONGER_MOVES, _LONGEST_MOVES if self._economy.is_shared else _LONGER
        )
        return max(round(longer * needed), self._emulation.surrogate.iterations)

    def _kernel(self, inner: Metropolis, training: Training) -> Kernel:
        economy, evaluations = self._economy, self._emulation.evaluations
        if not economy.is_exact:
            return Approximate(inner, training.surrogate)
        if economy.batch > 1 and self._is_alone:
            size = economy.batch * math.ceil(_SHORTEST_RUN / economy.batch)
            return MultiProposal(inner, training.surrogate, size)
        moves = math.ceil(math.log(_STAY) / math.log(1 - np.clip(training.acceptance, 0.25, 0.99)))
        moves = max(moves, round(1 + min(training.error, 2.0) ** 2))  # a few large errors make long stays
        if economy.is_shared and self._is_alone:  # the run is as long as it needs to be
            cycle = _RARE_STEPS if training.is_sound else CYCLE
            return DelayedAcceptance(inner, training.surrogate, 1, evaluations, cycle)
        return DelayedAcceptance(inner, training.surrogate, moves, evaluations)
