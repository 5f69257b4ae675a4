"""A chain that tunes on the emulated posterior at no cost in calls, and shows training where to call."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ..._kernels import delayed
from ..._kernels.chain import Chain
from ..._kernels.metropolis import Metropolis
from ..._kernels.surrogate import connected, join
from ..._kernels.target import SurrogateFailure
from ..._kernels.trace import Trace
from ..._surrogate.accuracy import Exploration
from ..._surrogate.emulator import Emulator
from ..chain import Addition, TuningChain, iterate
from ..modes.climb import Mode
from ..multimodal import MultimodalTuner
from ..options import TuningOptions
from ..report import Tuned
from ..tuner import MetropolisTuner

DRAWS = 1000  # draws that the surrogate chain needs for its own tuning
_HASTE = 12  # its draws for each draw of the true chain, if other blocks move too
_EXPLORED = 512  # the most points that an exploration records, for each unit of effort
_EXPLORING_DRAWS = 100  # the length of an exploration in draws, for each unit of effort
_SHRUNK = 0.2  # the chain's point is checked once its steps have shrunk to this share of their checked length
_FALSE = 20.0  # nats by which the emulator is too high in a false mode: far more than a rough solver's error


class SurrogateChain:
    """A chain on the emulator with an ordinary tuner, paired with the chain on the true density."""

    def __init__(
        self, true: TuningChain, options: TuningOptions, first: Metropolis, emulator: Emulator
    ) -> None:
        self.true, self._emulator, self._options, self._first = true, emulator, options, first
        # The chart of periodic coordinates that training uses.
        self._domain = first.domain.about(true.state.x)
        self._checked = first.walk.widths  # the shortest step widths that the chain has had in a true mode
        self._chain = Chain(true.state.x)
        self._chain.trace = Trace.empty(true.state.x.shape[1])
        self._connect()
        join(true.chain)
        self.tuner = MetropolisTuner(TuningChain(self._chain, first, options), options, first)
        self._active: MetropolisTuner | MultimodalTuner = self.tuner

    @property
    def draws(self) -> int:
        return self._active.tuning.draws

    @property
    def metropolis(self) -> Metropolis:
        return self._active.metropolis

    def _connect(self) -> None:
        self.true.chain.surrogate = self._chain  # another mode's chain may have had its turn since
        connected(self.true.chain, self._emulator)

    def use(self, emulator: Emulator) -> None:
        """Go on with a new fit, from the true chain's point."""
        if list(map(id, emulator.parts)) != list(map(id, self._emulator.parts)):
            true, self._emulator = self.true.chain, emulator
            self._chain.connect(true.density.approximated_by(emulator, true), true.rng)
            self._connect()
            self._join()

    def tune_in(self, modes: Sequence[Mode]) -> None:
        """Begin tuning again after training has ended, with a chain in each of the modes."""
        self._connect()
        self.true.go_to(modes[0].call, is_known=not (self._emulator.noise or self._options.is_conditional))
        self._active = MultimodalTuner(self._chain, self._options, self._first, modes)

    def advance(self, draws: int = 1) -> None:
        self._connect()
        for _ in range(draws):
            self._chain.is_behind = True
            self._active.move(self._active.tuning.iterations)
            self._active.learn()

    def tune_beside_others(self) -> None:
        """Make the draws that go with one draw of the other blocks."""
        self.advance(_HASTE * (self.draws < DRAWS))

    def check_place(self, true_log_densities: Callable[[np.ndarray], np.ndarray]) -> None:
        """Raise if the chain is trapped in a narrow mode that only the emulator has.

        Its steps shrink to fit such a mode, so the solver is called only when they have shrunk.
        """
        if ((widths := self.metropolis.walk.widths) < _SHRUNK * self._checked).any():
            state, self._checked = self._chain.state, np.minimum(self._checked, widths)
            if true_log_densities(state.x.copy())[0] < state.lp - _FALSE:
                raise SurrogateFailure("it had a mode where the solver has none")

    def freeze(self) -> Tuned:
        self._connect()
        return self._active.freeze()

    def log_density(self, x: np.ndarray) -> float:
        self._connect()
        return self._chain.log_density(x)

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        return np.array(list(map(self.log_density, points)))

    def _join(self) -> float:
        """Move to the true chain's point, and return the emulated log density there."""
        before = self._chain.state.lp
        if np.isfinite(change := join(self.true.chain) - before):
            # Count the jump, or tuning would mistake each way back up for a climb.
            self._chain.state.members["height"] += change
        return self._chain.state.lp

    def move_true_chain(self, inner: Metropolis | None) -> tuple[float, float]:
        """Make one delayed-acceptance move of the true chain.

        Return its acceptance probability, and the nats by which the emulator was too low where it began. With
        no `inner` kernel, the proposal is a draw of this chain's own tuning.
        """
        self._connect()
        self._join()
        delayed.move(self.true.chain, inner or self.tuner.metropolis, None if inner else self.advance)
        self._join()
        return self.true.chain.corrections[-1][:2]

    def explore(self, level: float, effort: int = 1, is_fair: bool = False) -> Exploration:
        """Run a copy of the chain on a density that is flattened below `level`, to reach into the tails.

        Unless `is_fair`, the copy also has tuning's tilt and its limits on steps, for which the points'
        masses are not corrected.
        """
        self._connect()
        true, tuning = self.true.chain, self.tuner.tuning
        chain, kernel = copy.deepcopy(self._chain), tuning.kernel
        chain.connect(true.density.approximated_by(self._emulator._replace(level=level), true), true.rng)
        chain.trace = Trace.empty(chain.state.x.shape[1], effort * _EXPLORED)
        chain.refresh()
        biases: list[Addition] = [self.tuner.tpcn.tilt] if self.tuner.tpcn else []
        biases.append(copy.deepcopy(tuning.restraint))
        iterate(chain, kernel, effort * _EXPLORING_DRAWS * tuning.iterations, *biases * (not is_fair))
        points, marks, _ = chain.trace.path()
        lp = np.array([self._chain.log_density(x) for x in points])
        if not (is_valid := np.isfinite(lp + marks["lp"])).any():
            raise SurrogateFailure("the model ruled out its outputs")
        return Exploration(self._domain.wrapped(points[is_valid]), lp[is_valid], marks["lp"][is_valid])
