"""A function's slope and curvature from differences, in the coordinates t of x + t steps."""

from functools import lru_cache

import numpy as np


def count(d: int) -> int:
    return d * (d + 3) // 2


@lru_cache(maxsize=4)
def _pairs(d: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(d, -1)


def offsets(steps: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Where to evaluate, or some of that: each step, then each one's opposite, then each pair's sum."""
    d, stop = len(steps), count(len(steps)) if stop is None else stop
    forward, backward, mixed = (slice(max(start - k * d, 0), max(stop - k * d, 0)) for k in range(3))
    i, j = _pairs(d)
    return np.concatenate([steps[forward], -steps[backward], steps[i[mixed]] + steps[j[mixed]]])


def derivatives(rises: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """From the function's changes at the offsets. Any further axes of those come last.

    Beside a wall, a direction gets a slope from its other side, and a curvature that is not finite.
    """
    (i, j), forward, backward, mixed = _pairs(d), rises[:d], rises[d : 2 * d], rises[2 * d :]
    curvature = np.zeros((d, d, *rises.shape[1:]))
    with np.errstate(all="ignore"):
        curvature[range(d), range(d)] = forward + backward
        curvature[i, j] = curvature[j, i] = mixed - forward[i] - forward[j]
        one_sided = np.where(np.isfinite(forward), forward, -backward)
        return np.where(np.isfinite(forward + backward), (forward - backward) / 2, one_sided), curvature
