"""A chain that tunes on the emulated posterior at no cost in calls, and shows training where to call."""

import copy

import numpy as np

from .._kernels import delayed
from .._kernels.chain import Chain
from .._kernels.metropolis import Metropolis
from .._kernels.trace import Trace
from .._surrogate.oracle import Oracle
from .._surrogate.training import UNDERVALUED, Exploration, Training
from .chain import TuningChain, iterate
from .options import TuningOptions
from .report import Tuned
from .tuner import MetropolisTuner

_DRAWS, _HASTE = 1000, 12  # of its own tuning, and how many go to one of the true chain's until then
_EXPLORED, _EXPLORING_DRAWS = 256, 60  # points of an exploration, and its length


class SurrogateChain:
    def __init__(
        self, true: TuningChain, options: TuningOptions, first: Metropolis, oracle: Oracle, training: Training
    ) -> None:
        self._true, self._oracle, self.training = true, oracle, training
        self._chain = true.chain.surrogate = Chain(true.state.x)
        self._chain.trace = Trace.empty(true.state.x.shape[1])
        delayed.connected(true.chain, training.surrogate)
        delayed.join(true.chain)
        self.tuner = MetropolisTuner(TuningChain(self._chain, first, options), options, first)

    def train(self) -> None:
        """Make one tuning draw of the true chain."""
        true, training = self._true.chain, self.training
        delayed.connected(true, training.surrogate)
        for _ in range(_HASTE if self.tuner.tuning.draws < _DRAWS else int(training.is_alone)):
            self._advance()
        for _ in range(training.begin_draw()):
            self._check()
        if training.is_review_due and training.review(self._explore(), self.tuner.metropolis.transport):
            self._chain.connect(true.density.approximated_by(training.surrogate, true), true.rng)
            self._join()

    def freeze(self) -> Tuned:
        delayed.connected(self._true.chain, self.training.surrogate)
        return self.tuner.freeze()

    def _advance(self) -> None:
        self._chain.is_behind = True
        self.tuner.move(self.tuner.tuning.iterations)
        self.tuner.learn()

    def _join(self) -> float:
        before = self._chain.state.lp
        if np.isfinite(change := delayed.join(self._true.chain) - before):
            self._chain.state.members["height"] += change  # or tuning would take each return for a climb
        return self._chain.state.lp

    def _check(self) -> None:
        """Make a move of delayed acceptance, and learn from its true call."""
        true = self._true.chain
        self._join()
        delayed.move(true, self.tuner.metropolis, self._advance)
        member, (alpha, shortfall) = true.state.members[0], true.corrections[-1]
        call, error = self._oracle.latest(), float(member["gain"] + member["correction"])
        if shortfall > UNDERVALUED:
            delayed.true_step(true, self._true.kernel.walk_only)
        self.training.add_check(call, alpha, error, true.state.lp)
        self._join()

    def _explore(self) -> Exploration:
        """Run a copy on a flattened density, which reaches further into the tails."""
        true, tuning, level = self._true.chain, self.tuner.tuning, self._join()
        chain, kernel = copy.deepcopy(self._chain), tuning.kernel
        chain.connect(true.density.approximated_by(self.training.surrogate.flattened(level), true), true.rng)
        chain.trace = Trace.empty(chain.state.x.shape[1], _EXPLORED)
        chain.refresh()
        tilts = [self.tuner.tpcn.tilt] if self.tuner.tpcn else []
        iterate(chain, kernel, _EXPLORING_DRAWS * tuning.iterations, *tilts, copy.deepcopy(tuning.restraint))
        points, marks, _ = chain.trace.path()
        return Exploration(
            points, np.array([self._chain.log_density(point) for point in points]), marks["lp"]
        )
