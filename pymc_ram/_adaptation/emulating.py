"""Tuning a block that calls a solver. `annealing` searches the prior, and trains an emulator of the solver.

If no emulator is wanted or it does not pay, an ordinary tuner goes on from what the calls have shown.
"""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._kernels.metropolis import Metropolis
from .._kernels.target import UNDERVALUED, SurrogateFailure
from .._surrogate import memory
from .._surrogate.memory import Searched
from .._surrogate.oracle import Oracle, Unsuited
from .._surrogate.training import TOO_SHORT
from . import starts
from .annealing import kept_kernel
from .annealing.conditional import ConditionalCourse
from .annealing.course import Course
from .annealing.surrogate_chain import DRAWS
from .chain import TuningChain
from .checkpoint import Checkpoint
from .modes.check import MOST_MODES
from .modes.peaks import COMPARABLE
from .multimodal import MultimodalTuner
from .options import EmulationOptions, TuningOptions
from .report import Phase, Report, Tuned
from .searching import SearchingTuner
from .tuner import MetropolisTuner

_WAIT = 20  # draws of ordinary tuning before the search, so that any other blocks can leave their starts
_HASTE = 50  # draws of the chain on the emulator in each tuning draw, until that chain is tuned


class EmulatingTuner:
    """A tuner that runs a `Course` of search and training, and can hand over to an ordinary tuner."""

    def __init__(
        self,
        tuning: TuningChain,
        options: TuningOptions,
        first: Metropolis,
        emulation: EmulationOptions,
        oracle: Oracle,
    ) -> None:
        self.tuning, self._options, self._first, self._emulation = tuning, options, first, emulation
        self._oracle, self._is_alone, economy = oracle, not options.is_conditional, emulation.economy
        self._ordinary: MetropolisTuner | SearchingTuner | MultimodalTuner = MetropolisTuner(
            tuning, options, first
        )
        self._course: Course | None = None
        self._report, self._rounds = Report(0, tuning.state.members), 0
        self._limits = [*(economy.earlier_calls if self._is_alone else ()), economy.calls]
        may_emulate = economy.may_emulate and not economy.checkpoint.is_hopeless.any()
        self._change_economy(calls=self._limits.pop(0), may_emulate=may_emulate)
        self._handed: Checkpoint | None = None  # the course's last checkpoint, once it has handed over
        self._origin, self._apart = tuning.state.x[0].copy(), [False] * len(economy.starts)

    def _change_economy(self, **changes: Any) -> None:
        self._economy = replace(self._emulation.economy, **changes)
        self._emulation = replace(self._emulation, economy=self._economy)

    @property
    def metropolis(self) -> Metropolis:
        return ((self._course and self._course.chain) or self._ordinary).metropolis

    @property
    def phase(self) -> Phase:
        return self._course.phase if self._course else Phase.SEARCH if self._is_due else Phase.TUNING

    @property
    def is_emulating(self) -> bool:
        return self._economy.may_emulate and not self._handed

    @property
    def is_settled(self) -> bool:
        return bool(self._handed) and self._ordinary.is_settled

    @property
    def may_rest(self) -> bool:
        return bool(self._handed) and self._ordinary.may_rest

    @property
    def news(self) -> Report:
        return self._report

    @property
    def _is_due(self) -> bool:
        """Whether the course is to begin at this draw."""
        return not self._handed and self.tuning.draws == (0 if self._is_alone else _WAIT)

    def compile(self) -> None:
        self._ordinary.compile()

    def move(self, iterations: int) -> None:
        if not (self._course or self._is_due):
            if self._heed_noise():
                self._ordinary = MetropolisTuner(self.tuning, self._options, self._first)
            self._ordinary.move(iterations)
            return
        try:
            self.tuning.chain.catch_up()
            if not self._course:
                kind = Course if self._is_alone else ConditionalCourse
                self._begin(kind(self.tuning, self._first, self._emulation, self._oracle))
            course = self._course
            assert course
            if not (self._oracle.is_repeatable or course.is_noisy):
                raise Unsuited("a black box gave two results for the same inputs")
            if isinstance(course, ConditionalCourse):
                course.draw()
            else:
                self._move_alone(course)
            self._report.noise = course.noise
            while self._limits and (course.is_done or course.is_over) and course is self._course:
                self._lift_limit(course)
            if self._course and self._course.is_over:
                self._hand_over()
        except (Unsuited, SurrogateFailure) as error:
            if self._limits and self._course and isinstance(error, SurrogateFailure):
                self._lift_limit(self._course)
            else:
                self._give_up(error)

    def _begin(self, course: Course) -> None:
        self._course, report = course, self._report
        report.earlier_failure, report.is_estimate = course.recall.useless, course.is_noisy

    def _lift_limit(self, course: Course) -> None:
        """Go on to the next limit on calls, after replaying from the cache a run that had a lower one.

        A new course searches as widely as the next limit allows. If it finds nothing new and the old course
        is good enough, the old one goes on as it did in that run, so the cache holds its later calls too.
        """
        calls, chain, earlier = self._limits.pop(0), self.tuning.chain, self._economy
        if course.is_good_enough and course.is_thorough:
            return
        numbers, (oracle := copy.copy(self._oracle)).log = chain.rng.bit_generator.state, []
        oracle.end()
        self._change_economy(calls=calls, checkpoint=course.checkpoint())
        later = Course(self.tuning, self._first, self._emulation, oracle)
        if course.is_good_enough:
            with suppress(SurrogateFailure):
                while not later.has_climbed:
                    later.advance()
            if course.is_confirmed_by(later):
                chain.rng.bit_generator.state = numbers
                self._change_economy(calls=earlier.calls, checkpoint=earlier.checkpoint)
                return
        self._oracle = oracle
        self._begin(later)

    def _move_alone(self, course: Course) -> None:
        """Make one more round of calls than the last draw did, so that even a short tuning gets far.

        The draw stops at a change of phase, so that all of its calls have one purpose.
        """
        self._rounds, phase = self._rounds + 1, course.phase
        if course.is_done and course.current and course.chain and not course.current.has_force:
            course.chain.advance(_HASTE if course.chain.draws < DRAWS else 1)
            # Training has ended, so only this check compares the chain on the emulator with the solver.
            # It is made whenever the number of draws is a power of two.
            if self.tuning.draws.bit_count() == 1 and self._economy.is_exact and course.left >= 1:
                course.chain.check_place(self._oracle.log_densities)
        for _ in range(self._rounds):
            if course.phase == phase != Phase.TUNING and not course.is_over:
                course.advance()

    def train_again(self, points: np.ndarray, lp: np.ndarray, calls: float) -> None:
        """Train the emulator further, on kept draws that have lingered where it is too low.

        This is called on a copy of the tuner from before `freeze`. If it fails, the emulator stays as it was.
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

    def checkpoint(self) -> Checkpoint:
        if self._course:
            return self._course.checkpoint()
        return (self._handed or self._economy.checkpoint)._replace(factor=self._ordinary.checkpoint().factor)

    # Going on with no emulator

    def _give_up(self, error: Unsuited | SurrogateFailure) -> None:
        if not self._economy.is_exact:
            raise ValueError(
                f"{self._emulation.title}: `exact=False` needs an emulator, but {error}."
            ) from None
        if self._economy.may_emulate and isinstance(error, Unsuited):
            self._emulation.refuse(error)
        elif self._economy.may_emulate:
            self._report.emulator_failure = str(error)
            self._report.is_likelihood = bool(self._course and self._course.is_likelihood)
            self._report.lacks_calls = bool(self._course and self._course.is_short_of_calls)
        self._hand_over()

    def _heed_noise(self) -> bool:
        """Mark the options as noisy if the log density has proved random. Return whether that is new."""
        is_new = not self._options.is_noisy and (self._report.is_estimate or not self._oracle.is_repeatable)
        self._options = replace(self._options, is_noisy=self._options.is_noisy or is_new)
        return is_new

    def _hand_over(self) -> None:
        """End the course, and give an ordinary tuner the best point, its covariance, and any other modes."""
        course, tuning, report = self._course, self.tuning, self._report
        self._heed_noise()
        self._apart, self._handed = self._are_apart(course), Checkpoint()
        if course:
            is_hopeless = bool(report.emulator_failure) and not report.lacks_calls
            self._course, self._handed = (
                None,
                course.checkpoint()._replace(is_hopeless=np.array([is_hopeless])),
            )
            top, root = course.summit()
            if (peaks := course.peaks) and peaks.ends:
                self._tell_of_search(course, report)
            modes, report.is_unsearched = course.smoothed_modes(), course.is_noisy and not peaks
            report.lacks_calls |= report.is_unsearched and course.is_short_of_calls
        self._oracle.end()
        self._oracle.log, report.noise = [], None
        if not course:
            return
        tuning.chain.surrogate, given = None, (tuning, self._options, self._first)
        tuning.go_to(top)
        if len(modes) > 1 and self._options.has_modes:
            self._ordinary = MultimodalTuner(tuning.chain, self._options, self._first, modes[:MOST_MODES])
            report.modes, report.modes_left_out = [], len(modes[MOST_MODES:])
            return
        # Beside other blocks, the peaks were weighed before those had settled.
        has_rivals = peaks and (report.modes if self._is_alone else len(peaks.ends) > 1)
        if peaks and has_rivals and self._options.has_modes and not modes:
            self._ordinary = SearchingTuner(*given, self._oracle, peaks.ends)
        else:
            self._ordinary = MetropolisTuner(*given)
        if root is not None and not self._options.is_warm:
            self._ordinary.begin_at(top, root)

    def _are_apart(self, course: Course | None) -> list[bool]:
        """For each other chain, whether its own start may lead to another mode that matters."""
        peaks = course.peaks if course and course.peaks and course.peaks.ends else None
        found = []
        for x in self._economy.starts:
            if course and peaks and (end := peaks.end_of(x)):
                best = course.refined[0][0] if course.refined else peaks.best
                found.append(end.log_mass > best.log_mass - COMPARABLE and not best.holds(end.call.x))
            else:
                found.append(not (peaks or np.array_equal(x, self._origin)))
        return found

    # Freezing

    def _tell_of_search(self, course: Course, report: Report) -> None:
        report.modes = course.other_modes() if len(report.mode_weights) == 1 else []
        report.has_short_search = course.is_search_short
        report.search_cells = course.search.unresolved

    def freeze(self) -> Tuned:
        try:
            if self._course and not self._economy.may_emulate:
                self._hand_over()
            if self._course:
                return self._freeze_emulator(self._course)
        except SurrogateFailure as error:
            self._give_up(error)
        report, own = (tuned := self._ordinary.freeze()).report, self._report
        report.emulator_failure, report.has_short_search = own.emulator_failure, own.has_short_search
        report.search_cells, report.is_likelihood = own.search_cells, own.is_likelihood
        report.lacks_search |= not self._handed and self._options.fast_start
        report.is_estimate, report.lacks_calls = own.is_estimate, own.lacks_calls
        report.is_unsearched, report.modes_left_out = (
            own.is_unsearched,
            report.modes_left_out + own.modes_left_out,
        )
        for i in np.flatnonzero(self._apart) if report.starts and len(report.mode_weights) == 1 else ():
            report.starts[1 + i] = None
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
            chain.advance((DRAWS - chain.draws) * (self._is_alone or len(course.refined) > 1))
            tuned, rule_state, report = chain.freeze()
            inner = kept_kernel.lengthened(tuned.metropolis, course.emulator, self._emulation)
        trainings, report.since = [rounds.training for _, rounds in course.refined], self.tuning.recent[0]
        self._tell_of_search(course, report)
        report.validation, report.modes_left_out = first.validation, course.modes_left_out
        report.has_open_search = course.has_open_search
        report.is_estimate, report.noise = course.is_noisy, course.noise
        if self._is_alone and self._economy.is_shared:
            report.starts = starts.among(trainings, self._economy)
            # A chain whose start leads to another mode begins there, if the emulator reaches so far.
            for i in np.flatnonzero(self._are_apart(course)).tolist():
                end = peaks.end_of(self._economy.starts[i])
                assert end
                is_reached = abs(end.call.lp - chain.log_density(end.call.x)) < UNDERVALUED
                report.starts[1 + i] = end.call.x if is_reached else None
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
