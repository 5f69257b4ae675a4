"""When an emulator's training makes its rounds of calls, and when it ends."""

from contextlib import suppress

import numpy as np

from .._algebra import algebra
from .._kernels import delayed
from .._kernels.target import UNDERVALUED, SurrogateFailure
from .._kernels.transport import TransportMap
from .._surrogate import validation
from .._surrogate.emulator import Surrogate
from .._surrogate.oracle import Oracle
from .._surrogate.training import TOO_SHORT, Training
from .._surrogate.validation import Validation
from .chain import TuningChain
from .report import Phase, Report
from .surrogate_chain import DRAWS, SurrogateChain
from .transport.sample import Sample
from .transport.search import Search

_BETWEEN_ROUNDS = 25  # draws of the surrogate chain
_HASTE = 12  # the same for each draw of the true chain, beside other blocks
_LATER = 0.3  # of the draws so far: the longest wait for a round
_PATIENCE = 300  # draws, after which the emulator must pay, so that most of the usual tuning is left
_MOVES = 2  # of delayed acceptance before a round
_FEWEST_MOVES = 10  # that can show whether it pays
_THOROUGH = 4  # times the usual length, for an exploration that must miss nothing
_FEW = 10  # dimensions, at which a map is fitted again for a tenth more calls. With more, a fit takes long


class Schedule:
    def __init__(self, true: TuningChain, oracle: Oracle, training: Training, chain: SurrogateChain) -> None:
        self._true, self._oracle, self.training, self.chain = true, oracle, training, chain
        self.phase = Phase.TRAINING
        self.validation: Validation | None = None
        self._search, self._mapped = Search(), 0  # the second counts the calls of the last map
        self._transport: TransportMap | None = None

    @property
    def trainings(self) -> list[Training]:
        return [self.training]

    @property
    def surrogate(self) -> Surrogate:
        return self.training.surrogate

    def tell(self, report: Report) -> None:
        report.validation = self.validation

    def advance(self, rounds: int) -> None:
        """Make one tuning draw of the true chain."""
        raise NotImplementedError

    def finish(self) -> None:
        """Tuning has ended. Raise unless the emulator can be used."""
        raise NotImplementedError

    def _review(self, is_last: bool = False) -> None:
        training = self.training
        explored = self.chain.explore(training.nodes.level, _THOROUGH if is_last else 1)
        training.review(explored, self._map(), is_last)
        self.chain.use(training.surrogate)

    def _map(self) -> TransportMap | None:
        """One that straightens the posterior, if that is curved.

        It is fitted to the true calls. The surrogate chain's own has learned the emulator's errors too.
        """
        nodes = self.training.nodes
        if nodes.may_use_map and self.chain.tuner.metropolis.transport:
            calls = nodes.fit.nodes[: len(nodes.fit.errors)]
            x, lp = np.array([call.x for call in calls]), np.array([call.lp for call in calls])
            if len(x) >= (1 + (x.shape[1] / _FEW) ** 2 / 10) * self._mapped:
                with algebra(), suppress(np.linalg.LinAlgError):
                    everywhere, self._mapped = np.outer([-np.inf, np.inf], np.ones(x.shape[1])), len(x)
                    if best := self._search.best(Sample.of(x, lp), everywhere):
                        self._transport = best.transport
        return self._transport


class Alone(Schedule):
    """Nothing but the emulator changes the posterior. So the true chain waits, and training can end."""

    def advance(self, rounds: int) -> None:
        if self.phase == Phase.TUNING:
            self.chain.advance()
        elif self.phase == Phase.CHECKING:
            self._check()
        for _ in range(rounds):
            if self.phase == Phase.TRAINING:
                self._train()

    def _train(self) -> None:
        training, chain = self.training, self.chain
        is_last = training.is_sound
        chain.advance(max(DRAWS - chain.draws, _BETWEEN_ROUNDS) if is_last else _BETWEEN_ROUNDS)
        self._review(is_last)
        if training.left <= 0 or (is_last and training.is_sound) or training.is_hopeless:
            self._end_training()
            chain.advance(DRAWS - chain.draws)
            self.phase = Phase.CHECKING

    def _end_training(self) -> None:
        self.training.fall_back()
        self.chain.use(self.training.surrogate)

    def _check(self) -> None:
        self.training.measure(self.chain.explore(self.training.nodes.level, is_fair=True))
        self.training.check_worth(is_final=True)
        self.phase = Phase.TUNING

    def finish(self) -> None:
        if self.phase != Phase.TUNING:
            raise SurrogateFailure(TOO_SHORT)


class Approximating(Alone):
    """No true call will correct the draws. So training goes on while it can, and its result is validated."""

    def __init__(
        self, true: TuningChain, oracle: Oracle, training: Training, chain: SurrogateChain, reserve: int
    ) -> None:
        """The `reserve` of calls is for that."""
        super().__init__(true, oracle, training, chain)
        self._reserve = reserve

    def _end_training(self) -> None:
        """The latest fit has most calls, and the validation will show any fault."""

    def _check(self) -> None:
        training = self.training
        explored = self.chain.explore(training.nodes.level, 2 * _THOROUGH, is_fair=True)
        count = int(max(self._reserve + min(training.left, 0), 0))
        self.validation = validation.validate(self._oracle, training.nodes, explored, count)
        training.left -= count
        self.phase = Phase.TUNING
        if self.validation.doubt and training.left > 0:
            training.aim_higher(self._map())
            self.chain.use(training.surrogate)
            self.validation, self.phase = None, Phase.TRAINING


class BesideOthers(Schedule):
    """The true chain must move, so that the other blocks can tune. They may lead it anywhere at any time."""

    _due = _wait = _moves = 0

    def advance(self, rounds: int) -> None:
        training, nodes = self.training, self.training.nodes
        nodes.draws += 1
        self.chain.advance(_HASTE * (self.chain.draws < DRAWS))
        for _ in range(_MOVES if (is_due := nodes.draws >= self._due) else 1):
            self._move()
        if not is_due:
            return
        self._review()
        longest = max(1, int(_LATER * nodes.draws))
        is_spent = training.left <= 0
        self._wait = longest if is_spent else min(max(2 * self._wait, 1), longest) if training.is_sound else 1
        self._due = nodes.draws + self._wait
        if is_spent or training.is_hopeless or nodes.draws > _PATIENCE:
            training.check_worth(is_final=nodes.draws > _PATIENCE)

    def _move(self) -> None:
        true, self._moves = self._true, self._moves + 1
        alpha, shortfall = self.chain.move_true_chain()
        call = self._oracle.latest()
        if shortfall > UNDERVALUED:
            delayed.true_step(true.chain, true.kernel.walk_only)
        self.training.add_move(call, alpha, true.state.lp)

    def finish(self) -> None:
        if self._moves < _FEWEST_MOVES:
            raise SurrogateFailure(TOO_SHORT)
        self.training.check_worth(is_final=True)
