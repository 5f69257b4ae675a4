"""The training loop. In each round, points move on the emulator, the solver is called at some of them, and
the emulator is fitted again. While the likelihood is tempered, each round also raises its power.
"""

from contextlib import suppress

import numpy as np

from ..._algebra import algebra
from ..._kernels import delayed
from ..._kernels.metropolis import Metropolis
from ..._kernels.target import UNDERVALUED, SurrogateFailure
from ..._kernels.transport import TransportMap
from ..._surrogate import validation
from ..._surrogate.accuracy import Exploration
from ..._surrogate.oracle import Oracle
from ..._surrogate.training import TOO_SHORT, Training
from ..._surrogate.validation import Validation
from ..report import Phase
from ..transport.sample import Sample
from ..transport.search import MapSearch
from .emulated_population import EmulatedPopulation
from .surrogate_chain import DRAWS, SurrogateChain

_RISES = 2  # the most rises in the likelihood's power in one round
_LEAST_LOST = 9  # cooling waits while the emulator's squared error exceeds both d and this many squared nats
_MOST_WAITS = 2  # the most rounds in a row that it waits
# Tempered nats by which a round's calls must rise, or a population at its ceiling has stalled.
_PROGRESS = 0.1
_MOST_STALLS = 5  # stalled rounds in a row that end cooling
_BETWEEN_ROUNDS = 25  # draws of the surrogate chain between two rounds
_THOROUGH = 4  # factor on the length of an exploration that must miss nothing
# In this many dimensions, the transport map is fitted again after a tenth more calls. In more, a fit takes
# long, and is made less often.
_FEW = 10
_MAPPED_CALLS = 1200  # the map is fitted to at most this many of the latest plausible calls

# For a block that is sampled beside other blocks:
_LATER = 0.3  # the longest wait between rounds, as a share of the draws so far
# Draws after which the emulator must be worth using, so that most of the usual tuning is left if it is not.
_PATIENCE = 300
_MOVES = 2  # delayed-acceptance moves of the true chain before a round
_FEWEST_MOVES = 10  # the fewest such moves that can show whether the emulator is worth using


