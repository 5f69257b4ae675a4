"""The order of training.

    search the prior -> cool to the posterior -> climb -> refine the emulator in each mode that matters

A true call always overrules the emulator. So the climbs begin at the calls that stand out, whether or not the
population has stayed with them, and any later call that is far above every known peak is climbed from too.
"""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._algebra import algebra
from ..._kernels.metropolis import Metropolis
from ..._kernels.target import UNDERVALUED, SurrogateFailure
from ..._surrogate.accuracy import median, systematic
from ..._surrogate.emulator import Emulator
from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.protocol import Regressor
from ..._surrogate.seating import Seated, seat
from ..._surrogate.training import FEW_INPUTS, Aim, Training, regressors
from ..chain import TuningChain
from ..fast_start.phase import adopt_covariance
from ..modes.climb import Mode
from ..modes.distinct import Distinct
from ..modes.peaks import COMPARABLE, Peaks
from ..modes.population import UNBOUNDED, next_power
from ..modes.search import Search, Survey
from ..modes.ways import Terrain
from ..options import EmulationOptions
from ..report import Phase
from . import first_calls
from .budget import Budget
from .emulated_population import EmulatedPopulation
from .recall import Recall
from .rounds import Rounds
from .surrogate_chain import SurrogateChain

_APPROXIMATE_ERROR = 0.03  # nats at which an approximate posterior is as good as its draws can show
_SUNDRY = 14  # evaluations of a budget, for the starting point and the checks of repeatability
_PARTICLES, _PARTICLES_PER_DIMENSION = 200, 3
_COOLING = (
    100,
    600,
)  # the bounds on its calls for each input. With few inputs, climbs are cheap and can take over
_FEWEST_TO_COOL = 60  # calls for each input, without which a budget leaves cooling out
_MOST_MODES = 12  # each makes the emulator slower, and a saved run longer
_NEGLIGIBLE = 6.0  # nats of mass
_NOISE = 4.0  # times an emulator's error: by so much the peak of a solver's ripple may lie above it
_LEAST_CALLS = 30  # for each input, without which no further mode is begun
_ABOVE, _MOST_SURPRISES = 4.0, 2  # nats, more than a ripple; and climbs, since a neck rises without end
_MOST_PLANTED = 16  # peaks at which a part of a population is put
_STRAYS, _STRAYS_SHARE = 100, 0.04  # kept draws at which it calls again; or as a share of all calls, if more


