"""Noticing a neck that the chain does not get into, which a fine ESS and R-hat can hide."""

import numpy as np

from .._adaptation.transport.orders import edges
from .._chain.learner import Host, Learner

_FEWEST_DRAWS, _FEWEST_POINTS = 200, 500
_FEWEST_FOR_DOUBT = 50  # draws
_EDGE = 0.02  # the share of the path that makes the edge of a coordinate
_RISE = 3.0  # nats above the median lp. Skewed posteriors reach 2, and a hierarchy's neck from 5 to 100
_STICKY = 0.3  # of the mean acceptance rate
_SURE_DRAWS = 500  # in fewer, one stay of a few draws fills an edge, so the limit is lower


class NeckWatch(Learner):
    """In a tail the log density falls. In a neck it rises, since the other coordinates shrink.

    If proposals fail at such an edge of the kept draws, it is they that end there, and not the posterior.
    """

    def __init__(self) -> None:
        self._draws_before: int | None = None

    def check(self, chain: Host) -> None:
        self._draws_before = chain.draws if self._draws_before is None else self._draws_before
        kept = chain.draws - self._draws_before
        if kept < _FEWEST_FOR_DOUBT or chain.kernel.trail is None:
            return
        points, marks, _ = chain.kernel.trail.path()
        if len(points) < 2 / _EDGE:
            return
        outer, lp, alpha = edges(points.T, _EDGE), marks["lp"], marks["alpha"]
        rise, acceptance = lp[outer].mean(axis=2) - np.median(lp), alpha[outer].mean(axis=2)
        # One long stay is at the edge of many coordinates. Only the scale has the rise further in too.
        lead = lp[edges(points.T, 0.25)].mean(axis=2)
        layout = chain.monitor.naming.layout
        is_spared = layout.by_coordinate([slot.name in chain.monitor.relieved for slot in layout.slots])
        side, i = np.unravel_index(lead.argmax(), lead.shape)
        limit = _STICKY * min(kept / _SURE_DRAWS, 1.0) ** 2
        if is_spared[i] or not rise[side, i] > _RISE:
            return
        if kept < _SURE_DRAWS:
            chain.monitor.doubt("neck")
        if (
            kept >= _FEWEST_DRAWS
            and len(points) >= _FEWEST_POINTS
            and acceptance[side, i] < limit * alpha.mean()
        ):
            name = chain.monitor.naming.coordinate(0, int(i))
            chain.monitor.note(
                "neck",
                f"The posterior narrows to a neck at {('low', 'high')[side]} values of {name}, where only "
                f"{acceptance[side, i]:.1%} of proposals are accepted. Draws may be missing there, whatever "
                "the ESS and R-hat say. If it is a scale, use auto_blocks(), or write what it scales in the "
                "non-centred form, mean + scale * offset; or else raise `tune` and `steps_per_draw`.",
            )
