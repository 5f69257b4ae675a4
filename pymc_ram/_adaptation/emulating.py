"""Tuning on an emulator of the black boxes, which `annealing` trains.

If the emulator does not pay, an ordinary tuner starts afresh on the true density.
"""

import copy
from contextlib import suppress

import numpy as np

from .._kernels.metropolis import Metropolis
from .._kernels.target import SurrogateFailure
from .._surrogate import memory
from .._surrogate.memory import Searched
from .._surrogate.oracle import Oracle, Unsuited
from .._surrogate.training import TOO_SHORT
from .annealing import kept_kernel, starts
from .annealing.course import Course
from .annealing.surrogate_chain import DRAWS
from .chain import TuningChain
from .modes.peaks import COMPARABLE, Peaks, other_modes
from .options import EmulationOptions, TuningOptions
from .report import OtherMode, Phase, Report, Tuned
from .searching import SearchingTuner
from .tuner import MetropolisTuner, Tuner

_WAIT = 20  # draws of ordinary tuning beside other blocks, so that those have left their starting points
_HASTE = 50  # draws of the surrogate chain in each of the true chain's, until it is tuned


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
        self._course: Course | None = None
        self._report, self._rounds = Report(0, tuning.state.members), 0
        self._has_given_up = not emulation.economy.may_emulate

    @property
    def metropolis(self) -> Metropolis:
        return ((self._course and self._course.chain) or self._ordinary).metropolis

    @property
    def phase(self) -> Phase:
        return self._course.phase if self._course else Phase.SEARCH if self._is_due else Phase.TUNING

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

    def move(self, iterations: int) -> None:
        if not (self._course or self._is_due):
            self._ordinary.move(iterations)
            return
        try:
            if not self._oracle.is_repeatable:
                raise Unsuited("a black box gave two results for the same inputs")
            self.tuning.chain.catch_up()
            if not self._course:
                self._course = Course(self.tuning, self._first, self._emulation, self._oracle)
                self._report.earlier_failure = self._course.recall.useless
            (self._move_alone if self._is_alone else self._move_beside_others)(self._course)
        except (Unsuited, SurrogateFailure) as error:
            self._give_up(error)

    def _move_alone(self, course: Course) -> None:
        """Each draw makes one more round of calls than the last, so that a short tuning gets far too.

        The calls of one draw all have one purpose.
        """
        self._rounds, phase = self._rounds + 1, course.phase
        if course.is_done and course.current and course.chain and not course.current.has_force:
            course.chain.advance(_HASTE if course.chain.draws < DRAWS else 1)
            # Nothing else holds that chain to the truth now. Each wait is twice the last.
            if self.tuning.draws.bit_count() == 1 and self._economy.is_exact and course.left >= 1:
                course.chain.check_place(self._oracle.log_densities)
        for _ in range(self._rounds):
            if course.phase == phase != Phase.TUNING:
                course.advance()

    def _move_beside_others(self, course: Course) -> None:
        """One draw makes the whole search, so that the heights of its calls compare."""
        if course.has_begun_to_refine and course.current:
            course.current.draw_beside_others()
        while not course.has_begun_to_refine:
            course.advance()

    def train_again(self, points: np.ndarray, lp: np.ndarray, calls: float) -> None:
        """On a copy from before `freeze`, with kept draws that have lingered where the emulator is too low.

        If that fails, the emulator stays as it was.
        """
        if self._course and self._course.is_done:
            true, oracle = self.tuning, self._oracle
            course = copy.deepcopy(self._course, {id(each): each for each in (true, true.chain, oracle)})
            with suppress(SurrogateFailure):
                course.train_again(points, lp, calls / oracle.calls_each)
                self._course = course

    def learn(self) -> None:
        if self._course:
            self.tuning.count_draw()
        else:
            self._ordinary.learn()

    def _give_up(self, error: Unsuited | SurrogateFailure) -> None:
        if not self._economy.is_exact:
            raise ValueError(
                f"{self._emulation.title}: `exact=False` needs an emulator, but {error}."
            ) from None
        if isinstance(error, Unsuited):
            self._emulation.refuse(error)
        else:
            self._report.emulator_failure = str(error)
            self._report.is_likelihood = bool(self._course and self._course.is_likelihood)
        self._oracle.end()
        course, self._course, self._has_given_up = self._course, None, True
        if not course:
            return
        given, self.tuning.chain.surrogate = (self.tuning, self._options, self._first), None
        if (peaks := course.peaks) and peaks.ends:
            self._tell_of_search(course, peaks, self._report)
        if peaks and self._options.has_modes and self._report.modes:
            self._ordinary = SearchingTuner(*given, self._oracle, peaks.ends)
        else:
            self._ordinary = MetropolisTuner(*given)

    def _tell_of_search(self, course: Course, peaks: Peaks, report: Report) -> None:
        best = course.refined[0][0] if course.refined else peaks.best
        others: list[OtherMode] = other_modes(peaks.ends, best, are_comparable=self._is_alone)
        report.modes = others if len(report.mode_weights) == 1 else []
        report.has_short_search = course.is_search_short
        report.search_cells = course.search.unresolved

    def freeze(self) -> Tuned:
        try:
            if self._course:
                return self._freeze_emulator(self._course)
        except SurrogateFailure as error:
            self._give_up(error)
        report, own = (tuned := self._ordinary.freeze()).report, self._report
        report.emulator_failure, report.has_short_search = own.emulator_failure, own.has_short_search
        report.search_cells, report.is_likelihood = own.search_cells or report.search_cells, own.is_likelihood
        report.modes = report.modes or (own.modes if len(report.mode_weights) == 1 else [])
        return tuned

    def _freeze_emulator(self, course: Course) -> Tuned:
        if not (course.has_begun_to_refine and (peaks := course.peaks)):
            raise SurrogateFailure(TOO_SHORT)
        course.finish()
        (best, first), chain = course.refined[0], course.chain
        assert chain
        if first.has_force:
            inner = first.population.kernel(self._options.tpcn)
            rule_state, report = self.tuning.rule_state, Report(self.tuning.draws, self.tuning.recent[0])
        else:
            chain.advance((DRAWS - chain.draws) * self._is_alone)
            tuned, rule_state, report = chain.freeze()
            inner = kept_kernel.lengthened(tuned.metropolis, course.emulator, self._emulation)
        trainings, report.since = [rounds.training for _, rounds in course.refined], self.tuning.recent[0]
        self._tell_of_search(course, peaks, report)
        report.validation, report.modes_left_out = first.validation, course.modes_left_out
        report.has_open_search = course.has_open_search
        if self._is_alone and self._economy.is_shared:
            ends = [peaks.end_of(x) for x in self._economy.starts]
            apart = [e and e.log_mass > best.log_mass - COMPARABLE and not best.holds(e.call.x) for e in ends]
            others = [
                end.call if end and is_apart else None for end, is_apart in zip(ends, apart, strict=True)
            ]
            report.starts = starts.apart(trainings, chain, others)
            report.may_train_again = self._economy.is_exact
        if not len(self._oracle.others()):
            lower = sorted((end.call for end in peaks.ends if end is not best), key=lambda call: -call.lp)
            searched = Searched(
                [*(call.x for call in lower), *course.recall.low_peaks],
                course.recall.prior_draws()[: 0 if course.is_search_reduced else None],
                memory.distant(course.distant, best.call),
            )
            own = trainings[0]
            features = len(own.seated.inputs) + bool(self._oracle.noise_scale)
            report.memory = memory.remember(self._oracle, own.surrogate, features, searched, own.error)
        kernel = kept_kernel.choose(inner, course.emulator, trainings, self._emulation, self._is_alone)
        return Tuned(kernel, rule_state, report)
