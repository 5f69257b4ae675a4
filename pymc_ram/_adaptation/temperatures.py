"""Choosing the temperatures: how many levels, how hot, and how far apart.

Two levels whose log densities are about Gaussian swap at the rate erfc(s), where the *distance* s
adds up along the ladder. So the levels are spaced evenly in s, as measured so far.
"""

import numpy as np
from scipy.special import erfcinv

MOST_AUTO_LEVELS = 12
"""The time of a round trip grows with the square of the levels, so a taller ladder seldom helps."""

_SPACING = float(erfcinv(0.3))
_MOST_HEAT = 30.0
_FLAT_SLOPE = 0.17  # while the tempered part matters, even in one dimension s rises by 0.25 per unit of heat
_FIRST_LEVELS, _FIRST_HEAT = 5, 6.0


def first_plan(d: int, levels: int | None) -> np.ndarray:
    """The *heat*, -log(beta), of each level, with the spacing that a Gaussian target would need."""
    count = levels or _FIRST_LEVELS
    return np.linspace(0, min((count - 1) * 2 * _SPACING / np.sqrt(d / 2), _FIRST_HEAT), count)


def plan(heat: np.ndarray, rates: np.ndarray, levels: int | None) -> tuple[np.ndarray, bool]:
    """Return the next heat of each level, and whether the top is as good as the reference."""
    gaps = erfcinv(np.clip(rates, 1e-3, 0.999))
    distance, slope = np.r_[0, np.cumsum(gaps)], gaps[-1] / (heat[-1] - heat[-2])
    is_complete = slope < _FLAT_SLOPE or heat[-1] >= _MOST_HEAT
    if is_complete:
        reach = max(distance[-1] - 0.02, distance[-1] / 2)  # lets a needlessly hot top cool down
    else:
        extension = min(3 * _SPACING / slope, 3.0)
        heat, distance = np.r_[heat, heat[-1] + extension], np.r_[distance, distance[-1] + slope * extension]
        reach = distance[-1]
    count = levels or int(np.clip(np.ceil(reach / _SPACING) + 1, 2, MOST_AUTO_LEVELS))
    reach = min(reach, (count - 1) * _SPACING)
    return np.interp(np.linspace(0, reach, count), distance, heat), bool(is_complete)
