"""The phase that measures the shape at one point. It needs no draws, so it works on the way to the mode."""

import numpy as np

from ..._kernels.driver import Driver, Kernel
from . import suggestions
from .phase import Offer, Phase, Progress, trusting_counter

_ROUNDS = 3  # after a lane last climbed; later its draws know better
_REACH = 0.25  # the length of the differences, in standard deviations as S has them
_ALIKE = 0.25  # the standard deviation of the log variances of one measurement, relative to the last


class Curvature(Phase):
    """Takes second differences of the log density along the columns of S. The chain stands still."""

    def __init__(self, d: int) -> None:
        self._pairs = np.tril_indices(d, -1)
        self._last: np.ndarray | None = None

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
        is_sure = self._is_as_before(kernel.proposal.S @ suggestions.factor_of(relative)[0])
        is_sure &= np.isfinite(self._drops).all(axis=1) & (forward + backward > 0).all(axis=1)
        progress.offers.append(Offer.of(kernel, relative, progress.calm <= _ROUNDS, is_sure))
        n = kernel.proposal.gains["n"]
        quiet = progress.is_sure = is_sure & (progress.calm > 0)
        n[quiet] = np.maximum(n[quiet], trusting_counter(d))

    def _is_as_before(self, root: np.ndarray) -> np.ndarray:
        """One curvature at two points is worth keeping from noise: jumps need a finer shape than a walk."""
        last, self._last = self._last, root
        if last is None:
            return np.zeros(len(root), bool)
        variances = np.linalg.eigvalsh(suggestions.whiten(root @ root.swapaxes(1, 2), last))
        return np.asarray(np.log(variances).std(axis=1) < _ALIKE)
