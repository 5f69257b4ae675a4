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

_RISES = 2  # of the power in a round
_LEAST_LOST, _MOST_WAITS = 9, 2  # the least variance that counts as that spread; and rounds in a row
# Tempered nats by which a round's calls must rise; and rounds in a row that may not.
_PROGRESS, _MOST_STALLS = 0.1, 5
_BETWEEN_ROUNDS = 25  # draws of the surrogate chain
_THOROUGH = 4  # times the usual length, for an exploration that must miss nothing
_FEW = 10  # dimensions, at which a map is fitted again for a tenth more calls. With more, a fit takes long
_MAPPED_CALLS = 1200

# Beside other blocks:
_HASTE = 12  # draws of the surrogate chain for each draw of the true chain
_LATER = 0.3  # of the draws so far: the longest wait for a round
_PATIENCE = 300  # draws, after which the emulator must pay, so that most of the usual tuning is left
_MOVES = 2  # of delayed acceptance before a round
_FEWEST_MOVES = 10  # that can show whether it pays


class Rounds:
    """A population explores while it cools, and after that if the emulator has a gradient. Otherwise a chain
    does, whose tuning learns maps for curved posteriors.
    """

    def __init__(
        self, oracle: Oracle, training: Training, population: EmulatedPopulation,
        chain: SurrogateChain | None = None, reserve: int | None = None,
    ) -> None:  # fmt: skip
        """With no `chain`, it ends once it has cooled. With a `reserve` of calls, it validates its result."""
        self._oracle, self.training, self.population, self.chain = oracle, training, population, chain
        self.phase, self._reserve = Phase.TRAINING, reserve
        self.validation: Validation | None = None
        self._search, self._mapped = MapSearch(), 0  # the second counts the calls of the last map
        self._transport: TransportMap | None = None
        self._reached = -np.inf  # a log likelihood that some of a round's calls have passed
        self._waits = self._stalls = self._due = self._wait = self._moves = 0
        self._use()

    def _use(self) -> None:
        """Go on with the latest fit."""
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
        """The population may rise only a little above the true calls, even if the emulator seems accurate.

        On a plateau any emulator is. A little is d / 2, by which a Gaussian's peak lies above its usual
        draws. The population waits while the emulator's errors exceed the spread of the log density itself.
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
                population.cool(len(population.points))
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
        count = self.training.round
        if self.has_force or not self.chain:
            return self.population.explore(max(count, effort * len(self.population.points) // 2), is_fair)
        explored = self.chain.explore(self.training.level, max(effort, count // 400), is_fair)
        self.population.follow(explored)
        if self._reserve is None or is_fair:
            return explored
        # No true call will reject a false mode. One that lies beyond a valley is found only from its calls.
        return explored.beside(*self.population.settled([call.x for call in self.training.plausible()]))

    def _review(self, is_last: bool, is_fair: bool = False) -> None:
        self.training.review(self._explore(_THOROUGH if is_last else 1, is_fair), self._map(), is_last)
        self._use()

    def _map(self) -> TransportMap | None:
        """One that straightens the posterior, if that is curved.

        It is fitted to the true calls. The surrogate chain's own has learned the emulator's errors too.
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
        """An approximate run keeps the fit with most calls, since its validation will show any fault."""
        assert self.chain
        if self._reserve is None:
            self.training.fall_back()
            self._use()
        self._tune(DRAWS - self.chain.draws)
        self.phase = Phase.CHECKING

    def _check(self) -> None:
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
        """The true chain must move, so that other blocks can tune.

        They may lead it anywhere, so rounds go on.
        """
        assert self.chain
        training, seated = self.training, self.training.seated
        seated.draws += 1
        is_due = seated.draws >= self._due
        if is_due or not self.has_force:
            self._tune(_HASTE * (self.chain.draws < DRAWS))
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
