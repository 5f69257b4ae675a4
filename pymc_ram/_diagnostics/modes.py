"""A mode that tuning saw, and that the kept draws do not visit."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._adaptation.modes.ends import COMPARABLE
from .._adaptation.report import OtherMode
from .._kernels.trace import Path
from .monitor import Finding
from .naming import Naming

_FEWEST_DRAWS, _FEWEST_PER_DIMENSION = 100, 20  # the second counts points of the path
_FAR = 8.0  # times the usual distance of the path from its mean, which even a funnel seldom exceeds
_BEYOND = 1.5  # times its largest distance: a peak has no tail's excuse for being so far


def findings(
    modes: Sequence[OtherMode], path: Path, draws: int, is_periodic: np.ndarray, naming: Naming
) -> Iterator[Finding]:
    if not (modes and len(plain := np.flatnonzero(~is_periodic))):
        return
    points = path.points[:, plain]
    if draws < _FEWEST_DRAWS or len(points) < _FEWEST_PER_DIMENSION * len(plain):
        yield Finding("modes")
        return
    centre, width, lp = points.mean(axis=0), np.ptp(points, axis=0), path.marks["lp"].mean()
    if not width.all():
        return
    whitened, lengths, axes = np.linalg.svd(
        (points - centre) / width / len(points) ** 0.5, full_matrices=False
    )
    farthest = len(points) * (whitened**2).mean(axis=1).max()
    left_out = -np.inf  # the log of their mass over the chain's
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        offset = (mode.x[plain] - centre) / width
        with np.errstate(all="ignore"):
            log_mass = lp + np.log(lengths * width).sum()  # at most, since the mode may be curved
            distance = np.mean((axes @ offset / lengths) ** 2)
        is_far = distance > min(_FAR**2, _BEYOND**2 * farthest if mode.is_peak else np.inf)
        if is_far:
            left_out = np.logaddexp(left_out, np.fmax(mode.lp - lp, mode.log_mass - log_mass))
        if is_far and left_out > -COMPARABLE:
            i = int(np.abs(offset).argmax())
            yield Finding(
                "modes",
                f"Tuning found what may be another mode, at {'higher' if offset[i] > 0 else 'lower'} values "
                f"of {naming.coordinate(0, int(plain[i]))}, and the draws do not visit it. Use TemperedRAM, "
                "or rule it out with a prior or an ordering.",
            )