class Rounds:
    """The rounds that train one emulator, either while the likelihood is tempered or around a mode.

    A population explores the emulated density while it cools, and after that if the emulator has a gradient.
    Otherwise a surrogate chain does, whose tuning learns transport maps for curved posteriors.
    """

    def __init__(
        self, oracle: Oracle, training: Training, population: EmulatedPopulation,
        chain: SurrogateChain | None = None, reserve: int | None = None,
    ) -> None:  # fmt: skip
        """With no `chain`, the rounds end once the population has cooled.

        An approximate run gives a `reserve` of calls, with which the final emulator is validated.
        """
        self._oracle, self.training, self.population, self.chain = oracle, training, population, chain
        self.phase, self._reserve = Phase.TRAINING, reserve
        self.validation: Validation | None = None
        self._search, self._mapped = MapSearch(), 0  # `_mapped` counts the calls at the map's last fit
        self._transport: TransportMap | None = None
        self._reached = -np.inf  # the population's ceiling: a little above the true calls' log likelihoods
        self._waits = self._stalls = self._due = self._wait = self._moves = 0
        self._use()

    def _use(self) -> None:
        """Give the latest fit to the population and the chain."""
        self.population.use(emulator := self.training.emulator)
        self.has_force = self.population.has_force
        if self.chain:
            self.chain.use(emulator)

    def advance(self) -> None:
        """Make one round of calls."""
        training = self.training
        if self.phase == Phase.CHECKING:
            self._check()
        elif not self.chain:
            self._cool()
        else:
            is_last = training.is_sound
            self._tune(max(DRAWS - self.chain.draws, _BETWEEN_ROUNDS) if is_last else _BETWEEN_ROUNDS)
            self._review(is_last)
            if training.left <= 0 or (is_last and training.is_sound) or training.is_hopeless:
                self._end()

    def _cool(self) -> None:
        """Make one round while the likelihood is tempered, and raise its power if the emulator allows.

        The population may rise only d / 2 nats above the true calls, which is how far a Gaussian's peak lies
        above its typical draws. That holds even if the emulator seems accurate, since on a plateau any
        emulator does. The power does not rise while the emulator's errors exceed the spread of the log
        density itself.
        """
        training, population, seated = self.training, self.population, self.training.seated
        d = population.points.shape[1]
        is_lost = training.usual_error > max(d, _LEAST_LOST) ** 0.5
        self._waits = self._waits + 1 if is_lost and self._waits < _MOST_WAITS else 0
        reached = seated.high_likelihood(training.round) + max(d / 2, 1) / population.power
        has_risen = reached > self._reached + _PROGRESS / population.power
        self._reached = self._reached if self._waits else max(self._reached, reached)
        population.ceiling = self._reached
        population.move()
        for _ in range(_RISES):
            if population.power < 1 and not (self._waits or population.is_held_back):
                population.cool(population.likelihoods(), len(population.points))
                population.move()
        is_held_back = population.is_held_back
        is_cold = population.power == 1 and not is_held_back
        self._stalls = self._stalls + 1 if is_held_back and not has_risen else 0
        seated.temper(population.power, population.points[:: len(population.points) // 2])
        self._review(is_last=False, is_fair=True)
        if is_cold or training.left <= 0 or self._stalls >= _MOST_STALLS:
            self.phase, population.ceiling = Phase.TUNING, np.inf

    def _tune(self, draws: int) -> None:
        assert self.chain
        if self.has_force:
            self.population.move()
        else:
            self.chain.advance(draws)

    def _explore(self, effort: int, is_fair: bool) -> Exploration:
        """Return points of the emulated density, among which training picks its next calls."""
        count = self.training.round
        if self.has_force or not self.chain:
            return self.population.explore(max(count, effort * len(self.population.points) // 2), is_fair)
        explored = self.chain.explore(self.training.level, max(effort, count // 400), is_fair)
        self.population.follow(explored)
        if self._reserve is None or is_fair:
            return explored
        # In an approximate run, no true call will reject a false mode of the emulator. One that lies beyond a
        # valley is found only by walks that start at the training calls.
        return explored.beside(*self.population.settled([call.x for call in self.training.plausible()]))

    def _review(self, is_last: bool, is_fair: bool = False) -> None:
        self.training.review(self._explore(_THOROUGH if is_last else 1, is_fair), self._map(), is_last)
        self._use()

    def _map(self) -> TransportMap | None:
        """Return a transport map that straightens the posterior, if that is curved.

        The map is fitted to the true calls, since the surrogate chain's own map has learned the emulator's
        errors too.
        """
        if (
            self.chain
            and self.chain.metropolis.transport
            and self.training.may_use_map
            and not self.has_force
        ):
            calls = self.training.plausible()
            x, lp = np.array([call.x for call in calls]), np.array([call.lp for call in calls])
            if len(x) >= (1 + (x.shape[1] / _FEW) ** 2 / 10) * self._mapped:
                with algebra(), suppress(np.linalg.LinAlgError):
                    everywhere, self._mapped = np.outer([-np.inf, np.inf], np.ones(x.shape[1])), len(x)
                    if best := self._search.best(
                        Sample.of(x[-_MAPPED_CALLS:], lp[-_MAPPED_CALLS:]), everywhere
                    ):
                        self._transport = best.transport
        return self._transport

    def _end(self) -> None:
        """End training. An exact run falls back to a fit that new calls have confirmed.

        An approximate run keeps the fit with the most calls, since its validation will show any fault.
        """
        assert self.chain
        if self._reserve is None:
            self.training.fall_back()
            self._use()
        self._tune(DRAWS - self.chain.draws)
        self.phase = Phase.CHECKING

    def _check(self) -> None:
        """Check an exact run's acceptance rate, or validate an approximate run, which may then train more."""
        training, self.phase = self.training, Phase.TUNING
        if self._reserve is None:
            training.measure(self._explore(1, is_fair=True))
            training.check_worth(is_final=True)
            return
        count = int(max(self._reserve + min(training.left, 0), 0))
        self.validation = validation.validate(
            self._oracle, training, self._explore(2 * _THOROUGH, True), count
        )
        training.spend(count)
        if self.validation.doubt and training.left > 0:
            training.aim_higher(self._map())
            self._use()
            self.validation, self.phase = None, Phase.TRAINING

    def draw_beside_others(self) -> None:
        """Make one tuning draw of a block that is sampled beside others, and a round of calls if one is due.

        The true chain must move, so that the other blocks can tune. They may lead it anywhere, so the rounds
        go on.
        """
        assert self.chain
        training, seated = self.training, self.training.seated
        seated.draws += 1
        is_due = seated.draws >= self._due
        if not self.has_force:
            self.chain.tune_beside_others()
        elif is_due:
            self.population.move()
        for _ in range(_MOVES if is_due else 1):
            self._move_true_chain(self.chain)
        if not is_due:
            return
        self._review(is_last=False)
        longest, is_spent = max(1, int(_LATER * seated.draws)), training.left <= 0
        self._wait = longest if is_spent else min(max(2 * self._wait, 1), longest) if training.is_sound else 1
        self._due = seated.draws + self._wait
        if is_spent or training.is_hopeless or seated.draws > _PATIENCE:
            training.check_worth(is_final=seated.draws > _PATIENCE)

    def watch(self, chain: SurrogateChain) -> None:
        """Make one tuning draw beside other blocks after training, with the `chain` that has all the modes.

        Raise if those blocks have since led the true chain to where this emulator is poor.
        """
        chain.tune_beside_others()
        self._move_true_chain(chain)
        self.training.check_worth(is_final=False)

    def _move_true_chain(self, chain: SurrogateChain) -> None:
        true, self._moves = chain.true, self._moves + 1
        inner: Metropolis | None = self.population.working_kernel() if self.has_force else None
        alpha, shortfall = chain.move_true_chain(inner)
        call = self._oracle.latest()
        if shortfall > UNDERVALUED:
            delayed.true_step(true.chain, true.kernel.walk_only)
        self.training.add_move(call, alpha, true.state.lp)

    def finish(self) -> None:
        """Tuning has ended. Raise unless the emulator can be used."""
        if self.phase != Phase.TUNING and self._moves < _FEWEST_MOVES:
            raise SurrogateFailure(TOO_SHORT)
        if self._moves:
            self.training.check_worth(is_final=True)
