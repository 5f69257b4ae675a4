"""Deciding which of the climbs' ends are separate modes.

Two ends on one curved ridge belong to the same mode, and so do ripples on one peak.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._kernels.domain import Domain
from .climb import Mode
from .ways import Terrain

# Nats below the lower of two peaks that a valley must reach. A chain crosses a shallower one by itself.
_VALLEY = 2.0
_BY_HEIGHT = 3.0  # nats by which the test of a peak's height is stricter than that of its mass
_RIPPLE = 6.0  # extra nats of depth that a valley needs within what seems to be the core of a mode
_NEIGHBOURS = 3  # a path is sought from a new end to this many of the nearest ends

NO_VALLEY = -np.inf
"""The depth of valley for an end that is a separate mode in any case."""


class Distinct:
    """The separate modes so far. An end is a new mode if no high path joins it to an earlier end."""

    def __init__(self, first: Mode, domain: Domain, negligible: float) -> None:
        """An end is ignored if it has over `negligible` nats less mass than the heaviest mode."""
        self.modes, self._domain, self._negligible = [first], domain, negligible
        # The ends that are assigned to a mode, by their points.
        self._placed = {first.call.x.tobytes(): first}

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
            is_known = (depth := noise(end)) != NO_VALLEY and self._is_joined(end, terrain, depth)
            self._placed[end.call.x.tobytes()] = end
            if not is_known:
                self.modes.append(end)
                return end
        return None

    def reconsider(self, mode: Mode, terrain: Terrain, noise: float) -> None:
        """Drop the latest mode if a path joins it to another, now that the density around it is known."""
        del self._placed[key := mode.call.x.tobytes()]
        if self._is_joined(mode, terrain, noise):
            self.modes = [each for each in self.modes if each is not mode]
        self._placed[key] = mode

    def _is_joined(self, end: Mode, terrain: Terrain, noise: float) -> bool:
        others, x = list(self._placed.values()), end.call.x
        domain = self._domain.about(x[None])
        places = domain.wrapped(np.array([other.call.x for other in others]))
        if any(other.holds(other.call.x + x - at) for other, at in zip(others, places, strict=True)):
            noise = max(noise, _RIPPLE)
        scale, terrain = end.gaussian.scale, terrain._replace(points=domain.wrapped(terrain.points))
        return any(
            terrain.has_way(x, places[i], end.gaussian, min(end.call.lp, others[i].call.lp) - _VALLEY - noise)
            for i in np.argsort(np.linalg.norm((places - x) / scale, axis=1))[:_NEIGHBOURS]
        )
