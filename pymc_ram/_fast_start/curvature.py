"""The phase that measures the shape at one point. It needs no draws, so it works on the way to the mode."""

import numpy as np

from .._kernel.driver import Driver, Kernel
from . import suggestions
from .phase import Offer, Phase, Progress

_ROUNDS = 3  # after a lane last climbed; later its draws know better
_REACH = 0.25  # the length of the differences, in standard deviations as S has them


class Curvature(Phase):
    """Takes second differences of the log density along the columns of S. The chain stands still."""

    def __init__(self, d: int) -> None:
        self._pairs = np.tril_indices(d, -1)

    def begin(self, kernel: Kernel, progress: Progress) -> int:
        if progress.calm.min() > _ROUNDS:
            return 0
        lanes, d = kernel.walkers.x.shape
        self._steps = kernel.proposal.S.swapaxes(1, 2) * (_REACH / kernel.rule.spread)
        self._drops = np.zeros((lanes, d * (d + 3) // 2))
        return int(self._drops.shape[1])

    def _offset(self, k: int) -> np.ndarray:
        """Each column, then each one's opposite, then each pair's sum."""
        steps, d = self._steps, self._steps.shape[1]
        if k < 2 * d:
            return steps[:, k] if k < d else -steps[:, k - d]
        return np.asarray(steps[:, self._pairs[0][k - 2 * d]] + steps[:, self._pairs[1][k - 2 * d]])

    def run(self, driver: Driver, done: int, budget: int) -> int:
        for k in range(done, done + budget):
            self._drops[:, k] = -driver.probe(driver.kernel.walkers.x + self._offset(k))
        return budget

    def end(self, kernel: Kernel, progress: Progress) -> None:
        (lanes, d), (i, j) = kernel.walkers.x.shape, self._pairs
        forward, backward, mixed = np.split(self._drops, [d, 2 * d], axis=1)
        precision = np.zeros((lanes, d, d))
        precision[:, range(d), range(d)] = forward + backward
        precision[:, i, j] = precision[:, j, i] = mixed - forward[:, i] - forward[:, j]
        relative = suggestions.from_curvature(precision / _REACH**2)
        progress.offers.append(Offer.of(kernel, relative, progress.calm <= _ROUNDS))
