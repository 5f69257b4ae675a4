"""Which of the climbs' ends are separate modes. Two ends on one curved ridge are not, and nor are ripples."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._algebra import algebra
from ..._kernels.domain import Domain
from .climb import Mode
from .newton import Function, LocalGaussian, Peak, maximise

_VALLEY = 2.0  # nats below the lower of two peaks. A chain crosses a shallower one by itself
_ALONG = np.linspace(0, 1, 17)[1:-1, None]  # where a line is looked at
_HALVINGS = 7  # of a line that leaves a ridge. Each cuts its distance from the ridge to a quarter
_SEARCHES = 5  # for the ridge, each from where the last has ended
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
        return end.log_mass > max(mode.log_mass for mode in self.modes) - self._negligible

    def add_next(
        self, ends: Sequence[Mode], density: Function, noise: Callable[[Mode], float]
    ) -> Mode | None:
        """Add and return the heaviest end that is a new mode. Its valleys may be deeper by its `noise`."""
        for end in sorted(ends, key=lambda end: -end.log_mass):
            if end.call.x.tobytes() in self._placed or not self._matters(end):
                continue
            is_known = self._is_joined(end, density, noise(end))
            self._placed[end.call.x.tobytes()] = end
            if not is_known:
                self.modes.append(end)
                return end
        return None

    def _is_joined(self, end: Mode, density: Function, noise: float) -> bool:
        others, x = list(self._placed.values()), end.call.x
        places = self._domain.about(x[None]).wrapped(np.array([other.call.x for other in others]))
        if any(other.holds(other.call.x + x - at) for other, at in zip(others, places, strict=True)):
            return True
        scale = end.gaussian.scale
        return any(
            _has_way(density, x, places[i], scale, min(end.call.lp, others[i].call.lp) - _VALLEY - noise)
            for i in np.argsort(np.linalg.norm((places - x) / scale, axis=1))[:_NEIGHBOURS]
        )


def _has_way(
    density: Function, a: np.ndarray, b: np.ndarray, scale: np.ndarray, floor: float, left: int = _HALVINGS
) -> bool:
    """Whether one leads from a to b above the floor. It must cross the plane halfway between them."""
    heights, middle = density(np.vstack([a, a + _ALONG * (b - a)])), (a + b) / 2
    if heights.min() > floor:
        return True
    if not (left and len(a) > 1 and heights[0] > floor and (height := heights[len(heights) // 2]) > -np.inf):
        return False
    with algebra():
        across = np.linalg.svd(((b - a) / scale)[None])[2][1:] * scale
        top = Peak(np.zeros(len(across)), height, LocalGaussian.unknown(np.ones(len(across))))
    for _ in range(_SEARCHES):
        with algebra():
            last, top = (
                top,
                maximise(lambda t: density(middle + t @ across), top, np.linalg.norm((b - a) / scale) / 2),
            )
        if top.value < last.value + 1:
            break
    return top.value > floor and all(
        _has_way(density, middle + top.x @ across, end, scale, floor, left - 1) for end in (a, b)
    )
