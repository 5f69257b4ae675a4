"""A map's shape, for plots."""

import numpy as np

from .._kernels.transport import TransportMap

_RADIUS = 2.0


def outline(transport: TransportMap, i: int, j: int) -> np.ndarray:
    """Coordinates i and j along a latent circle, in the plane of two latent axes that opens it widest."""
    d, angles = len(transport.centre), np.linspace(0, 2 * np.pi, 100)
    first, second = (_RADIUS * np.eye(d)[axes] for axes in np.triu_indices(d, 1))
    z = first[:, None] * np.cos(angles)[:, None] + second[:, None] * np.sin(angles)[:, None]
    loops = transport.points(z.reshape(-1, d))[:, [i, j]].reshape(len(z), -1, 2).swapaxes(1, 2)
    across, up = np.moveaxis(loops - transport.centre[[i, j], None], 1, 0)
    areas = np.abs(np.nansum(across[:, 1:] * up[:, :-1] - across[:, :-1] * up[:, 1:], axis=1))
    return np.asarray(loops[areas.argmax()])