class Course:
    def __init__(
        self, true: TuningChain, first: Metropolis, options: EmulationOptions, oracle: Oracle
    ) -> None:
        self._true, self._first, self._options, self._oracle = true, first, options, oracle
        self._is_alone, economy = not options.surrogate.is_conditional, options.economy
        self._survey = Survey.at(oracle, true.state.x[0])
        self._inputs, self.is_likelihood = self._survey.dependencies
        self._budget = Budget(economy.calls / oracle.calls_each - _SUNDRY)
        self.recall = Recall(oracle, self._survey, options.earlier)
        self.search = Search(oracle, self._survey, 0 if self.recall.stands else self._budget.search)
        self.peaks: Peaks | None = None
        self.current: Rounds | None = None  # that are under way, or were the last
        self.refined: list[tuple[Mode, Rounds]] = []
        self._cooled: Rounds | None = None
        self._calls: list[Call] = []  # of the search and of cooling, with the likelihood at full power
        self._distinct: Distinct | None = None
        self._mode: Mode | None = None  # in which the current rounds refine
        self._highest, self._surprises, self.is_done = -np.inf, 0, False
        self._holds_all_modes = False  # one population does, and not a separate emulator each
        self._tops = 0  # of those that it is given, the ones that are no mere places on a ridge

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
    def left(self) -> float:
        return self._budget.whole - self._oracle.evaluated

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
        """The first rise in power rests on the draws' true likelihoods, and needs no emulator."""
        oracle, self._calls = self._oracle, self.search.calls
        if self.search.draws:
            logging.getLogger("pymc.ram").info(f"{self._options.title}: {self.search.summary}")
        draws = [call for call in self.search.draws if call.outputs is not None and call.lp > -np.inf]
        if not self._can_afford_cooling or len(draws) < len(self._inputs) + 2:
            return
        x = np.array([call.x for call in draws])
        priors = oracle.replay(x, np.array([call.outputs for call in draws]), power=0.0)
        likelihoods = np.array([call.lp for call in draws]) - priors
        with suppress(SurrogateFailure):
            power, weights = next_power(likelihoods, 0.0)
            population = EmulatedPopulation(
                oracle, self._first, x[systematic(weights, self._particles, oracle.rng)], power
            )
            population.bounds = self._survey.prior.reach
            seated = Seated(oracle, self._inputs, self._calls, self._first.domain, is_alone=True)
            seated.temper(power, population.points[:: self._particles // 2])
            inputs = len(self._inputs)
            level = median(priors + power * likelihoods, weights)
            aim = Aim(min(self._budget.cooling, inputs * np.clip(3 * inputs**2, *_COOLING)))
            rivals = self._regressors()[: 1 + (inputs > FEW_INPUTS)]
            training = Training(oracle, self._survey.dependencies, seated, rivals, level, aim)
            self.current = Rounds(oracle, training, population)

    @property
    def _can_afford_cooling(self) -> bool:
        return self._budget.cooling >= _FEWEST_TO_COOL * len(self._inputs)

    @property
    def _particles(self) -> int:
        return max(_PARTICLES, _PARTICLES_PER_DIMENSION * len(self._survey.start.x))

    def _regressors(self) -> list[Regressor]:
        return regressors(self._oracle, self._survey.dependencies, self._survey.start)

    def _cool(self) -> None:
        """If no emulator can follow the population, the climbs must find the way."""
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
        self._begin_climbs()

    def _begin_climbs(self) -> None:
        """Without cooling or an earlier run, the start is a better guess than any draw of the prior."""
        start, calls = self._survey.start, [*self._calls, *self.recall.best]
        best = max((call for call in calls if call.outputs is not None), key=lambda call: call.lp)
        first = best if self._cooled or self.recall.best else start
        self.peaks = peaks = Peaks(self._oracle, self._survey, first, self._calls)
        peaks.add([*self._options.economy.starts, start.x, *self.recall.hints])
        peaks.add([best.x], is_optional=True)
        peaks.home = start.x
        limit = self._budget.until_refining - self._oracle.evaluated
        peaks.plan(limit, is_near=self._has_network)
        self.current = None

    @property
    def _has_network(self) -> bool:
        """Cooling has ended with a surrogate that can hold several modes, and has a gradient."""
        return bool(self._cooled and self._cooled.has_force)

    # Refining

    def _next_mode(self, peaks: Peaks) -> None:
        self._highest = max(self._highest, *(end.call.lp for end in peaks.ends))
        if self.recall.stands and not self.recall.is_near(peaks.best.call.x):
            self.recall.stands, self.peaks = False, None
            self.search = Search(self._oracle, self._survey, self._budget.search)
            return
        if not self._distinct:
            self._distinct = Distinct(peaks.best, self._oracle.domain, _NEGLIGIBLE)
            self._begin(peaks.best, peaks)
            return
        while self._samples_modes and (mode := self._new_mode(peaks)):
            if len(self.refined) < _MOST_MODES and self.left > _LEAST_CALLS * len(self._inputs):
                try:
                    self._begin(mode, peaks)
                except SurrogateFailure as failure:
                    self._fail(mode, failure)
                return
        self._end()

    @property
    def _samples_modes(self) -> bool:
        """With an emulator for each. A population that moves by gradients holds them all at once."""
        options = self._options
        return options.economy.is_exact and options.surrogate.has_modes and not self.refined[0][1].has_force

    def _begin(self, mode: Mode, peaks: Peaks) -> None:
        true, oracle, is_first, d = self._true, self._oracle, not self.refined, len(mode.call.x)
        true.change(domain=true.kernel.domain.about(mode.call.x[None]))
        true.go_to(mode.call, is_known=self._is_alone)  # where the chain stays, should this fail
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
            # The climbs' clusters make the left-out errors look small, so only a validated fit gets them.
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
        aim = Aim(self.left - (reserve or 0), self.recall.error * is_first, reserve and _APPROXIMATE_ERROR)
        training = Training(oracle, self._survey.dependencies, seated, rivals, level, aim)
        self.current = Rounds(oracle, training, population, self._chain_at(mode, training), reserve)
        self._mode = mode

    def _chain_at(self, mode: Mode, training: Training) -> SurrogateChain:
        true = self._true
        true.change(domain=training.seated.domain)
        if self._is_alone:
            true.go_to(mode.call, is_known=True)
        adopt_covariance(true, mode.gaussian.root)
        first = replace(self._first, walk=self._first.walk.with_factor(true.S), domain=training.seated.domain)
        return SurrogateChain(true, self._options.surrogate, first, training.emulator)

    def _refine(self, mode: Mode, rounds: Rounds, peaks: Peaks) -> None:
        try:
            rounds.advance()
        except SurrogateFailure as failure:
            self._fail(mode, failure)
            return
        has_new_network = rounds.has_force and not self._holds_all_modes and len(peaks.ends) > 1
        if has_new_network or self._has_met_a_better_mode(rounds, peaks):  # so refining begins again
            every = {call.x.tobytes(): call for call in (*self._calls, *rounds.training.seated.calls)}
            self._calls, self.refined = list(every.values()), []
            self._cooled, self._distinct, self._mode = rounds, None, None
        elif rounds.phase == Phase.TUNING:
            self.refined.append((mode, rounds))
            self._mode = None
            if len(self.refined) > 1 and self._distinct:  # an emulator may have ended a ridge too soon
                self._distinct.reconsider(mode, *self._terrain())

    def _has_met_a_better_mode(self, rounds: Rounds, peaks: Peaks) -> bool:
        """Climb from a call that is far above every known peak, if training has made one."""
        high, heaviest = max(rounds.training.seated.calls, key=lambda call: call.lp), self.heavy[0]
        if high.lp < self._highest + _ABOVE or self._surprises >= _MOST_SURPRISES or rounds.has_force:
            return False
        if self.left < 2 * _LEAST_CALLS * len(self._inputs):  # too few to begin again
            return False
        peaks.add([high.x])
        peaks.limit, peaks.is_cut, self._surprises = peaks.calls + self.left / 2, False, self._surprises + 1
        self._highest = max(high.lp, *(end.call.lp for end in peaks.finish()))
        return peaks.best.log_mass > heaviest.log_mass + COMPARABLE and not heaviest.holds(peaks.best.call.x)

    def _fail(self, mode: Mode, failure: SurrogateFailure) -> None:
        """A light mode is not worth the emulators of the others."""
        if not self.refined or mode.log_mass > self.heavy[0].log_mass - COMPARABLE:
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
        """As the emulators so far have it, and their noise. Where they have no calls, they are low."""
        assert self.chain
        self.chain.use(self.emulator)
        calls = [call for _, rounds in self.refined for call in rounds.training.plausible()]
        x, lp = np.array([call.x for call in calls]), np.array([call.lp for call in calls])
        noise = _NOISE * max(rounds.training.error for _, rounds in self.refined)
        return Terrain(self.chain.log_densities, x, lp), noise

    def _new_mode(self, peaks: Peaks) -> Mode | None:
        assert self._distinct
        terrain, noise = self._terrain()
        return self._distinct.add_next(peaks.ends, terrain, lambda _: noise)

    def _end(self) -> None:
        assert self.chain
        assert self._distinct
        self.chain.use(self.emulator)
        if len(self.refined) > 1:
            self.chain.tune_in(
                [mode for mode, _ in self.refined if any(mode is m for m in self._distinct.modes)]
            )
        self.is_done = True

    def train_again(self, points: np.ndarray, lp: np.ndarray, calls: float) -> None:
        """Learn the places that these kept draws show to be undervalued, within so many more calls."""
        assert self.chain
        self._budget, shortfalls = (
            Budget(self._oracle.evaluated + calls),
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
            del training.rivals[
                1 if len(self.refined) > 1 else 2 :
            ]  # a network would not serve one mode alone
            training.go_on(
                [call for call, owner in zip(strays, owners, strict=True) if owner == k], self.left
            )
            rounds = self.current = Rounds(self._oracle, training, population, self._chain_at(mode, training))
            while rounds.phase != Phase.TUNING:
                rounds.advance()
            self.refined[k] = mode, rounds
        self._end()

    def finish(self) -> None:
        """Tuning may end before every mode has had its turn. Raise unless the emulator can be used."""
        assert self.peaks
        if not self.refined and self._mode and self.current:
            self.current.finish()
            self.refined.append((self._mode, self.current))
        if not self.is_done:
            self._mode = None
            while self._samples_modes and self._new_mode(self.peaks):
                pass
            self._end()

    @property
    def modes_left_out(self) -> int:
        comparable = (mode for mode in self.heavy if mode.log_mass > self.heavy[0].log_mass - COMPARABLE)
        return sum(not any(mode is each for each, _ in self.refined) for mode in comparable)

    @property
    def has_open_search(self) -> bool:
        """Whether there are several modes, and new ones still appeared when the climbs ended."""
        return bool(self.peaks and self.peaks.is_open) and (len(self.heavy) > 1 or self._tops > 2)

    @property
    def is_search_reduced(self) -> bool:
        """Whether a budget has left the search smaller than it would be."""
        is_cut = bool(self.peaks and self.peaks.is_cut and not self._has_network)
        return is_cut or not (self.recall.stands or self._can_afford_cooling)

    @property
    def is_search_short(self) -> bool:
        """Whether it is reduced, and its climbs give a reason to doubt their best end."""
        assert self.peaks
        return self.is_search_reduced and (self.peaks.has_dropped_a_start or not self.peaks.agree)

    @property
    def distant(self) -> list[Call]:
        return [call for call in (*self.recall.distant, *self.search.draws) if call.outputs is not None]
