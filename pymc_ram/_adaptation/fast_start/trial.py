"""The phase that guards against bad suggestions: heavy tails, kinks and plateaus all produce them."""

import numpy as np

from ..._kernels.driver import Driver, Kernel
from ..._kernels.state import Proposal
from .phase import RESCALE_FROM, Phase, Progress, adopt
from .suggestions import log_volume

_TURNS = 10  # short ones, so that each shape meets the same parts of the target
_SHARE, _SHORTEST_TURN = 0.1, 5  # a shape's iterations over a window's, and the fewest in a turn
_CLEARLY = 1.5  # standard errors by which a shape must lose


class Trial(Phase):
    """Scales S and each offer to the target acceptance rate. The better shape ends up larger."""

    def begin(self, kernel: Kernel, progress: Progress) -> int:
        offers = [offer for offer in progress.offers if offer.lanes.any()]
        if not offers:
            return 0
        self._entered = np.array([np.ones_like(offers[0].lanes), *(offer.lanes for offer in offers)])
        self._proposals = [Proposal.of(S) for S in (kernel.proposal.S, *(offer.S for offer in offers))]
        for proposal in self._proposals:
            proposal.gains["scale_n"] = RESCALE_FROM
        self._turn = max(_SHORTEST_TURN, int(_SHARE * progress.length / _TURNS))
        return len(self._proposals) * _TURNS * self._turn

    def run(self, driver: Driver, done: int, budget: int) -> int:
        index, within = divmod(done, self._turn)
        count = min(budget, self._turn - within)
        rule = driver.kernel.rule.frozen()._replace(
            adapt_scale=True, lowest=0.0, highest=np.inf, is_trial=True, restrained=True
        )
        driver.iterate(count, rule, self._proposals[index % len(self._proposals)])
        return count

    def end(self, kernel: Kernel, progress: Progress) -> None:
        """Adopt the most trusted shape that did not clearly lose.

        A trial exposes a bad shape, but in many dimensions it cannot see one direction mended.
        """
        # The standard error of a difference of two log scales, from the recursion's stationary variance.
        error = 0.48 * (_TURNS * self._turn) ** (-1 / 3)
        shapes = np.array([proposal.S for proposal in self._proposals])
        growth = np.array([log_volume(S) for S in shapes]) - log_volume(kernel.proposal.S)
        growth[~self._entered] = -np.inf
        is_sound = growth >= growth.max(axis=0) - _CLEARLY * error
        winner = len(shapes) - 1 - is_sound[::-1].argmax(axis=0), np.arange(growth.shape[1])

        adopt(kernel, shapes[winner])
        progress.earned += np.maximum(growth[winner] - growth[0] - error / 2, 0.0)
