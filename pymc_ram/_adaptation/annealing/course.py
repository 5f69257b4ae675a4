"""The order of training.

    search the prior -> cool to the posterior -> climb -> refine the emulator in each mode that matters

A true call always overrules the emulator. So the climbs begin at the calls that stand out, whether or not the
population has stayed with them, and any later call that is far above every known peak is climbed from too.
"""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..._algebra import algebra
from ..._internals.numba.jit import IS_INTERPRETED
from ..._kernels.metropolis import Metropolis
from ..._kernels.target import UNDERVALUED, SurrogateFailure
from ..._surrogate.accuracy import median, systematic
from ..._surrogate.design import Axes
from ..._surrogate.emulator import Emulator
from ..._surrogate.oracle import Call, Oracle, Unsuited
from ..._surrogate.protocol import Regressor
from ..._surrogate.seating import Seated, seat
from ..._surrogate.training import FEW_INPUTS, Aim, Training, regressors
from .. import noise
from ..chain import TuningChain
from ..checkpoint import CLIMBED, DRAWN, Checkpoint
from ..fast_start.phase import adopt_covariance
from ..modes.climb import Ground, Mode
from ..modes.distinct import Distinct
from ..modes.peaks import COMPARABLE, PeakSearch, other_modes
from ..modes.population import UNBOUNDED, next_power
from ..modes.search import Search, Survey
from ..modes.ways import Terrain
from ..options import EmulationOptions
from ..report import OtherMode, Phase
from . import first_calls
from .budget import Budget
from .emulated_population import EmulatedPopulation
from .recall import Recall
from .rounds import Rounds
from .smoothed import Smoothed
from .surrogate_chain import SurrogateChain

# Nats of emulator error at which an approximate posterior is as good as its draws can show.
_APPROXIMATE_ERROR = 0.03
_SUNDRY = 14  # evaluations set aside for the starting point and the checks of repeatability
_PARTICLES = 200  # the smallest size of the population
_PARTICLES_PER_DIMENSION = 3  # its size for each dimension, if that is more
# Bounds on the calls of cooling, for each input. With few inputs, cheap climbs can take over early.
_COOLING = 100, 600
_FEWEST_TO_COOL = 60  # cooling is skipped if the budget gives it fewer calls than this for each input
# The most modes that get an emulator. Each slows the emulated density and enlarges a saved run.
_MOST_MODES = 12
_NEGLIGIBLE = 6.0  # a mode with this many nats less mass than the heaviest is ignored
_NOISE = 4.0  # a ripple of the solver may peak above the emulator by this many times the emulator's error
_LEAST_CALLS = 30  # no further mode is begun with fewer calls left than this for each input
_ABOVE = 4.0  # nats above every known peak at which a call gets a climb. A ripple would give less
_MOST_SURPRISES = 2  # the most such climbs, since the density rises without end down a funnel
# The most calls for each dimension that climbs make if no emulator follows: a quarter of a usual tuning.
_MOST_CLIMBING = 1000
_NOISY = 1e-3  # the log density is random if two evaluations at the start differ by more nats than this
_SMOOTH = 0.02  # a standard deviation of the log density, in nats, that is too small to disturb a climb
_PAIRS = (10, 50)  # the fewest and the most pairs of calls that measure the noise
_PAIRS_SHARE = 0.03  # the number of those pairs as a share of the budget
_USUAL = 1.0  # a call is typical of the posterior if it lies within this many times d + 4 nats of the peak
_FOR_A_COVARIANCE = 10  # typical calls for each dimension that are needed to estimate a covariance
_GOOD = 0.7  # an acceptance rate above which more calls would hardly improve the emulator
_MOST_PLANTED = 16  # the most peaks at which a part of the population is put
_STRAYS = 100  # training again begins with calls at up to this many undervalued kept draws
_STRAYS_SHARE = 0.04  # or at up to this share of all calls so far, if that is more


