"""Which of the climbs' ends are separate modes. Two ends on one curved ridge are not, and nor are ripples."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._kernels.domain import Domain
from .climb import Mode
from .ways import Terrain

_VALLEY = 2.0  # nats below the lower of two peaks. A chain crosses a shallower one by itself
_BY_HEIGHT = 3.0  # nats by which the test of a peak's height is stricter than that of its mass
_RIPPLE = 6.0  # nats by which a valley may be deeper within what seems to be the core of a mode
_NEIGHBOURS = 3  # the nearest ends, to which a way is sought


class Distinct:
    def __init__(self, first: Mode, domain: Domain, negligible: float) -> None:
        """An end is `negligible` if it has so many nats less mass than the heaviest mode."""
        self.modes, self._domain, self._negligible = [first], domain, negligible
        self._placed = {first.call.x.tobytes(): first}  # the ends that belong to one of the modes

    @property
    def heavy(self) -> list[Mode]:
        """The heaviest first."""
        return sorted(filter(self._matters, self.modes), key=lambda mode: -mode.log_mass)

    def _matters(self, end: Mode) -> bool:
        """At a kink, the curvature says nothing of the mass. So a high peak matters in any case."""
        heaviest, highest = np.max([(mode.log_mass, mode.call.lp) for mode in self.modes], axis=0)
        return bool(
            end.log_mass >= heaviest - self._negligible
            or end.call.lp >= highest - self._negligible + _BY_HEIGHT
        )

    def add_next(self, ends: Sequence[Mode], terrain: Terrain, noise: Callable[[Mode], float]) -> Mode | None:
        """Add and return the heaviest end that is a new mode. Its valleys may be deeper by its `noise`."""
        for end in sorted(ends, key=lambda end: -end.log_mass):
            if end.call.x.tobytes() in self._placed or not self._matters(end):
                continue
            is_known = self._is_joined(end, terrain, noise(end))
            self._placed[end.call.x.tobytes()] = end
            if not is_known:
                self.modes.append(end)
                return end
        return None

    def reconsider(self, mode: Mode, terrain: Terrain, noise: float) -> None:
        """The latest mode, once the density is known around it."""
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
