"""Adaptation windows: the draws after which tuning fits its proposals again."""

from .._kernels.trace import Path
from .chain import TuningChain

_FIRST_PER_DIMENSION = 40  # the fewest iterations in a window, for each dimension
_SHORTEST = 100  # the fewest iterations in a window, in any dimension
_SHARE = 0.25  # a window's length over the draws before it, so that the last holds a fair part of tuning


class Windows:
    """Divides tuning into windows of growing length, and keeps the chain's path in the last one."""

    path: Path
    """The path of the window that has just ended, if the chain keeps a trace."""

    def __init__(self, tuning: TuningChain) -> None:
        self._tuning, self._shortest = tuning, max(_FIRST_PER_DIMENSION * tuning.state.x.shape[1], _SHORTEST)
        self._iterations, self._first, self._began = 0, tuning.draws, tuning.draws
        self.count = 0  # the windows that have ended
        if tuning.chain.trace:
            tuning.chain.trace.clear()

    def count_draw(self) -> bool:
        """Count a draw, and return whether it has ended a window."""
        tuning, trace = self._tuning, self._tuning.chain.trace
        self._iterations += tuning.iterations
        if has_ended := (
            tuning.draws - self._began >= _SHARE * (self._began - self._first)
            and (trace.iterations if trace else self._iterations) >= self._shortest
        ):
            self.end()
        return has_ended

    def longer_path(self) -> Path:
        """The path of the window that is under way, or of the one before if that is longer."""
        paths = [self._latest_path(), *([self.path] if self.count else [])]
        return max(paths, key=lambda path: len(path.points) * path.spacing)

    def end(self) -> None:
        self._iterations, self._began, self.count = 0, self._tuning.draws, self.count + 1
        if trace := self._tuning.chain.trace:
            self.path = self._latest_path()
            trace.clear()
        if walkers := self._tuning.chain.walkers:
            walkers.clear()

    def _latest_path(self) -> Path:
        chain = self._tuning.chain
        assert chain.trace
        own: Path | None = chain.walkers and chain.walkers.path()
        return own if own and len(own.points) else chain.trace.path()
