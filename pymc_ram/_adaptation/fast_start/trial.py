"""The phase that tries candidate shapes against S, since heavy tails, kinks and plateaus suggest bad ones."""

from dataclasses import replace

import numpy as np

from ..._kernels.chain import Chain, Stages
from ..._kernels.metropolis import Metropolis
from ..chain import iterate
from ..rules import RuleState
from .phase import RESCALE_FROM, StartPhase, adopt, delayed_counter
from .suggestions import log_volume

_STINTS = 10  # short runs of each shape in turn, so that all shapes meet the same parts of the target
_SHARE = 0.1  # each shape's iterations, as a share of those in the rule's phase
_SHORTEST_STINT = 5  # the fewest iterations in a stint
_CLEARLY = 1.5  # standard errors by which a shape must lose to be dropped


class _Scaling(RuleState):
    """The adaptation of one shape's scale in a trial. Its moves are not recorded."""

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        super().add_to(stages, chain, kernel)
        stages.record = []  # the trace is of the working kernel's moves


class Trial(StartPhase):
    """Scales S and each candidate to the target acceptance rate. The better shape ends up larger."""

    only_iterates = True

    def begin(self) -> int:
        tuning, candidates = self.tuning, [each for each in self.progress.candidates if each.members.any()]
        if not candidates:
            return 0
        self._entered = np.array(
            [np.ones_like(candidates[0].members), *(each.members for each in candidates)]
        )
        self._entrants = list(map(self._entrant, (tuning.S, *(each.S for each in candidates))))
        self._stint = max(_SHORTEST_STINT, int(_SHARE * self.progress.length / _STINTS))
        return len(self._entrants) * _STINTS * self._stint

    def _entrant(self, S: np.ndarray) -> tuple[Metropolis, RuleState]:
        kernel, rule = self.tuning.kernel, self.tuning.rule.frozen()
        scaling = _Scaling(rule._replace(adapt_scale=True, lowest=0.0, highest=np.inf), len(S))
        scaling.counters["scale_n"] = RESCALE_FROM + delayed_counter(self.tuning)
        return replace(kernel, walk=kernel.walk.with_factor(S), tpcn=None, transport=None), scaling

    def run(self, done: int, budget: int) -> int:
        index, within = divmod(done, self._stint)
        count = min(budget, self._stint - within)
        kernel, scaling = self._entrants[index % len(self._entrants)]
        if (target := self.tuning.rule.target_accept) != scaling.rule.target_accept:  # noise moves it
            scaling.rule = scaling.rule._replace(target_accept=target)
        iterate(self.tuning.chain, kernel, count, scaling, self.tuning.restraint)
        return count

    def end(self) -> None:
        """Adopt the most trusted shape that did not clearly lose.

        A trial exposes a bad shape, but in many dimensions it cannot detect that one direction has improved.
        """
        # The standard error of a difference of two log scales, from the recursion's stationary variance.
        error = 0.48 * (_STINTS * self._stint) ** (-1 / 3)
        shapes = np.array([kernel.walk.S for kernel, _ in self._entrants])
        growth = np.array([log_volume(S) for S in shapes]) - log_volume(self.tuning.S)
        growth[~self._entered] = -np.inf
        is_sound = growth >= growth.max(axis=0) - _CLEARLY * error
        winner = len(shapes) - 1 - is_sound[::-1].argmax(axis=0), np.arange(growth.shape[1])
        adopt(self.tuning, shapes[winner])
        self.progress.earned += np.maximum(growth[winner] - growth[0] - error / 2, 0.0)
