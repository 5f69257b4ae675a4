"""The phase in which the adaptation rule runs, and the draws suggest new shapes for S."""

import numpy as np

from ..chain import TuningChain
from ..moments import Moments
from ..rules import OFF
from . import suggestions
from .phase import RESCALE_FROM, Candidate, Progress, StartPhase, delayed_counter

_GROWTH = 1.4  # the factor on the phase's length in each cycle, so that the last holds a fair part of tuning
_TOO_FEW = 0.5  # a share of the target acceptance rate, below which the rule alone would be slow to shrink S
# A multiple of the target acceptance rate, above which S is rescaled on a noisy log density. There the search
# along the axes can end with steps that are far too short.
_TOO_MANY = 1.5
# Divides the rule's counter while a member climbs, since the best shape changes on the way.
_CLIMBERS_CUT = 4.0
_SPIKE_CYCLES = 6  # cycles after a climb in which spikes count. A later spike is a visit to a heavy tail
_EFFICIENCY = 0.5  # a random walk gives at most about this many effective draws in d iterations
_TO_OVERRULE = 10  # effective draws per dimension: fewer would only add noise to a shape that is sure


def first_counter(d: int) -> float:
    """The counter at which the rule's gain is 0.2. More would only add noise to the shape."""
    return float((5.0 * d) ** 1.5)


class RulePhase(StartPhase):
    """Runs the rule, sees which members are climbing, and makes a candidate of the others' draws.

    A member is climbing while it finds log densities well above its best so far. Its draws are then
    forgotten, and its scale adapts quickly.
    """

    only_iterates = True

    def __init__(self, tuning: TuningChain, progress: Progress, is_conditional: bool, is_noisy: bool) -> None:
        super().__init__(tuning, progress)
        x = tuning.state.x
        self._is_conditional, self._most = is_conditional, _TOO_MANY if is_noisy else np.inf
        self._stride = max(1, x.shape[1] // 2)  # iterations between recorded points. Nearer ones add little
        origin = tuning.chain.origin if is_conditional else None
        self._halves = [Moments(x, self._stride, origin) for _ in range(2)]
        self._contexts = np.zeros(len(x))  # how often the other blocks have moved since each member climbed
        self._climbs = np.zeros(len(x), int)  # the cycles in a row in which each member has climbed

    def begin(self) -> int:
        climbed, members = self.progress.stationary == 0, self.tuning.state.members
        for half in self._halves:
            half.restart(self.tuning.state.x, climbed)
        members["height"][climbed] -= members["peak"][climbed]  # or a long climb would swamp later heights
        members["peak"][climbed] = self._contexts[climbed] = 0.0
        self._before, self._first_half = self.tuning.snapshot(), self.progress.length // 2
        return self.progress.length

    def run(self, done: int, budget: int) -> int:
        is_first = done < self._first_half
        count = min(budget, self._first_half - done) if is_first else budget
        self.tuning.iterate(count, self.tuning.restraint, self._halves[not is_first])
        if self._is_conditional:
            self._contexts += max(count * self.tuning.turns / self.tuning.iterations, 1.0)
        return count

    def end(self) -> None:
        tuning, progress, d, S = self.tuning, self.progress, self.tuning.state.x.shape[1], self.tuning.S
        # At equilibrium, two values of lp differ by about sqrt(d). Each change of context adds as much.
        climbing = tuning.state.members["peak"] > 3 + 3 * np.sqrt(d * (1 + self._contexts))
        self._climbs = np.where(climbing, self._climbs + 1, 0)
        progress.stationary = np.where(climbing, 0, progress.stationary + 1)
        progress.cycles, progress.length = progress.cycles + 1, int(progress.length * _GROWTH)
        self._set_gains(climbing)

        effective = _EFFICIENCY / d * self._stride * sum(half.weight for half in self._halves)
        progress.is_sure = progress.is_sure & ~climbing
        can_tell = ~progress.is_sure | (effective > _TO_OVERRULE * d)
        covariance = suggestions.from_draws(self._halves, S, self._is_conditional)
        progress.candidates = [Candidate.of(tuning, covariance, can_tell)]
        if not self._is_conditional:  # other blocks spread the draws further than a step should go
            spikes = suggestions.from_spikes(self._halves, S / tuning.rule.spread, effective)
            progress.candidates.append(
                Candidate.of(tuning, spikes, can_tell & (progress.stationary < _SPIKE_CYCLES))
            )

    def _set_gains(self, climbing: np.ndarray) -> None:
        """Rescale S quickly for members that climb or accept too few steps, and raise a climber's gain.

        A high acceptance rate counts only with noise. Otherwise it may be a visit to a heavy tail.
        """
        counters, d = self.tuning.rule_state.counters, self.tuning.state.x.shape[1]
        count, rate, target = self.tuning.walks_since(self._before)
        is_off = (count > 0) & ((rate < _TOO_FEW * target) | (rate > self._most * target))
        counters["scale_n"] = np.where(climbing | is_off, RESCALE_FROM + delayed_counter(self.tuning), OFF)
        counters["n"][climbing] = np.maximum(counters["n"][climbing] / _CLIMBERS_CUT, first_counter(d))

    @property
    def still_climbing(self) -> np.ndarray:
        """The members that climbed in each of the last two cycles. Once can be a return from a long tail."""
        return self._climbs >= min(2, max(1, self.progress.cycles))
