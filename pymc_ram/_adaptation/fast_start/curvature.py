"""The phase that measures the curvature at one point. It needs no draws, so it works during a climb."""

from contextlib import nullcontext

import numpy as np

from .. import curvature
from . import suggestions
from .phase import Candidate, StartPhase, trusting_counter

# Cycles after a member last climbed in which this phase runs. Later, its draws are a better guide.
_CYCLES = 3
_REACH = 0.25  # the length of the finite differences, in the standard deviations that S implies
_ALIKE = 0.25  # two measurements agree if the logs of their variance ratios have a lower standard deviation


class CurvaturePhase(StartPhase):
    """Takes second differences of the log density along the columns of S. The chain stands still."""

    _last: np.ndarray | None = None

    def begin(self) -> int:
        if self.progress.stationary.min() > _CYCLES:
            return 0
        members, d = self.tuning.state.x.shape
        self._steps = np.moveaxis(self.tuning.S, 2, 0) * (_REACH / self.tuning.rule.spread)
        self._rises = np.zeros((curvature.count(d), members))
        return len(self._rises)

    def run(self, done: int, budget: int) -> int:
        points = self.tuning.state.x + curvature.offsets(self._steps, done, done + budget)
        chain = self.tuning.chain
        with chain.density.fetching(chain, points[:, 0]) if chain.walkers else nullcontext():
            self._rises[done : done + budget] = chain.gains(points)
        return budget

    def end(self) -> None:
        tuning, progress, d = self.tuning, self.progress, len(self._steps)
        precision = -np.moveaxis(curvature.derivatives(self._rises, d)[1], 2, 0)
        relative = suggestions.from_curvature(precision / _REACH**2)
        is_sure = self._is_as_before(tuning.S @ suggestions.factor_of(relative)[0])
        is_sure &= np.isfinite(self._rises).all(axis=0) & (precision.diagonal(0, 1, 2) > 0).all(axis=1)
        progress.candidates.append(Candidate.of(tuning, relative, progress.stationary <= _CYCLES, is_sure))
        n = tuning.rule_state.counters["n"]
        quiet = progress.is_sure = is_sure & (progress.stationary > 0)
        n[quiet] = np.maximum(n[quiet], trusting_counter(d))

    def _is_as_before(self, root: np.ndarray) -> np.ndarray:
        """By member, whether the curvature agrees with the last measurement.

        Such a shape is worth keeping from the rule's noise, since t-pCN needs a finer shape than a walk.
        """
        last, self._last = self._last, root
        if last is None:
            return np.zeros(len(root), bool)
        variances = np.linalg.eigvalsh(suggestions.whiten(root @ root.swapaxes(1, 2), last))
        return np.asarray(np.log(variances).std(axis=1) < _ALIKE)
