"""Where the next climb begins: at the candidate that is least likely to lie in a known basin.

That is the one whose nearest better point is farthest, as in nearest-better clustering.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..._algebra import algebra
from ..._surrogate.oracle import Call, Oracle
from .climb import Mode
from .prior import Prior

_HOPS = 0.75  # the share of the candidates that are hops, where those are wanted
_REDRAWN = 0.15  # the chance that a hop redraws an input that is not loose
_WIDER = 1.3  # than the Gaussian at the prior's peak, as the logit of a uniform variable is
_WORST = 0.2  # the share of the candidates that are too low to start from
_MOST = 400  # that are remembered, and as many of the climbs' points


class Candidates:
    def __init__(self, oracle: Oracle, prior: Prior, start: Call, inputs: np.ndarray) -> None:
        self._oracle, self._prior, self._start, self._inputs = oracle, prior, start, inputs
        self._unused: list[tuple[Call, bool]] = []  # and whether it is a hop
        self._visited: list[Call] = []

    def draw(self, best: Mode, may_hop: bool) -> tuple[np.ndarray, bool]:
        """From the prior; or else a hop, which keeps most of what the best mode knows well.

        In a false mode a rate is often so high or so low that it no longer matters, and no slope leads back.
        """
        rng, inputs, x = self._oracle.rng, self._inputs, best.call.x.copy()
        is_hop = may_hop and rng.random() < _HOPS
        if is_hop:
            is_redrawn = np.isin(inputs, best.loose) | (rng.random(len(inputs)) < _REDRAWN)
            inputs = inputs[is_redrawn] if is_redrawn.any() else rng.choice(inputs, 1)
        x[inputs] = self._prior.draw(rng, best.call.x, _WIDER if is_hop else 1.0)[inputs]
        return x, is_hop

    def add(self, call: Call, is_hop: bool) -> None:
        if call.outputs is not None and call.lp > -np.inf:
            self._unused = [*self._unused[1 - _MOST :], (call, is_hop)]

    def visit(self, calls: list[Call]) -> None:
        """Climbs have been there."""
        self._visited = [*self._visited, *calls][-_MOST:]

    @property
    def calls(self) -> list[Call]:
        return [*(call for call, _ in self._unused), *self._visited]

    def take(self, best: Mode) -> tuple[Call, bool] | None:
        """All are compared with the best mode's values of the coordinates that feed no box."""
        if not (count := len(self._unused)):
            return None
        calls, inputs = self.calls, self._inputs
        x = np.tile(best.call.x, (len(calls), 1))
        x[:, inputs] = [call.x[inputs] for call in calls]
        lp = np.array([call.lp for call in calls])
        if len(inputs) < x.shape[1]:
            lp = self._oracle.replay(x, np.array([call.outputs for call in calls]))
        with algebra():
            places = x[:, inputs] / (x[:, inputs].std(axis=0) + 1e-300)
            gaps = np.where(lp > lp[:count, None], cdist(places[:count], places), np.inf).min(axis=1)
            is_fair = lp[:count] >= np.quantile(lp[:count], _WORST, method="higher")
        start, is_hop = self._unused.pop(int(np.where(is_fair, gaps, -1.0).argmax()))
        self.visit([start])
        return start, is_hop
