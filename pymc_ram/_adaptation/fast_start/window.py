"""The phase in which the paper's rule runs, and the draws are read."""

import numpy as np

from ..._kernels.driver import Driver, Kernel
from ..._kernels.state import OFF, Moments
from . import suggestions
from .phase import RESCALE_FROM, Offer, Phase, Progress

_GROWTH = 1.4  # of the windows' length, so that the last one always holds a fair part of tuning
_TOO_FEW = 0.5  # of the target acceptance rate: below it, the rule alone would be slow to shrink S
_TOO_MANY = 1.5  # the same for a noisy log density, where the search for scales can end far too short
_CLIMBERS_CUT = 4.0  # of the rule's counter, since the shape that is needed changes on the way
_SPIKE_ROUNDS = 6  # after a lane last climbed; a later spike is a visit to a heavy tail
_EFFICIENCY = 0.5  # a random walk gives at most about this many effective draws in d iterations
_TO_OVERRULE = 10  # effective draws per dimension: fewer would only add noise to a shape that is sure


def first_counter(d: int) -> float:
    """The counter at which the rule's gain is 0.2. More would only add noise to the shape."""
    return float((5.0 * d) ** 1.5)


class Window(Phase):
    """Runs the rule, sees which lanes are climbing, and offers the shape of the others' draws.

    A lane is climbing while it finds log densities well above its best so far. Its draws are then forgotten,
    and its scale adapts quickly.
    """

    def __init__(self, kernel: Kernel, is_conditional: bool, is_noisy: bool) -> None:
        self._is_conditional, self._most = is_conditional, _TOO_MANY if is_noisy else np.inf
        self._halves = [Moments.about(kernel.walkers.x, is_conditional) for _ in range(2)]
        self._stride = max(1, kernel.walkers.x.shape[1] // 2)  # nearer draws tell nothing new
        self._contexts = np.zeros(len(kernel.walkers.x))  # values of the other blocks since a lane climbed
        self._climbs = np.zeros(len(kernel.walkers.x), int)  # rounds in a row
        self._rules = kernel.rule._replace(), kernel.rule  # the kernel's, and ours that was made from it

    def begin(self, kernel: Kernel, progress: Progress) -> int:
        self._forget(kernel, progress.calm == 0)
        self._before, self._first_half = kernel.walkers.lanes.copy(), progress.length // 2
        return progress.length

    def _forget(self, kernel: Kernel, lanes: np.ndarray) -> None:
        for half in self._halves:
            half.restart(kernel.walkers.x, lanes)
        totals = kernel.walkers.lanes  # heights count from the peak, or a long climb would swamp them
        totals["height"][lanes] -= totals["peak"][lanes]
        totals["peak"][lanes] = 0.0
        self._contexts[lanes] = 0

    def run(self, driver: Driver, done: int, budget: int) -> int:
        is_first = done < self._first_half
        count = min(budget, self._first_half - done) if is_first else budget
        if self._rules[0] is not (rule := driver.kernel.rule):
            self._rules = rule, rule._replace(adapt_scale=True, stride=self._stride, restrained=True)
        driver.iterate(count, self._rules[1], moments=self._halves[not is_first])
        if self._is_conditional:
            self._contexts += 1
        return count

    def end(self, kernel: Kernel, progress: Progress) -> None:
        d = kernel.walkers.x.shape[1]
        # At equilibrium, two values of lp differ by about sqrt(d). Each change of context adds as much.
        climbing = kernel.walkers.lanes["peak"] > 3 + 3 * np.sqrt(d * (1 + self._contexts))
        self._climbs = np.where(climbing, self._climbs + 1, 0)
        progress.calm = np.where(climbing, 0, progress.calm + 1)
        progress.rounds, progress.length = progress.rounds + 1, int(progress.length * _GROWTH)
        self._set_gains(kernel, climbing)

        S = kernel.proposal.S
        effective = _EFFICIENCY / d * self._stride * sum(half.weight for half in self._halves)
        progress.is_sure = progress.is_sure & ~climbing
        can_tell = ~progress.is_sure | (effective > _TO_OVERRULE * d)
        covariance = suggestions.from_draws(self._halves, S, self._is_conditional)
        progress.offers = [Offer.of(kernel, covariance, can_tell)]
        if not self._is_conditional:  # where it is, the draws spread further than a step should go
            spikes = suggestions.from_spikes(self._halves, S / kernel.rule.spread, effective)
            progress.offers.append(Offer.of(kernel, spikes, can_tell & (progress.calm < _SPIKE_ROUNDS)))

    def _set_gains(self, kernel: Kernel, climbing: np.ndarray) -> None:
        """Easy acceptance is no reason to hurry: it may be a visit to a heavy tail."""
        gains, d = kernel.proposal.gains, kernel.walkers.x.shape[1]
        alpha, aim = (kernel.walkers.lanes[name] - self._before[name] for name in ("alpha", "aim"))
        is_off = (alpha < _TOO_FEW * aim) | (alpha > self._most * aim)
        gains["scale_n"] = np.where(climbing | is_off, RESCALE_FROM, OFF)
        gains["n"][climbing] = np.maximum(gains["n"][climbing] / _CLIMBERS_CUT, first_counter(d))

    def still_climbing(self, rounds: int) -> np.ndarray:
        """The lanes that climbed in each of the last two rounds. Once can be a return from a long tail."""
        return self._climbs >= min(2, max(1, rounds))
