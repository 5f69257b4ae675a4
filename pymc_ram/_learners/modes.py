"""Telling the user of a mode that tuning saw, and that the kept draws do not visit."""

from typing import NamedTuple

import numpy as np

from .._chain.learner import Host, Learner

COMPARABLE = 3.0
"""The nats by which a mode may be lighter than the chain's, and still be worth a warning."""

_FEWEST_DRAWS, _FEWEST_PER_DIMENSION = 100, 20  # the second counts points of the path
_FAR = 8.0  # times the usual distance of the path from its mean, which even a funnel seldom exceeds
_BEYOND = 1.5  # times its largest distance: a summit has no tail's excuse for being so far


class Sighting(NamedTuple):
    """A place that may hold as much mass as the chain's. It may well be in the same mode."""

    x: np.ndarray
    lp: float  # the usual value there
    log_mass: float  # that, and the log determinant of a factor of the covariance
    is_summit: bool = False  # and not a random point of its mode


class ModeWatch(Learner):
    def __init__(self) -> None:
        self.seen: list[Sighting] = []

    def freeze(self, chain: Host) -> None:
        self._draws_before = chain.draws

    def check(self, chain: Host) -> None:
        kernel = chain.kernel
        if not (self.seen and kernel.trail):
            return
        plain, path = np.flatnonzero(~kernel.walkers.extent["is_periodic"][0]), kernel.trail.path()
        points, kept = path.points[:, plain], chain.draws - self._draws_before
        if kept < _FEWEST_DRAWS or len(points) < _FEWEST_PER_DIMENSION * len(plain):
            chain.monitor.doubt("modes")
            return
        centre, width, lp = points.mean(axis=0), np.ptp(points, axis=0), path.marks["lp"].mean()
        if not (len(plain) and width.all()):
            return
        whitened, lengths, axes = np.linalg.svd(
            (points - centre) / width / len(points) ** 0.5, full_matrices=False
        )
        farthest = len(points) * (whitened**2).mean(axis=1).max()
        with np.errstate(all="ignore"):
            log_mass = lp + np.log(lengths * width).sum()  # at most, since the mode may be curved
            for seen in self.seen:
                offset = (seen.x[plain] - centre) / width
                limit = min(_FAR**2, _BEYOND**2 * farthest if seen.is_summit else np.inf)
                is_far = np.mean((axes @ offset / lengths) ** 2) > limit
                if is_far and max(seen.lp - lp, seen.log_mass - log_mass) > -COMPARABLE:
                    i = int(np.abs(offset).argmax())
                    _note(chain, int(plain[i]), "higher" if offset[i] > 0 else "lower")


def _note(chain: Host, coordinate: int, side: str) -> None:
    name = chain.monitor.naming.coordinate(0, coordinate)
    chain.monitor.note(
        "modes",
        f"Tuning found what may be another mode, at {side} values of {name}, and the draws do not visit it. "
        "Use TemperedRAM, or rule it out with a prior or an ordering.",
    )
