"""A funnel's neck that the chain does not get into, which a fine ESS and R-hat can hide."""

from collections.abc import Collection, Iterator

import numpy as np

from .._adaptation.transport.orders import edges
from .._kernels.trace import Path
from .monitor import Finding
from .naming import Naming

_FEWEST_DRAWS, _FEWEST_POINTS = 200, 500
_FEWEST_FOR_DOUBT = 50  # draws
_EDGE = 0.02  # the share of the path that makes the edge of a coordinate
_RISE = 3.0  # nats above the median lp. Skewed posteriors reach 2, and a hierarchy's neck from 5 to 100
_STICKY = 0.3  # of the mean acceptance rate
_SURE_DRAWS = 500  # in fewer, one stay of a few draws fills an edge, so the limit is lower


def findings(path: Path, draws: int, interwoven: Collection[str], naming: Naming) -> Iterator[Finding]:
    """In a tail the log density falls. In a neck it rises, since the other coordinates shrink.

    If proposals fail at such an edge of the kept draws, it is they that end there, and not the posterior.
    `interwoven` variables have another kind of move, which takes them through their necks.
    """
    points, marks, _ = path
    if draws < _FEWEST_FOR_DOUBT or len(points) < 2 / _EDGE:
        return
    outer, lp, alpha = edges(points.T, _EDGE), marks["lp"], marks["alpha"]
    rise, acceptance = lp[outer].mean(axis=2) - np.median(lp), alpha[outer].mean(axis=2)
    # One long stay is at the edge of many coordinates. Only the scale has the rise further in too.
    lead = lp[edges(points.T, 0.25)].mean(axis=2)
    side, i = np.unravel_index(lead.argmax(), lead.shape)
    is_spared = naming.layout.by_coordinate([slot.name in interwoven for slot in naming.layout.slots])
    if is_spared[i] or not rise[side, i] > _RISE:
        return
    is_sticky = acceptance[side, i] < _STICKY * min(draws / _SURE_DRAWS, 1.0) ** 2 * alpha.mean()
    if is_sticky and draws >= _FEWEST_DRAWS and len(points) >= _FEWEST_POINTS:
        yield Finding(
            "neck",
            f"The posterior narrows to a neck at {('low', 'high')[side]} values of "
            f"{naming.coordinate(0, int(i))}, where only {acceptance[side, i]:.1%} of proposals are "
            "accepted. Draws may be missing there, whatever the ESS and R-hat say. If it is a scale, use "
            "auto_blocks(), or write what it scales in the non-centred form, mean + scale * offset; or else "
            "raise `tune` and `steps_per_draw`.",
        )
    elif draws < _SURE_DRAWS:
        yield Finding("neck")
