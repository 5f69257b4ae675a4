"""Telling the user of a mode that tuning saw, and that the kept draws do not visit."""

import numpy as np

from .._chain.learner import Host, Learner

_FEWEST_DRAWS, _FEWEST_PER_DIMENSION = 100, 20  # the second counts points of the path
_FAR = 8.0  # times the usual distance of the path from its mean, which even a funnel seldom exceeds


class ModeWatch(Learner):
    def __init__(self) -> None:
        self._seen: list[np.ndarray] = []

    def saw(self, x: np.ndarray) -> None:
        """A place that holds about as much mass as the chain's, or more. It may well be the same mode."""
        self._seen.append(x.copy())

    def freeze(self, chain: Host) -> None:
        self._draws_before = chain.draws

    def check(self, chain: Host) -> None:
        kernel = chain.kernel
        if not (self._seen and kernel.trail) or chain.draws - self._draws_before < _FEWEST_DRAWS:
            return
        plain = np.flatnonzero(~kernel.walkers.extent["is_periodic"][0])
        points = kernel.trail.path().points[:, plain]
        centre, width = points.mean(axis=0), np.ptp(points, axis=0)
        if len(points) < _FEWEST_PER_DIMENSION * len(plain) or not (len(plain) and width.all()):
            return
        offsets = (np.array(self._seen)[:, plain] - centre) / width
        _, lengths, axes = np.linalg.svd((points - centre) / width, full_matrices=False)
        with np.errstate(all="ignore"):
            distances = np.sqrt(len(points) * np.mean((offsets @ axes.T / lengths) ** 2, axis=1))
        if distances.max() > _FAR:
            offset = offsets[distances.argmax()]
            i = int(np.abs(offset).argmax())
            side, name = (
                "higher" if offset[i] > 0 else "lower",
                chain.monitor.naming.coordinate(0, int(plain[i])),
            )
            chain.monitor.note(
                "modes",
                f"Tuning found what may be another mode, at {side} values of {name}, and the draws do not "
                "visit it. Use TemperedRAM, or rule it out with a prior or an ordering.",
            )
