"""Detecting a funnel's neck that the chain does not get into, which a good ESS and R-hat can hide."""

from collections.abc import Collection, Iterator

import numpy as np

from .._adaptation.transport.orders import edges
from .._kernels.necks import Frames
from .._kernels.trace import Path
from .monitor import Finding
from .naming import Naming

_FEWEST_DRAWS = 200  # kept draws needed for a warning
_FEWEST_POINTS = 500  # points of the chain's path needed for a warning
_FEWEST_FOR_DOUBT = 50  # kept draws needed to suspect a neck
_EDGE = 0.02  # the share of the path that makes the edge of a coordinate
_RISE = 3.0  # nats above the median lp that mark a neck. Skewed posteriors reach 2, and a hierarchy 5 to 100
_STICKY = 0.3  # an edge is sticky if its acceptance rate is below this share of the mean rate
_SURE_DRAWS = 500  # in fewer draws _STICKY is lowered, since one short stay can fill an edge


def findings(
    path: Path, draws: int, interwoven: Collection[str], frames: Frames | None, naming: Naming
) -> Iterator[Finding]:
    """Warn if the log density rises at the edge of a coordinate's draws, and proposals fail there.

    In a tail the log density falls. In a neck it rises, since the other coordinates shrink. If proposals fail
    at such an edge, the draws end there but the posterior does not.

    Other moves lead into a neck if they carry along all that shrinks there. That is taken to hold for the
    `interwoven` variables. For the moves on the `frames`, it holds if the non-centred form has no rise.
    """
    points, marks, _ = path
    if draws < _FEWEST_FOR_DOUBT or len(points) < 2 / _EDGE:
        return
    lp = marks["lp"]
    # One long stay is at the edge of many coordinates. Only the scale has the rise further in too.
    lead = lp[edges(points.T, 0.25)].mean(axis=2)
    side, i = np.unravel_index(lead.argmax(), lead.shape)
    edge = edges(points.T[[i]], _EDGE)[side, 0]
    is_spared = naming.layout.by_coordinate([slot.name in interwoven for slot in naming.layout.slots])
    if is_spared[i] or not _rises(lp, edge):
        return
    if frames and not _rises(lp + frames.log_volumes(points), edge):
        return
    acceptance = _acceptance(marks[edge])
    is_sticky = acceptance < _STICKY * min(draws / _SURE_DRAWS, 1.0) ** 2 * _acceptance(marks)
    if is_sticky and draws >= _FEWEST_DRAWS and len(points) >= _FEWEST_POINTS:
        yield Finding(
            "neck",
            f"The posterior narrows to a neck at {('low', 'high')[side]} values of "
            f"{naming.coordinate(0, int(i))}, where only {acceptance:.1%} of proposals are "
            "accepted. Draws may be missing there, whatever the ESS and R-hat say. If it is a scale, use "
            "auto_blocks(), or write what it scales in the non-centred form, mean + scale * offset; or else "
            "raise `tune` and `steps_per_draw`.",
        )
    elif draws < _SURE_DRAWS:
        yield Finding("neck")


def _rises(lp: np.ndarray, edge: np.ndarray) -> bool:
    return bool(lp[edge].mean() - np.median(lp) > _RISE)


def _acceptance(marks: np.ndarray) -> float:
    """Moves that follow the priors do not count. They succeed even where they lead no deeper."""
    alpha = marks["alpha"][marks["is_offered"] == 0]
    return float(alpha.sum() / max(len(alpha), 1))
