"""The first phase: each coordinate's scale, across any number of orders of magnitude."""

import numpy as np

from ..._kernels.driver import Driver, Kernel
from ..._kernels.state import Law
from .phase import RESCALE_FROM, Phase, Progress, adopt

_SWEEPS = 40  # a sweep triples a step or cuts it to a fifth, so these span some 15 decades each way
_AVERAGED = 10  # the last sweeps, over which the steps' lengths are averaged


class AxisSearch(Phase):
    """Steps along one axis at a time, and climbs while it does. It runs once."""

    def __init__(self, is_noisy: bool) -> None:
        self._is_noisy = is_noisy

    def begin(self, kernel: Kernel, progress: Progress) -> int:
        if progress.rounds:
            return 0
        x = kernel.walkers.x
        kernel.proposal.axes[:] = 0.5 + 1e-6 * np.abs(x)  # long enough to change a huge coordinate
        self._log_lengths = np.zeros_like(x)
        return _SWEEPS * int(x.shape[1])

    def run(self, driver: Driver, done: int, budget: int) -> int:
        axes = driver.kernel.proposal.axes
        d = int(axes.shape[1])
        count = min(budget, d - done % d)
        if self._is_noisy:  # one lucky estimate would reject everything, and shrink every length to nothing
            driver.refresh()
            count = 1
        driver.iterate(count, driver.kernel.rule._replace(law=Law.AXIS.value, jump_stride=0, restrained=True))
        sweeps, within = divmod(done + count, d)
        if not within and sweeps > _SWEEPS - _AVERAGED:
            self._log_lengths += np.log(np.abs(axes)) / _AVERAGED
        return count

    def end(self, kernel: Kernel, progress: Progress) -> None:
        deviations = np.exp(self._log_lengths) / 2  # the steps settle at about twice a conditional sd
        adopt(kernel, kernel.rule.spread * deviations[:, :, None] * np.eye(deviations.shape[1]))
        kernel.proposal.gains["scale_n"] = RESCALE_FROM
