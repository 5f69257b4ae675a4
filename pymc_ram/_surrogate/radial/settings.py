"""The hyperparameters of a radial fit, and the changes that a local search for better ones may try."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..probe import Dependencies

SHIFTS = (0.0, 1.0, 9.0, 36.0)  # flat functions suit an analytic solver, and sharp ones a kink
# Regularisation on the diagonal. The larger ones smooth a solver's noise.
NUGGETS = tuple(100.0 ** np.arange(-5, 3))
_WARPING = 0.6  # one step in a warp's rate, times the standard deviation of its input
_MOST_WARP = 3.5  # the limit of a warp's rate, times the standard deviation of its input
_STRETCHING = 2.0  # the factor by which one step changes an input's stretch
_MOST_STRETCH = 16.0  # the largest ratio between the stretches of two inputs


class Settings(NamedTuple):
    """The hyperparameters of a radial fit, which are chosen by leave-one-out error."""

    power: float | None  # as in `Features.of`. With None, the features are a transport map's residuals
    warps: tuple[float, ...]  # by input: the rate of its exponential warp, as in an `Expansion`
    # By input, in place of `power`, if the outputs are rough in only some inputs.
    stretches: tuple[float, ...] = ()
    is_log: bool = False  # whether positive outputs are fitted as logarithms
    shift: int = 2  # an index into `SHIFTS`
    nugget: int = 1  # an index into `NUGGETS`
    is_wide: bool = True  # points that are not plausible are fitted too, unless their outputs are far off


Change = Callable[[Settings], Settings]


def first_settings(dependencies: Dependencies, is_noisy: bool) -> Settings:
    settings = Settings(0.0 if dependencies.is_likelihood else 0.5, (0.0,) * len(dependencies.inputs))
    return settings._replace(nugget=len(NUGGETS) - 2) if is_noisy else settings


def general_changes(has_map: bool, may_log: bool, is_log: np.ndarray) -> list[Change]:
    """The changes of the settings that concern all inputs. `is_log` says which inputs are logarithms."""
    return [
        *(partial(_with_power, power) for power in (*[None] * has_map, 0.5, 0.0)),
        *(partial(change, step) for step in (1, -1) for change in (_with_nugget, _with_shift)),
        lambda settings: settings._replace(is_wide=not settings.is_wide),
        lambda settings: settings._replace(is_log=may_log and not settings.is_log),
        # Along a narrow ridge, no warp helps unless all do. These undo all log transforms, or all warps.
        *(partial(_with_warps, warps) for warps in (1.0 * is_log, 0.0 * is_log)),
    ]


def input_changes(widths: np.ndarray) -> list[Change]:
    """The changes of the settings that concern one input. `widths` are the inputs' standard deviations."""
    return [
        change
        for i, width in enumerate(widths)
        for change in (
            *(partial(_stretched, i, sign) for sign in (1, -1)),
            *(partial(_warped, i, width, sign) for sign in (1, -1)),
        )
    ]


def _with_power(power: float | None, settings: Settings) -> Settings:
    return settings._replace(power=power, stretches=())


def _with_nugget(step: int, settings: Settings) -> Settings:
    return settings._replace(nugget=min(max(settings.nugget + step, 0), len(NUGGETS) - 1))


def _with_shift(step: int, settings: Settings) -> Settings:
    return settings._replace(shift=min(max(settings.shift - step, 0), len(SHIFTS) - 1))


def _with_warps(warps: np.ndarray, settings: Settings) -> Settings:
    return settings if settings.power is None else settings._replace(warps=tuple(warps.tolist()))


def _warped(i: int, width: float, sign: int, settings: Settings) -> Settings:
    warps = np.array(settings.warps)
    if not (width > 0 and abs(strength := warps[i] * width + sign * _WARPING) < _MOST_WARP):
        return settings
    warps[i] = strength / width if abs(strength) > _WARPING / 4 else 0.0
    return _with_warps(warps, settings)


def _stretched(i: int, sign: int, settings: Settings) -> Settings:
    stretches = np.array(settings.stretches or [1.0] * len(settings.warps))
    stretches[i] *= _STRETCHING**sign
    if settings.power is None or stretches.max() > _MOST_STRETCH * stretches.min():
        return settings
    return settings._replace(stretches=tuple((stretches / stretches.min()).tolist()))
