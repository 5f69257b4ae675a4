"""An emulator's settings, and the search for those that predict left-out calls best."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

SHIFTS = (0.0, 1.0, 9.0, 36.0)  # flat functions suit an analytic solver, and sharp ones a kink
NUGGETS = tuple(100.0 ** np.arange(-5, 3))  # the larger ones smooth a solver's noise
_WARPING, _MOST_WARP = 0.6, 3.5  # a step in a warp, and its limit, for each standard deviation of the input


class Settings(NamedTuple):
    power: float | None  # as in `Features.of`; None for a map's residuals
    warps: tuple[float, ...]  # as in an `Emulator`
    is_log: bool = False  # of positive outputs
    shift: int = 2  # this and the next are indices
    nugget: int = 1
    is_wide: bool = True  # points that are not plausible are fitted too, unless their outputs are far off


Change = Callable[[Settings], Settings]


def changes(has_map: bool, may_log: bool, is_log: np.ndarray, widths: np.ndarray) -> Iterator[Change]:
    """The ways to a neighbour. The last two arguments describe the inputs."""
    for power in (*[None] * has_map, 0.5, 0.0):
        yield lambda s, power=power: s._replace(power=power)  # type: ignore[misc]
    for step in (1, -1):
        yield lambda s, step=step: s._replace(nugget=_within(s.nugget + step, NUGGETS))  # type: ignore[misc]
        yield lambda s, step=step: s._replace(shift=_within(s.shift - step, SHIFTS))  # type: ignore[misc]
    yield lambda s: s._replace(is_wide=not s.is_wide)
    yield lambda s: s._replace(is_log=may_log and not s.is_log)
    # Along a narrow ridge, no warp helps unless all do. These undo all log transforms, or all warps.
    for warps in (1.0 * is_log, 0.0 * is_log):
        yield lambda s, warps=warps: _with_warps(s, warps)  # type: ignore[misc]
    for i in range(len(widths)):
        for sign in (1, -1):
            yield lambda s, i=i, sign=sign: _warped(s, i, sign, widths[i])  # type: ignore[misc]


def _within(index: int, choices: tuple[float, ...]) -> int:
    return min(max(index, 0), len(choices) - 1)


def _with_warps(settings: Settings, warps: np.ndarray) -> Settings:
    return settings if settings.power is None else settings._replace(warps=tuple(warps.tolist()))


def _warped(settings: Settings, i: int, sign: int, width: float) -> Settings:
    warps = np.array(settings.warps)
    if not (width > 0 and abs(strength := warps[i] * width + sign * _WARPING) < _MOST_WARP):
        return settings
    warps[i] = strength / width if abs(strength) > _WARPING / 4 else 0.0
    return _with_warps(settings, warps)