class Course:
    """Takes one block through the stages of training, about one round of solver calls at a time.

    With no emulator to train, it is used only as far as the end of its climbs.
    """

    _comparable = COMPARABLE  # a mode within this many nats of the heaviest may not be left out in silence

    def __init__(
        self, true: TuningChain, first: Metropolis, options: EmulationOptions, oracle: Oracle
    ) -> None:
        """`true` is the chain on the true density, and `first` is the untuned kernel."""
        self._true, self._first, self._options, self._oracle = true, first, options, oracle
        self._is_alone, economy = not options.surrogate.is_conditional, options.economy
        lp, self._spent = true.state.lp, oracle.evaluated  # `_spent` counts evaluations before this course
        self._survey = Survey.at(oracle, true.state.x[0])
        self._inputs, self.is_likelihood = self._survey.dependencies
        is_changed = self._is_alone and self.is_likelihood and abs(lp - self._survey.start.lp) > _NOISY
        self.is_noisy = oracle.is_noisy or is_changed
        if self.is_noisy and not economy.is_exact:
            raise Unsuited("the log density is random, and only true calls can correct for that")
        oracle.noise = float(self.is_noisy)  # a placeholder until the noise has been measured
        self.noise: float | None = None
        self._budget = Budget(economy.calls / oracle.calls_each - _SUNDRY, self.is_noisy)
        self._checkpoint = checkpoint = economy.checkpoint
        self.recall = Recall(oracle, self._survey, options.earlier, checkpoint)
        is_searched = self.recall.stands or bool(self.recall.kinds and checkpoint.cells.size)
        self.search = Search(oracle, self._survey, 0 if is_searched else self._budget.search)
        self.search.draws += self.recall.draws
        self.search.cells = float(checkpoint.cells.max(initial=1.0))
        # Whether an earlier course has searched the prior in full, and whether a later one has done so and
        # confirmed this one's peaks.
        self._is_searched, self._is_confirmed = is_searched, False
        self.peaks: PeakSearch | None = None
        self.current: Rounds | None = None  # the rounds that are under way, or else the latest
        self.refined: list[tuple[Mode, Rounds]] = []
        self._cooled: Rounds | None = None
        self._calls: list[Call] = []  # from the search and cooling, with the likelihood at full power
        self._distinct: Distinct | None = None
        self._mode: Mode | None = None  # the mode that the current rounds refine
        self._place: Mode | None = None  # the mode to which the true chain was last moved
        self._highest, self._surprises, self.is_done = -np.inf, 0, False
        self._holds_all_modes = False  # one population and one emulator cover all modes
        self._tops = 0  # peaks planted in that population that are true maxima, not merely points on a ridge

    @property
    def phase(self) -> Phase:
        if self._mode and self.current:
            return Phase.TRAINING if self.current.phase == Phase.TUNING else self.current.phase
        if self.is_done:
            return Phase.TUNING
        return Phase.TRAINING if self.peaks and self.peaks.is_done else Phase.SEARCH

    @property
    def has_begun_to_refine(self) -> bool:
        return bool(self._mode or self.refined)

    @property
    def is_over(self) -> bool:
        """Whether a course that trains no emulator has finished its climbs, and so has no more to do."""
        return not self._options.economy.may_emulate and self.has_climbed

    @property
    def has_climbed(self) -> bool:
        return bool(self.peaks and self.peaks.is_done)

    @property
    def left(self) -> float:
        """The evaluations that remain in the budget."""
        return self._budget.whole + self._spent - self._oracle.evaluated

    def advance(self) -> None:
        """Make about one round of calls."""
        if not self.search.is_done:
            self.search.advance()
            if self.search.is_done:
                self._begin_cooling()
        elif not self.peaks:
            self._cool()
        elif not self.peaks.is_done:
            self.peaks.advance()
        elif self._mode and self.current:
            self._refine(self._mode, self.current, self.peaks)
        else:
            self._next_mode(self.peaks)

    # Cooling

    def _begin_cooling(self) -> None:
        """Set up the tempered population and its emulator, unless cooling is unwanted or unaffordable.

        The first rise in power uses the true likelihoods of the prior draws, and needs no emulator. A noisy
        solver is cooled even if no emulator is wanted, since only a smooth fit shows its modes.
        """
        oracle, checkpoint = self._oracle, self._checkpoint
        self._calls = [*self.recall.made, *self.search.calls]
        if self.search.drawn:
            logging.getLogger("pymc.ram").info(f"{self._options.title}: {self.search.summary}")
        draws = [call for call in self.search.draws if call.outputs is not None and call.lp > -np.inf]
        if self.recall.stands and not self.is_noisy and len(self._inputs) <= FEW_INPUTS:
            return
        is_wanted = self._options.economy.may_emulate and self._can_afford_cooling
        if not (is_wanted or (self.is_noisy and not IS_INTERPRETED)) or len(draws) < len(self._inputs) + 2:
            return
        x = np.array([call.x for call in draws])
        priors = oracle.replay(x, np.array([call.outputs for call in draws]), power=0.0)
        likelihoods = np.array([call.lp for call in draws]) - priors
        with suppress(SurrogateFailure):
            power, weights = next_power(likelihoods, 0.0)
            level, x = (
                median(priors + power * likelihoods, weights),
                x[systematic(weights, self._particles, oracle.rng)],
            )
            if len(checkpoint.population):
                x, (power, level) = checkpoint.population, checkpoint.power.tolist()
            population = EmulatedPopulation(oracle, self._first, x, power)
            population.bounds = self._survey.prior.reach
            seated = Seated(oracle, self._inputs, self._calls, self._first.domain, is_alone=True)
            seated.temper(power, population.points[:: self._particles // 2])
            inputs = len(self._inputs)
            each = _COOLING[1] if self.is_noisy else np.clip(3 * inputs**2, *_COOLING)
            aim = Aim(min(self._budget.cooling, inputs * each))
            rivals = self._regressors()[: 1 + (inputs > FEW_INPUTS)]
            training = Training(oracle, self._survey.dependencies, seated, rivals, level, aim)
            self.current = Rounds(oracle, training, population)

    @property
    def _can_afford_cooling(self) -> bool:
        return self._budget.cooling + len(self.recall.made) >= _FEWEST_TO_COOL * len(self._inputs)

    @property
    def _particles(self) -> int:
        return max(_PARTICLES, _PARTICLES_PER_DIMENSION * len(self._survey.start.x))

    def _regressors(self) -> list[Regressor]:
        return regressors(self._oracle, self._survey.dependencies, self._survey.start)

    def _cool(self) -> None:
        """Make one round of cooling. Begin the climbs once that has ended, or its emulator has failed."""
        if rounds := self.current:
            try:
                rounds.advance()
                if rounds.phase != Phase.TUNING:
                    return
                self._cooled = rounds
            except SurrogateFailure:
                pass
            seats = rounds.population.points[:: self._particles // 4]
            self._calls = seat(self._oracle, rounds.training.seated.calls, self._inputs, seats, 1.0)
        if self.is_noisy:
            self._measure_noise()
        self._begin_climbs()

    def _measure_noise(self) -> None:
        """Estimate the log density's noise from pairs of calls at some points of the cooled population."""
        if not self._cooled:
            raise SurrogateFailure(
                "it could not follow the noisy log density from the prior to the posterior"
            )
        every = self._cooled.population.points
        x = every[:: math.ceil(len(every) / np.clip(_PAIRS_SHARE * self._budget.whole, *_PAIRS))]
        calls = self._oracle.evaluate(np.vstack([x, noise.nudged(x, every.std(axis=0))]), is_venture=True)
        self._calls += calls
        self.noise = noise.between(*np.reshape([call.lp for call in calls], (2, -1)))
        self._oracle.noise = self.noise if self.noise > _SMOOTH else 0.0

    def _begin_climbs(self) -> None:
        """Without cooling or an earlier run, the start is a better guess than any draw of the prior."""
        start, calls, recalled = self._survey.start, self._calls, self.recall.best
        ground: Ground = self._oracle
        if self._oracle.noise and self._cooled:
            ground, recalled = Smoothed(self._oracle, self._cooled), []
            calls = ground.evaluate(np.array([call.x for call in calls if call.outputs is not None]))
        best = max(
            (call for call in (*calls, *recalled) if call.outputs is not None), key=lambda call: call.lp
        )
        first = best if self._cooled or recalled else start
        self.peaks = peaks = PeakSearch(ground, self._survey, first, [] if self.recall.stands else calls)
        peaks.add([*self._options.economy.starts, start.x, *self.recall.hints])
        peaks.add([best.x], is_optional=True)
        peaks.home = start.x
        limit = self._budget.until_refining + self._spent - self._oracle.evaluated
        if not self._options.economy.may_emulate:
            limit = min(limit, _MOST_CLIMBING * len(start.x))
        peaks.plan(
            limit if ground is self._oracle else np.inf, is_near=self._has_network and ground is self._oracle
        )
        self.current = None

    @property
    def _has_network(self) -> bool:
        """Whether cooling has ended with a surrogate that can hold several modes and has a gradient."""
        return bool(self._cooled and self._cooled.has_force)

    # Refining

    def _next_mode(self, peaks: PeakSearch) -> None:
        """Begin to refine the heaviest mode that has no emulator yet, or end the course.

        If the best peak lies far from an earlier run's calls, the prior is searched after all.
        """
        self._highest = max(self._highest, *(end.call.lp for end in peaks.ends))
        if self.recall.stands and not self.recall.is_near(peaks.best.call.x):
            self.recall.stands, self._is_searched, self.peaks = False, False, None
            self.search = Search(self._oracle, self._survey, self._budget.search)
            return
        if not self._distinct:
            self._distinct = Distinct(peaks.best, self._oracle.domain, _NEGLIGIBLE)
            self._begin(peaks.best, peaks)
            return
        while self._samples_modes and (mode := self._new_mode(peaks)):
            if self._try(mode, peaks):
                return
        self._end()

    def _try(self, mode: Mode, peaks: PeakSearch) -> bool:
        """Begin to refine a further mode if there is room for it, and return whether there is."""
        has_room = len(self.refined) < _MOST_MODES and self.left > _LEAST_CALLS * len(self._inputs)
        if has_room:
            try:
                self._begin(mode, peaks)
            except SurrogateFailure as failure:
                self._fail(mode, failure)
        return has_room

    @property
    def _samples_modes(self) -> bool:
        """Whether each further mode gets its own emulator. One with a gradient holds all modes at once."""
        options = self._options
        return options.economy.is_exact and options.surrogate.has_modes and not self.refined[0][1].has_force

    def _go_to(self, mode: Mode) -> None:
        true, self._place = self._true, mode
        true.change(domain=true.kernel.domain.about(mode.call.x[None]))
        true.go_to(mode.call, is_known=self._is_alone and not self._oracle.noise)

    def _begin(self, mode: Mode, peaks: PeakSearch) -> None:
        """Set up the rounds that refine an emulator around this mode."""
        true, oracle, is_first, d = self._true, self._oracle, not self.refined, len(mode.call.x)
        self._go_to(mode)
        first, ends = replace(self._first, domain=true.kernel.domain), peaks.ends
        level, self._holds_all_modes = mode.call.lp - d / 2, self._has_network and is_first
        if self._cooled and self._holds_all_modes:
            least = max(end.log_mass for end in ends) - _NEGLIGIBLE
            heavy = sorted((end for end in ends if end.log_mass > least), key=lambda end: -end.call.lp)
            population, heavy = self._cooled.population, heavy[:_MOST_PLANTED]
            population.domain, self._tops = first.domain, sum(end.is_top for end in heavy)
            calls = self._calls + first_calls.at_every_peak(oracle, population, heavy, 2 * d + 20)
            rivals = self._cooled.training.rivals[: 1 + all(mode.holds(end.call.x) for end in heavy)]
            level = min(level, self._cooled.training.level) if population.power == 1 else level
        else:
            # The climbs' calls lie in clusters, which make the leave-out errors look small. So they are used
            # only in an approximate run, whose fit is validated with new calls.
            climbed = [] if self._options.economy.is_exact or self.is_likelihood else peaks.made
            known = self._calls, self.recall.calls, climbed
            calls = first_calls.at_one_peak(oracle, self._survey, mode, ends, *known)
            draws = mode.call.x + oracle.rng.standard_normal((self._particles, d)) @ mode.gaussian.root / 2
            population, rivals = (
                EmulatedPopulation(oracle, first, draws, 1.0),
                self._regressors()[: 1 + is_first],
            )
        population.power, population.bounds = 1.0, UNBOUNDED  # the data may lead far beyond the prior
        seated = Seated(oracle, self._inputs, calls, true.kernel.domain, self._is_alone)
        reserve = None if self._options.economy.is_exact else self._budget.validation
        spare = reserve or self._budget.measuring
        aim = Aim(self.left - spare, self.recall.error * is_first, reserve and _APPROXIMATE_ERROR, spare)
        training = Training(oracle, self._survey.dependencies, seated, rivals, level, aim)
        self.current = Rounds(oracle, training, population, self._chain_at(mode, training), reserve)
        self._mode = mode

    def _chain_at(self, mode: Mode, training: Training) -> SurrogateChain:
        true = self._true
        true.change(domain=training.seated.domain)
        if self._is_alone:
            true.go_to(mode.call, is_known=not self._oracle.noise)
        adopt_covariance(true, mode.gaussian.root)
        first = replace(self._first, walk=self._first.walk.with_factor(true.S), domain=training.seated.domain)
        return SurrogateChain(true, self._options.surrogate, first, training.emulator)

    def _refine(self, mode: Mode, rounds: Rounds, peaks: PeakSearch) -> None:
        try:
            rounds.advance()
        except SurrogateFailure as failure:
            self._fail(mode, failure)
            return
        has_new_network = rounds.has_force and not self._holds_all_modes and len(peaks.ends) > 1
        if has_new_network or self._has_met_a_better_mode(rounds, peaks):  # refining begins again
            every = {call.x.tobytes(): call for call in (*self._calls, *rounds.training.seated.calls)}
            self._calls, self.refined = list(every.values()), []
            self._cooled, self._distinct, self._mode = rounds, None, None
        elif rounds.phase == Phase.TUNING:
            self._keep(mode, rounds)

    def _keep(self, mode: Mode, rounds: Rounds) -> None:
        self.refined.append((mode, rounds))
        self._mode = None
        # The valley before this mode may have been false, where an earlier emulator ended a ridge too soon.
        if len(self.refined) > 1 and self._distinct:
            self._distinct.reconsider(mode, *self._terrain())

    def _has_met_a_better_mode(self, rounds: Rounds, peaks: PeakSearch) -> bool:
        """Climb from a call that is far above every known peak, if training has made one.

        Return whether that leads to a new mode that is much heavier than the known ones.
        """
        high, heaviest = max(rounds.training.seated.calls, key=lambda call: call.lp), self.heavy[0]
        if high.lp < self._highest + _ABOVE or self._surprises >= _MOST_SURPRISES or rounds.has_force:
            return False
        can_begin_again = self.left >= 2 * _LEAST_CALLS * len(self._inputs)
        if self._oracle.noise or not can_begin_again:
            return False
        peaks.add([high.x])
        peaks.limit, peaks.is_cut, self._surprises = peaks.calls + self.left / 2, False, self._surprises + 1
        self._highest = max(high.lp, *(end.call.lp for end in peaks.finish()))
        return peaks.best.log_mass > heaviest.log_mass + COMPARABLE and not heaviest.holds(peaks.best.call.x)

    def _fail(self, mode: Mode, failure: SurrogateFailure) -> None:
        """Skip a mode whose emulator has failed, if it is light. Otherwise raise, and lose all emulators."""
        if not self.refined or mode.log_mass > self.heavy[0].log_mass - self._comparable:
            raise failure
        self._mode, self.current = None, self.refined[-1][1]

    @property
    def heavy(self) -> list[Mode]:
        """The separate modes that matter, the heaviest first."""
        assert self._distinct
        return self._distinct.heavy

    @property
    def emulator(self) -> Emulator:
        trainings = [rounds.training for _, rounds in self.refined]
        parts, error = (
            tuple(each.surrogate for each in trainings),
            max(each.usual_error for each in trainings),
        )
        return trainings[0].emulator._replace(parts=parts, usual_error=error)

    @property
    def chain(self) -> SurrogateChain | None:
        return self.current.chain if self.current else None

    def _terrain(self) -> tuple[Terrain, float]:
        """Return the density of the emulators so far, and the extra nats of depth that a valley in it needs.

        The emulated density is low wherever the emulators have no calls.
        """
        assert self.chain
        self.chain.use(self.emulator)
        calls = [call for _, rounds in self.refined for call in rounds.training.plausible()]
        x, lp = np.array([call.x for call in calls]), np.array([call.lp for call in calls])
        error = max(rounds.training.error for _, rounds in self.refined)
        return Terrain(self.chain.log_densities, x, lp), _NOISE * max(error - self._oracle.noise, 0.0)

    def _new_mode(self, peaks: PeakSearch) -> Mode | None:
        assert self._distinct
        terrain, ripple = self._terrain()
        return self._distinct.add_next(peaks.ends, terrain, lambda _: ripple)

    def _end(self) -> None:
        assert self._distinct
        if len(self.refined) == 1:
            first, self.current = self.refined[0]
            if self._place and self._place is not first:  # the chain is in a mode that has got no emulator
                self._go_to(first)
        assert self.chain
        self.chain.use(self.emulator)
        if len(self.refined) > 1:
            if not self._is_alone:  # the other blocks tune beside the first mode
                self.refined.sort(key=lambda each: -each[0].log_mass)
            self.chain.tune_in(
                [mode for mode, _ in self.refined if any(mode is m for m in self._distinct.modes)]
            )
        self.is_done = True

    def train_again(self, points: np.ndarray, lp: np.ndarray, calls: float) -> None:
        """Train where the emulator undervalues these kept draws, with at most `calls` more calls.

        `lp` holds the true log densities of the draws.
        """
        assert self.chain
        self._budget, shortfalls = (
            Budget(self._oracle.evaluated - self._spent + calls),
            lp - self.chain.log_densities(points),
        )
        most = min(max(_STRAYS, _STRAYS_SHARE * self._oracle.evaluated), calls / 4)
        worst = np.argsort(-shortfalls)[: int(min(np.sum(shortfalls > UNDERVALUED / 2), most))]
        strays = self._oracle.evaluate(points[worst]) if len(worst) else []
        with algebra():
            owners = np.argmin(
                [m.gaussian.distances(points[worst] - m.call.x) for m, _ in self.refined], axis=0
            )
        for k in np.unique(owners).tolist():
            mode, rounds = self.refined[k]
            training, population = rounds.training, rounds.population
            # A network cannot be the emulator of one mode among several.
            del training.rivals[1 if len(self.refined) > 1 else 2 :]
            training.go_on(
                [call for call, owner in zip(strays, owners, strict=True) if owner == k], self.left
            )
            rounds = self.current = Rounds(self._oracle, training, population, self._chain_at(mode, training))
            while rounds.phase != Phase.TUNING:
                rounds.advance()
            self.refined[k] = mode, rounds
        self._end()

    def finish(self) -> None:
        """End the course, even if some modes have had no turn. Raise if the emulator is unusable."""
        assert self.peaks
        if not self.refined and self._mode and self.current:
            self.current.finish()
            self.refined.append((self._mode, self.current))
        if not self.is_done:
            self._mode = None
            while self._samples_modes and self._new_mode(self.peaks):
                pass
            self._end()

    def other_modes(self) -> list[OtherMode]:
        """Describe the climbs' other ends, for the warning about missed modes."""
        assert self.peaks
        best = self.refined[0][0] if self.refined else self.peaks.best
        return other_modes(self.peaks.ends, best, are_comparable=self._is_alone)

    @property
    def modes_left_out(self) -> int:
        """The number of modes that have no emulator, though their mass is comparable with the heaviest."""
        least = self.heavy[0].log_mass - self._comparable
        comparable = (mode for mode in self.heavy if mode.log_mass > least)
        return sum(not any(mode is each for each, _ in self.refined) for mode in comparable)

    @property
    def has_open_search(self) -> bool:
        """Whether there are several modes, and new ones still appeared when the climbs ended."""
        return bool(self.peaks and self.peaks.is_open) and (len(self.heavy) > 1 or self._tops > 2)

    @property
    def is_search_reduced(self) -> bool:
        """Whether a budget has left the search smaller than it would be."""
        is_cut = bool(self.peaks and self.peaks.is_cut and not self._has_network)
        is_hasty = self._options.economy.may_emulate and not (self.recall.stands or self._can_afford_cooling)
        return (is_cut or is_hasty) and not self._is_confirmed

    @property
    def is_search_short(self) -> bool:
        """Whether the search was reduced, and its climbs give a reason to doubt their best end."""
        assert self.peaks
        return self.is_search_reduced and (self.peaks.has_dropped_a_start or not self.peaks.agree)

    @property
    def is_thorough(self) -> bool:
        """Whether the search and the climbs were as complete as with no budget."""
        return (self._is_searched or not self.search.is_cut) and not self.is_search_reduced

    @property
    def is_good_enough(self) -> bool:
        """Whether more calls would hardly improve the emulator. It is true if none was to be trained."""
        if not self.is_done:
            return not self._options.economy.may_emulate
        return not self.modes_left_out and all(
            not rounds.validation.doubt
            if rounds.validation
            else rounds.training.is_sound or rounds.training.acceptance > _GOOD
            for _, rounds in self.refined
        )

    def is_confirmed_by(self, later: "Course") -> bool:
        """Whether the larger search of `later` has found no new peak that matters. If so, adopt it."""
        if not (self.peaks and later.peaks):
            return False
        own, chain = [mode for mode, _ in self.refined] or self.peaks.ends, self.chain
        for end in later.peaks.ends:
            is_emulated = chain and abs(chain.log_density(end.call.x) - end.call.lp) < UNDERVALUED
            is_known = is_emulated or any(mode.holds(end.call.x) for mode in own)
            if not is_known and end.log_mass > self.peaks.best.log_mass - _NEGLIGIBLE:
                return False
        self.search, self._is_confirmed = later.search, not later.is_search_reduced
        return True

    @property
    def is_short_of_calls(self) -> bool:
        return self.left < _LEAST_CALLS * len(self._inputs) or not self._can_afford_cooling

    def summit(self) -> tuple[Call, np.ndarray | None]:
        """Return the best call and a root of the covariance, if known, for a chain that has no emulator.

        The calls that trained even a poor emulator show the covariance better than a peak's curvature does.
        """
        if not (self.peaks and self.peaks.ends):
            calls = self.current.training.seated.calls if self.current else [*self._calls, *self.search.calls]
            return max(calls, key=lambda call: call.lp), None
        mode, rounds = self.refined[0] if self.refined else (self._mode or self.peaks.best, self.current)
        top, d = mode.call, len(mode.call.x)
        if rounds and self._is_alone:
            top = max([top, *rounds.training.seated.calls], key=lambda call: call.lp)
            x = np.array(
                [call.x for call in rounds.training.seated.calls if call.lp > top.lp - _USUAL * (d + 4)]
            )
            if len(x) >= _FOR_A_COVARIANCE * d:
                return top, (x - x.mean(axis=0)) / len(x) ** 0.5
        axes = Axes(self._oracle, top, root := mode.gaussian.root)
        if self.left > _FOR_A_COVARIANCE * d and not self._oracle.noise:
            axes.lengthen(first_calls.longest(self._survey, mode))
        return top, root

    def smoothed_modes(self) -> list[Mode]:
        """Return the separate modes that matter, according to the fit on which a noisy solver was climbed."""
        if not (self._oracle.noise and self._cooled and self.peaks and self.peaks.ends):
            return []
        population, distinct = (
            self._cooled.population,
            Distinct(self.peaks.best, self._oracle.domain, _NEGLIGIBLE),
        )
        density = partial(population.log_densities, power=1.0)
        terrain = Terrain(density, population.points, density(population.points))
        while distinct.add_next(self.peaks.ends, terrain, lambda _: 0.0):
            pass
        return distinct.heavy

    def checkpoint(self) -> Checkpoint:
        """Record the calls and the progress so far. The record is empty if other blocks feed the solver."""
        log, size, search = self._oracle.log, self._survey.start.size, self.search
        if len(self._survey.start.others):
            return Checkpoint()
        climbed = (call.x.tobytes() for call in (self.peaks.made if self.peaks else ()))
        kinds = dict.fromkeys(climbed, CLIMBED) | dict.fromkeys(search.drawn, DRAWN) | self.recall.kinds
        found = Checkpoint(
            points=np.array([call.x for call in log]),
            outputs=np.array([np.full(size, np.nan) if c.outputs is None else c.outputs for c in log]),
            kinds=np.array([kinds.get(call.x.tobytes(), 0) for call in log]),
        )
        if not (self._is_searched or (search.is_done and not search.is_cut)):
            return found
        found = found._replace(cells=np.array([search.cells]))
        if rounds := self._cooled or (None if self.peaks else self.current):
            figures = np.array([rounds.population.power, rounds.training.level])
            found = found._replace(population=rounds.population.points, power=figures)
        if self.peaks and self.peaks.is_done and not self.is_search_reduced:
            return found._replace(peaks=np.array([end.call.x for end in self.peaks.ends]))
        return found._replace(peaks=self._checkpoint.peaks)

    @property
    def distant(self) -> list[Call]:
        """The successful calls from across the prior, from this run's search or from an earlier run."""
        return [call for call in (*self.recall.distant, *self.search.draws) if call.outputs is not None]
