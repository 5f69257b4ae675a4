"""When the learners that refit as tuning goes on take stock, and the stretch of path that they read."""

from .._chain.learner import Host, Learner
from .._kernels.driver import Kernel
from .._kernels.trace import Path, Trail

_FIRST_PER_DIMENSION, _SHORTEST = 40, 100  # iterations
_SHARE = 0.25  # of the draws so far, for each later round: so the last always holds a fair part of tuning
_YOUNG = 100  # draws; rounds that grow from there number ten in the usual tuning
_MOST_POINTS, _MOST_NUMBERS = 2048, 2**18  # in a trail


class Rounds(Learner):
    """List it before those that ask `has_ended` after a tuning draw."""

    path: Path
    """Of the round that has just ended, if the chain has one lane. Freezing ends a round too."""

    def equip(self, kernel: Kernel) -> None:
        lanes, d = kernel.walkers.x.shape
        self._shortest = max(_FIRST_PER_DIMENSION * d, _SHORTEST)
        if lanes == 1 and kernel.ownership is None:
            kernel.trail = Trail.empty(min(_MOST_POINTS, _MOST_NUMBERS // d // 2 * 2), d)

    def start(self, chain: Host) -> None:
        self._iterations, self.has_ended = 0, False
        self._first = self._began = chain.draws

    def forget(self, chain: Host) -> None:
        if trail := chain.kernel.trail:
            trail.clear()
        self.start(chain)

    def hasten(self) -> None:
        """Something new is to be learned, which needs many rounds however late it has come."""
        self._first = max(self._first, self._began - _YOUNG)

    def tune(self, chain: Host) -> None:
        trail = chain.kernel.trail
        self._iterations += chain.iterations
        self.has_ended = (
            chain.draws - self._began >= _SHARE * (self._began - self._first)
            and (trail.iterations if trail else self._iterations) >= self._shortest
        )
        if self.has_ended:
            self.freeze(chain)

    def freeze(self, chain: Host) -> None:
        self._iterations, self._began = 0, chain.draws
        if trail := chain.kernel.trail:
            self.path = trail.path()
            trail.clear()
