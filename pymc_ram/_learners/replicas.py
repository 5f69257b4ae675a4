"""Storing a tempered chain's ladder and hot replicas, so that it can be resumed."""

from collections.abc import Mapping

import numpy as np

from .._adaptation.temperatures import MOST_AUTO_LEVELS
from .._chain.learner import Host, Learner
from .._kernels.state import Proposal, Walkers
from .._results import record as _record

_DENSITIES = ("lp", "huge", "excess")  # of a lane. A random log density must not be estimated afresh


class Replicas(Learner):
    def __init__(self, levels: int | None) -> None:
        self._most = levels or MOST_AUTO_LEVELS
        self._saved: _record.Saved | None = None

    def annexes(self, d: int) -> Mapping[str, int]:
        return {"ladder": self._most * (d // 2 + 2), "replicas": self._most * (d + len(_DENSITIES))}

    def save(self, chain: Host) -> dict[str, np.ndarray]:
        ladder = chain.kernel.ladder
        assert ladder is not None
        betas, factors = ladder.levels["beta"], _record.pack(chain.kernel.proposal.S)
        parts = len(betas), betas, ladder.centre, ladder.inverse_width, factors
        return {"ladder": np.concatenate(parts, axis=None)}

    def passing(self, chain: Host) -> dict[str, np.ndarray]:
        walkers = chain.kernel.walkers
        by_level = np.column_stack([walkers.x, *(walkers.lanes[name] for name in _DENSITIES)])
        return {"replicas": by_level.ravel()}

    def restore(self, chain: Host, saved: _record.Saved) -> None:
        """The chain is about to put its one lane in place, so the rest waits for the first draw."""
        self._saved = saved

    def spend(self, chain: Host, budget: int) -> int:
        if self._saved:
            _rebuild(chain, self._saved)
            self._saved = None
        return budget


def _rebuild(chain: Host, saved: _record.Saved) -> None:
    kernel, ladder, replicas = (
        chain.kernel,
        saved.annexes["ladder"].content,
        saved.annexes["replicas"].content,
    )
    if kernel.ladder is None or ladder is None or replicas is None:
        raise AssertionError("`resume` refuses a run with no ladder")
    n, d = int(ladder[0]), saved.x.shape[1]
    betas, centre, inverse_width, factors, _ = np.split(
        ladder[1:], np.cumsum([n, d, d, n * d * (d + 1) // 2])
    )
    by_level = replicas[: n * (d + len(_DENSITIES))].reshape(n, -1)
    kernel.walkers = Walkers.at(by_level[:, :d], kernel.walkers.extent[0])
    for name, column in zip(_DENSITIES, by_level.T[d:], strict=True):
        kernel.walkers.lanes[name] = column
    kernel.proposal = Proposal.of(_record.unpack(factors.reshape(n, -1)), kernel.proposal.gains["n"][[0] * n])
    kernel.ladder = kernel.ladder.at(betas)._replace(centre=centre.copy(), inverse_width=inverse_width.copy())
    chain.monitor.restart(kernel)
