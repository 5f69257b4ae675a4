"""A function's gradient and Hessian by finite differences, in the coordinates t of x + t @ steps."""

from functools import lru_cache

import numpy as np


def count(d: int) -> int:
    """The number of offsets at which the function must be evaluated in d dimensions."""
    return d * (d + 3) // 2


@lru_cache(maxsize=4)
def _pairs(d: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(d, -1)


def offsets(steps: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Rows `start` to `stop` of the offsets from x: each step, each step's opposite, and each pair's sum."""
    d, stop = len(steps), count(len(steps)) if stop is None else stop
    forward, backward, mixed = (slice(max(start - k * d, 0), max(stop - k * d, 0)) for k in range(3))
    i, j = _pairs(d)
    return np.concatenate([steps[forward], -steps[backward], steps[i[mixed]] + steps[j[mixed]]])


def derivatives(rises: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the Hessian, from the function's changes at the `offsets`.

    Any further axes of `rises` come last in the results. If the function is not finite on one side of x, that
    direction gets a one-sided slope, and a curvature that is not finite.
    """
    (i, j), forward, backward, mixed = _pairs(d), rises[:d], rises[d : 2 * d], rises[2 * d :]
    curvature = np.zeros((d, d, *rises.shape[1:]))
    with np.errstate(all="ignore"):
        curvature[range(d), range(d)] = forward + backward
        curvature[i, j] = curvature[j, i] = mixed - forward[i] - forward[j]
        one_sided = np.where(np.isfinite(forward), forward, -backward)
        return np.where(np.isfinite(forward + backward), (forward - backward) / 2, one_sided), curvature
