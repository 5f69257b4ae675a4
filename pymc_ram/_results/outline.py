"""A map's shape, for plots."""

import numpy as np

from .._kernels.transport import Curve, transport_all

_RADIUS = 2.0


def _points(curve: Curve, z: np.ndarray) -> np.ndarray:
    """x for each row of z; NaN where jumps do not go."""
    x, log_volume = np.zeros_like(z), np.zeros(len(z))
    transport_all(curve, x, z, False, log_volume)
    return np.where(np.isfinite(log_volume)[:, None], x, np.nan)


def outline(curve: Curve, i: int, j: int) -> np.ndarray:
    """Coordinates i and j along a latent circle, in the plane of two latent axes that opens it widest."""
    d, angles = len(curve.centre), np.linspace(0, 2 * np.pi, 100)
    first, second = (_RADIUS * np.eye(d)[axes] for axes in np.triu_indices(d, 1))
    z = first[:, None] * np.cos(angles)[:, None] + second[:, None] * np.sin(angles)[:, None]
    loops = _points(curve, z.reshape(-1, d))[:, [i, j]].reshape(len(z), -1, 2).swapaxes(1, 2)
    across, up = np.moveaxis(loops - curve.centre[[i, j], None], 1, 0)
    areas = np.abs(np.nansum(across[:, 1:] * up[:, :-1] - across[:, :-1] * up[:, 1:], axis=1))
    return np.asarray(loops[areas.argmax()])
