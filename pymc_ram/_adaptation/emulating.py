"""Tuning on an emulator of the black boxes.

    dependency probe -> multi-start optimisation -> training -> a delayed-acceptance kernel

If the emulator does not pay, an ordinary tuner starts afresh on the true density.
"""

import logging
from dataclasses import dataclass, replace

from .._algebra import algebra
from .._kernels.delayed import DelayedAcceptance
from .._kernels.metropolis import Metropolis
from .._kernels.target import SurrogateFailure
from .._surrogate import design, emulator
from .._surrogate.oracle import Oracle, Unsuited
from .._surrogate.training import TOO_SHORT, Training
from .chain import TuningChain
from .modes.check import adopt_covariance
from .modes.multistart import THOROUGH, MultiStart
from .options import TuningOptions
from .report import OtherMode, Tuned
from .surrogate_chain import SurrogateChain
from .tuner import MetropolisTuner

_WAIT = 20  # draws of ordinary tuning beside other blocks, so that those have left their starting points
LONGER_MOVES = 2  # a kept move has so many times the iterations that it needs, since they are cheap


@dataclass(frozen=True)
class EmulationOptions:
    surrogate: TuningOptions  # for the chain on the emulator
    evaluations: int | None  # the user's number for a draw
    is_required: bool
    title: str  # of the step

    def refuse(self, reason: Unsuited) -> None:
        if self.is_required:
            raise ValueError(f"{self.title}: `emulate` is True, but {reason}.") from None
        logging.getLogger("pymc.ram").info(f"{self.title} has no emulator: {reason}.")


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
        self._oracle, self._is_alone = oracle, not options.is_conditional
        self._ordinary = MetropolisTuner(tuning, options, first)  # with no oracle: the search is made here
        self._stage: MultiStart | SurrogateChain | None = None
        self._modes: list[OtherMode] = []
        self._failure: str | None = None

    @property
    def metropolis(self) -> Metropolis:
        return (self._stage.tuner if isinstance(self._stage, SurrogateChain) else self._ordinary).metropolis

    def compile(self) -> None:
        self._ordinary.compile()
        emulator.compile_early()

    def move(self, iterations: int) -> None:
        if self._stage is None and self.tuning.draws != (0 if self._is_alone else _WAIT):
            self._ordinary.move(iterations)
            return
        try:
            if not self._oracle.is_repeatable:
                raise Unsuited("a black box gave two results for the same inputs")
            if self._stage is None:
                self.tuning.chain.catch_up()
                self._stage = MultiStart(self._oracle, self.tuning.state.x[0], THOROUGH)
            if isinstance(self._stage, MultiStart):
                self._search(self._stage)
            else:
                self._stage.train()
        except (Unsuited, SurrogateFailure) as error:
            self._give_up(error)

    def learn(self) -> None:
        if self._stage:
            self.tuning.count_draw()
        else:
            self._ordinary.learn()

    def _search(self, search: MultiStart) -> None:
        """Each draw makes one more climb. Beside other blocks one makes all, so that heights compare."""
        tuning, climbs = self.tuning, 0
        while not (search.is_done or (self._is_alone and climbs > tuning.draws)):
            search.climb()
            climbs += 1
        if not search.is_done:
            return
        best, self._modes = search.best, search.other_modes(search.best, are_comparable=self._is_alone)
        tuning.state.x[0] = best.call.x
        tuning.chain.refresh()
        with algebra():
            root = design.feeding_first(best.gaussian.root, best.gaussian.scale, search.dependencies.inputs)
        calls = design.around(self._oracle, best.call, root, search.dependencies)
        adopt_covariance(tuning, root)
        training = Training(self._oracle, search.dependencies, calls, self._is_alone)
        first = replace(self._first, walk=self._first.walk.with_factor(tuning.S))
        self._stage = SurrogateChain(tuning, self._emulation.surrogate, first, self._oracle, training)

    def _give_up(self, error: Unsuited | SurrogateFailure) -> None:
        if isinstance(error, Unsuited):
            self._emulation.refuse(error)
        else:
            self._failure = str(error)
        self._oracle.end()
        if self._stage:
            self._stage = self.tuning.chain.surrogate = None
            self._ordinary = MetropolisTuner(self.tuning, self._options, self._first)

    def freeze(self) -> Tuned:
        try:
            tuned = self._freeze_emulator() if self._stage else self._ordinary.freeze()
        except SurrogateFailure as error:
            self._give_up(error)
            tuned = self._ordinary.freeze()
        tuned.report.modes += self._modes
        tuned.report.emulator_failure = self._failure
        return tuned

    def _freeze_emulator(self) -> Tuned:
        if not isinstance(self._stage, SurrogateChain):
            raise SurrogateFailure(TOO_SHORT)
        training = self._stage.training
        training.check_worth(is_final=True)
        kernel, rule_state, report = self._stage.freeze()
        inner = replace(kernel.metropolis, iterations=LONGER_MOVES * kernel.iterations)
        report.since = self.tuning.recent[0]
        delayed = DelayedAcceptance(inner, training.surrogate, training.moves, self._emulation.evaluations)
        return Tuned(delayed, rule_state, report)
