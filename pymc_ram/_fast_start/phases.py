"""The phases of the fast start.

A phase costs a known number of evaluations and can pause after any of them, so that a stored draw
never takes longer during the fast start than after it.
"""

from collections.abc import Sequence

import numpy as np

from .._kernel.driver import Driver, Kernel
from .._kernel.state import Law, Moments, Proposal
from .suggestions import log_volume

RESCALE_FROM = 4.0
"""The counter at which a quick search for the scale starts."""


_CHECKS = 4


class Phase:
    def __init__(self, length: int) -> None:
        self.length, self.done = length, 0

    def advance(self, driver: Driver, budget: int) -> int:
        """Spend some of the budget, and return how much."""
        spent = self._run(driver, min(budget, self.length - self.done))
        self.done += spent
        return spent

    def _run(self, driver: Driver, budget: int) -> int:
        raise NotImplementedError


class AxisSearch(Phase):
    """Finds each coordinate's scale, across any number of orders of magnitude, while it climbs."""

    SWEEPS, AVERAGED = 40, 10

    def __init__(self, kernel: Kernel, noisy: bool) -> None:
        x = kernel.walkers.x
        super().__init__(self.SWEEPS * x.shape[1])
        self._noisy = noisy
        kernel.proposal.axes[:] = 0.5 + 1e-6 * np.abs(x)
        self._log_lengths = np.zeros_like(x)

    def _run(self, driver: Driver, budget: int) -> int:
        axes = driver.kernel.proposal.axes
        d = axes.shape[1]
        count = min(budget, d - self.done % d)
        if self._noisy:  # one lucky estimate would reject everything, and shrink every length to nothing
            driver.refresh()
            count = 1
        driver.iterate(count, driver.kernel.rule._replace(law=Law.AXIS.value, jump_stride=0, restrained=True))
        sweeps, within = divmod(self.done + count, d)
        if not within and sweeps > self.SWEEPS - self.AVERAGED:
            self._log_lengths += np.log(np.abs(axes)) / self.AVERAGED
        return count

    def deviations(self) -> np.ndarray:
        """Each coordinate's conditional standard deviation, roughly."""
        return np.exp(self._log_lengths) / 2


class Window(Phase):
    """Runs the paper's rule, and adds each half of its draws to one of two sets of moments."""

    def __init__(self, length: int, kernel: Kernel, halves: Sequence[Moments], conditional: bool) -> None:
        super().__init__(length)
        self._halves, self._before = halves, kernel.walkers.lanes.copy()
        self.stride = max(1, kernel.walkers.x.shape[1] // 2)
        self._conditional = conditional

    def _run(self, driver: Driver, budget: int) -> int:
        left_in_first = self.length // 2 - self.done
        count = min(budget, left_in_first) if left_in_first > 0 else budget
        rule = driver.kernel.rule._replace(adapt_scale=True, stride=self.stride, restrained=True)
        driver.iterate(count, rule, moments=self._halves[left_in_first <= 0])
        return count

    def relative_acceptance(self, kernel: Kernel) -> np.ndarray:
        """Each lane's acceptance rate over its target."""
        now, before = kernel.walkers.lanes, self._before
        return (now["alpha"] - before["alpha"] + 1e-9) / (now["aim"] - before["aim"] + 1e-9)


class Curvature(Phase):
    """Takes second differences of the log density along the columns of S. The chain stands still."""

    def __init__(self, kernel: Kernel, reach: np.ndarray) -> None:
        """`reach` is the length of the differences, in standard deviations as S has them."""
        lanes, d = kernel.walkers.x.shape
        super().__init__(self.cost(d))
        self._reach = reach
        self._steps = kernel.proposal.S.swapaxes(1, 2) * (reach / kernel.rule.spread)[:, None, None]
        self._pairs = np.tril_indices(d, -1)
        self._x = kernel.walkers.x
        # Two directions that mix all the columns, and their opposites.
        mixed = np.array([np.ones(d), (-1.0) ** np.arange(d)]) * 2 / np.sqrt(d)
        self._checks = np.concatenate([mixed, -mixed])
        self._values = np.zeros((lanes, self.length))

    @staticmethod
    def cost(d: int) -> int:
        return d * (d + 3) // 2 + _CHECKS

    def _offset(self, k: int) -> np.ndarray:
        d = self._x.shape[1]
        if k >= self.length - _CHECKS:
            return self._checks[k - self.length] @ self._steps
        if k < 2 * d:
            return self._steps[:, k] if k < d else -self._steps[:, k - d]
        return self._steps[:, self._pairs[0][k - 2 * d]] + self._steps[:, self._pairs[1][k - 2 * d]]

    def _run(self, driver: Driver, budget: int) -> int:
        for k in range(self.done, self.done + budget):
            self._values[:, k] = driver.probe(self._x + self._offset(k))
        return budget

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the Hessian, in units where a perfect S makes it the identity.

        Also say for each lane whether it predicts two further differences, as at a kink it does not.
        """
        (lanes, d), (i, j) = self._x.shape, self._pairs
        drops = -self._values
        forward, backward, mixed, checks = np.split(drops, [d, 2 * d, self.length - _CHECKS], axis=1)
        precision = np.zeros((lanes, d, d))
        precision[:, range(d), range(d)] = forward + backward
        precision[:, i, j] = precision[:, j, i] = mixed - forward[:, i] - forward[:, j]
        predicted = np.einsum("ci,gij,cj->gc", self._checks[:2], precision, self._checks[:2])
        found = checks[:, :2] + checks[:, 2:]
        is_smooth = (np.abs(found - predicted) < 0.2 * np.abs(found)).all(axis=1)
        return precision / self._reach[:, None, None] ** 2, is_smooth


class Trial(Phase):
    """Tests shapes against each other: at the same acceptance rate, the better one is larger.

    They take short turns, so that each meets the same parts of the target.
    """

    def __init__(self, kernel: Kernel, factors: Sequence[np.ndarray], turns: int, turn: int) -> None:
        super().__init__(len(factors) * turns * turn)
        self._volume = volume = log_volume(kernel.proposal.S)
        self.proposals = [Proposal.of(S * np.exp(volume - log_volume(S))[:, None, None]) for S in factors]
        for proposal in self.proposals:
            proposal.gains["scale_n"] = RESCALE_FROM
        self._turn = turn
        # The standard error of a difference of two log scales, from the recursion's stationary variance.
        self.error = 0.48 * (turns * turn) ** (-1 / 3)

    def _run(self, driver: Driver, budget: int) -> int:
        index, within = divmod(self.done, self._turn)
        count = min(budget, self._turn - within)
        rule = driver.kernel.rule.frozen()._replace(
            adapt_scale=True, lowest=0.0, highest=np.inf, jumping=False, restrained=True
        )
        driver.iterate(count, rule, self.proposals[index % len(self.proposals)])
        return count

    def log_scales(self) -> np.ndarray:
        """How much each shape has grown, by shape and lane."""
        return np.array([log_volume(p.S) for p in self.proposals]) - self._volume
