"""A function's slope and curvature from differences, in the coordinates t of x + t steps."""

import numpy as np


def count(d: int) -> int:
    return d * (d + 3) // 2


def offsets(steps: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Where to evaluate, or some of that: each step, then each one's opposite, then each pair's sum."""
    d = len(steps)
    k = np.arange(start, count(d) if stop is None else stop)
    pair = k[k >= 2 * d] - 2 * d
    i = ((1 + np.sqrt(1 + 8 * pair)) // 2).astype(int)  # the lower triangle, row by row
    return np.concatenate(
        [steps[k[k < d]], -steps[k[(k >= d) & (k < 2 * d)] - d], steps[i] + steps[pair - i * (i - 1) // 2]]
    )


def derivatives(rises: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """From the function's changes at the offsets. Any further axes of those come last.

    Beside a wall, a direction gets a slope from its other side, and a curvature that is not finite.
    """
    i, j = np.tril_indices(d, -1)
    forward, backward, mixed = np.split(rises, [d, 2 * d])
    curvature = np.zeros((d, d, *rises.shape[1:]))
    with np.errstate(all="ignore"):
        curvature[range(d), range(d)] = forward + backward
        curvature[i, j] = curvature[j, i] = mixed - forward[i] - forward[j]
        one_sided = np.where(np.isfinite(forward), forward, -backward)
        return np.where(np.isfinite(forward + backward), (forward - backward) / 2, one_sided), curvature
