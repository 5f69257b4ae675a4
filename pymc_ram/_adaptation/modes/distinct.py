"""Deciding which of the climbs' ends are separate modes.

Two ends on one curved ridge belong to the same mode, and so do ripples on one peak.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._kernels.domain import Domain
from .climb import Mode
from .peaks import COMPARABLE
from .ways import Terrain

# Nats below the lower of two peaks that a valley must reach. A chain crosses a shallower one by itself.
_VALLEY = 2.0
_BY_HEIGHT = 3.0  # nats by which the test of a peak's height is stricter than that of its mass
_RIPPLE = 6.0  # extra nats of depth that a valley needs within what seems to be the core of a mode
_NEIGHBOURS = 3  # a path is sought from a new end to this many of the nearest ends
_SPIKE = 3.0  # a spike is this many nats, and d / 2 more, higher and smaller than what lies around it


def towers_over(end: Mode, around: Mode) -> bool:
    """Whether an end is far higher and far smaller than another. It is then a spike, or else in a funnel."""
    gaps = end.call.lp - around.call.lp, around.gaussian.log_volume - end.gaussian.log_volume
    return min(gaps) > len(end.call.x) / 2 + _SPIKE


def is_spike(peak: Mode, around: Mode) -> bool:
    """A chain seldom enters or leaves a spike. So it is a separate mode, even with no valley around it."""
    is_heavy = peak.log_mass > around.log_mass - COMPARABLE
    return peak.is_top and around.is_top and is_heavy and towers_over(peak, around)


class Distinct:
    """The separate modes so far. An end is a new mode if no high path joins it to an earlier end."""

    def __init__(self, first: Mode, domain: Domain, negligible: float) -> None:
        """An end is ignored if it has over `negligible` nats less mass than the heaviest mode."""
        self.modes, self._domain, self._negligible = [first], domain, negligible
        # By their points: the ends that are assigned to a mode, each with that mode.
        self._placed = {first.call.x.tobytes(): (first, first)}

    @property
    def heavy(self) -> list[Mode]:
        """The modes that are not negligible, the heaviest first."""
        return sorted(filter(self._matters, self.modes), key=lambda mode: -mode.log_mass)

    def _matters(self, end: Mode) -> bool:
        """At a kink, the curvature says nothing of the mass. So a high peak matters in any case."""
        heaviest, highest = np.max([(mode.log_mass, mode.call.lp) for mode in self.modes], axis=0)
        return bool(
            end.log_mass >= heaviest - self._negligible
            or end.call.lp >= highest - self._negligible + _BY_HEIGHT
        )

    def add_next(self, ends: Sequence[Mode], terrain: Terrain, noise: Callable[[Mode], float]) -> Mode | None:
        """Add and return the heaviest end that is a new mode, or return None if there is none.

        `noise` gives the extra nats of depth that a valley needs to separate an end.
        """
        for end in sorted(ends, key=lambda end: -end.log_mass):
            if end.call.x.tobytes() in self._placed or not self._matters(end):
                continue
            known = self._mode_of(end, terrain, noise(end))
            self._placed[end.call.x.tobytes()] = end, known or end
            if not known:
                self.modes.append(end)
                return end
        return None

    def reconsider(self, mode: Mode, terrain: Terrain, noise: float) -> None:
        """Drop the latest mode if a path joins it to another, now that the density around it is known."""
        del self._placed[key := mode.call.x.tobytes()]
        if known := self._mode_of(mode, terrain, noise):
            self.modes = [each for each in self.modes if each is not mode]
        self._placed[key] = mode, known or mode

    def _mode_of(self, end: Mode, terrain: Terrain, noise: float) -> Mode | None:
        """Return the mode to which a high path joins this end, if there is one."""
        alike = [
            pair for pair in self._placed.values() if not (is_spike(end, pair[1]) or is_spike(pair[1], end))
        ]
        if not alike:
            return None
        (others, modes), x = zip(*alike, strict=True), end.call.x
        domain = self._domain.about(x[None])
        places = domain.wrapped(np.array([other.call.x for other in others]))
        if any(other.holds(other.call.x + x - at) for other, at in zip(others, places, strict=True)):
            noise = max(noise, _RIPPLE)
        scale, terrain = end.gaussian.scale, terrain._replace(points=domain.wrapped(terrain.points))
        for i in np.argsort(np.linalg.norm((places - x) / scale, axis=1))[:_NEIGHBOURS]:
            floor = min(end.call.lp, others[i].call.lp) - _VALLEY - noise
            if terrain.has_way(x, places[i], end.gaussian, floor):
                return modes[i]
        return None
