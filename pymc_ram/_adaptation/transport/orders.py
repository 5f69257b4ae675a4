"""Choosing the order of a map's coordinates.

A parabola is a function of its axis, and a funnel of its scale, so those must come first.
"""

from typing import NamedTuple

import numpy as np

from .sample import Sample

_EDGE = 0.1  # the share of the points, at either end of a coordinate, that make up its edge
# Nats by which an edge's mean lp must exceed the overall mean to show a neck. A regression, which narrows
# with its noise scale, reaches 1.
_RISE = 2.0


class Ordering(NamedTuple):
    """The order in which a map takes the coordinates, and whether the first is the scale of a funnel."""

    coordinates: tuple[int, ...]
    neck: int = 0  # 1 or -1 if the others shrink as the first goes that way; the map then has fewer terms


def by_influence(sample: Sample) -> Ordering:
    """A coordinate comes before those whose mean it bends, or whose scale it sets.

    Each matrix holds the nats that a row's coordinate explains of a column's, beyond a linear regression.
    """
    points, weights = sample.points, sample.weights
    errors = np.linalg.solve((points * weights) @ points.T, points)  # residuals on all of the others
    squares = points**2 - 1
    slopes = (squares * weights) @ errors.T
    left = (squares - slopes @ points) ** 2 @ weights
    bends = np.log1p(slopes**2 / np.outer(left, errors**2 @ weights)) / 2
    sizes = np.log(np.abs(errors) + 0.01 * np.median(np.abs(errors), axis=1, keepdims=True))
    influence = bends + ((points * weights) @ sizes.T) ** 2
    ranked = np.argsort(influence.sum(axis=0) - influence.sum(axis=1), kind="stable")
    return Ordering(tuple(map(int, ranked)))


def edges(points: np.ndarray, share: float) -> np.ndarray:
    """The indices of each coordinate's lowest points and of its highest, by side and coordinate."""
    count, ranks = int(share * points.shape[1]), np.argsort(points, axis=1, kind="stable")
    return np.array([ranks[:, :count], ranks[:, -count:]])


def from_neck(sample: Sample) -> Ordering | None:
    """First the coordinate toward whose edge the log density rises most, if there is one.

    The rest keep the model's order, which lists parents before their children.
    """
    rises, d = sample.lp[edges(sample.points, _EDGE)].mean(axis=2), len(sample.points)
    if not rises.max() > sample.lp.mean() + _RISE:
        return None
    side, scale = divmod(int(rises.argmax()), d)
    return Ordering((scale, *(i for i in range(d) if i != scale)), 2 * side - 1)
