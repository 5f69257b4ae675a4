"""Starts for climbs on a cheap density: of thousands of points, those that no known mode explains.

Within a mode's basin the density rises toward its peak. Where it falls instead, a valley may lie between.
"""

from collections.abc import Sequence

import numpy as np

from ..._algebra import algebra
from ..._surrogate.design import spaced
from .climb import Mode
from .newton import Function
from .prior import Prior

_OF_PRIOR, _OF_MODE = (-1.5, 2.5), (1.0, 5.0)  # the powers of 2 between which their Gaussians are widened
_FROM_PRIOR = 2 / 3  # the share of the random points
_ALONG_AN_AXIS = np.outer([-1, 1], [3, 5, 8, 12, 20, 32]).ravel()  # in a mode's standard deviations
_ACROSS_PRIOR = np.outer([-1, 1], [0.3, 0.8, 1.4, 2.2, 3.2, 4.5]).ravel()  # and in the prior's
_TOWARD = 0.02, 0.3  # the shares of the way to the peak between which a point is compared with another
_FALL = 1e-3  # nats
_HIGHEST = 3  # one in so many of the points that pass is high enough to start from
_MOST_KNOWN, _MOST_PASSED = 64, 2000  # ends, the heaviest; and points that get a second look
_RIVALS, _ON_THE_WAY = 3, np.array([0.05, 0.15, 0.35, 0.6, 0.85])  # which is toward so many peaks, here


def starts(
    rng: np.random.Generator, density: Function, prior: Prior, ends: Sequence[Mode], modes: Sequence[Mode],
    points: int, wanted: int,
) -> list[np.ndarray]:  # fmt: skip
    """Return at most the number `wanted`. It looks at so many random `points`, and along each axis."""
    with algebra():
        x = np.vstack([_random(rng, prior, modes, points), *(_on_axes(prior, mode) for mode in modes)])
        x, known = (
            prior.limited(x, modes[0].call.x),
            sorted(ends, key=lambda end: -end.log_mass)[:_MOST_KNOWN],
        )
        peaks = np.array([end.call.x for end in known])
        expected = np.array([end.call.lp - end.gaussian.distances(x - end.call.x) ** 2 / 2 for end in known])
        nearer = x + rng.uniform(*_TOWARD, (len(x), 1)) * (peaks[expected.argmax(axis=0)] - x)
    lp = density(x)
    passed = np.flatnonzero((density(nearer) < lp - _FALL) | (lp > max(end.call.lp for end in known) + 1))
    high = passed[np.argsort(-lp[passed])[: np.clip(len(passed) // _HIGHEST, wanted, _MOST_PASSED)]]
    if len(high) > wanted:
        likeliest = peaks[np.argsort(-expected[:, high], axis=0)[:_RIVALS]]
        ways = x[high] + _ON_THE_WAY[:, None, None, None] * (likeliest - x[high])
        has_valleys = (
            density(ways.reshape(-1, x.shape[1])).reshape(ways.shape[:-1]).min(axis=0) < lp[high] - _FALL
        ).all(axis=0)
        high = high[has_valleys] if has_valleys.any() else high
    return _spread(x[high], peaks, wanted)


def _spread(x: np.ndarray, peaks: np.ndarray, count: int) -> list[np.ndarray]:
    """The first, and those that are farthest from it and from the peaks."""
    if len(x) <= count:
        return list(x)
    with algebra():
        width = x.std(axis=0) + 1e-300
        return [x[0], *x[spaced(x / width, np.ones(len(x)), np.vstack([peaks, x[0]]) / width, count - 1)]]


def _random(rng: np.random.Generator, prior: Prior, modes: Sequence[Mode], count: int) -> np.ndarray:
    from_prior = prior.draws(rng, modes[0].call.x, 2 ** rng.uniform(*_OF_PRIOR, int(_FROM_PRIOR * count)))
    shape = (count - len(from_prior)) // len(modes), from_prior.shape[1]
    around = [
        mode.call.x
        + 2 ** rng.uniform(*_OF_MODE, (shape[0], 1)) * rng.standard_normal(shape) @ mode.gaussian.root
        for mode in modes
    ]
    return np.vstack([from_prior, *around])


def _on_axes(prior: Prior, mode: Mode) -> np.ndarray:
    """In many dimensions, the rise along all others would hide a valley in one of them."""
    x, cov = mode.call.x, mode.gaussian.root.T @ mode.gaussian.root
    along = x + _ALONG_AN_AXIS[:, None, None] * (cov / np.sqrt(cov.diagonal())[:, None])
    across = np.where(np.eye(len(x), dtype=bool), prior.at(_ACROSS_PRIOR, x)[:, None], x)
    return np.vstack([*along, *across])
