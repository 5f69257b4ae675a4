"""Starts for climbs on a cheap density: of thousands of points, those that no known mode explains.

Within a mode's basin the density rises toward its peak. Where it falls instead, a valley may lie between.
"""

from collections.abc import Sequence

import numpy as np

from ..._algebra import algebra
from ..._surrogate.design import spaced
from ..annealing.prior import Prior
from .climb import Mode
from .newton import Function

_USUAL_POINTS = 64_000  # for each mode. Any further ones are all draws of the prior
_CHUNK = 20_000  # of those at a time
_MOST_LOOKED_AT = 128_000  # points, of which a share gets a second look
_ODD, _MOST_ODD = 0.1, 3  # the least change of that power that `anomalous` notes; and its points in a chunk
_OF_MODE = 1.0, 7.0  # the powers of 2 between which a mode's Gaussian is widened
_FROM_PRIOR = 2 / 3  # the share of the random points
_ALONG_AN_AXIS = np.outer(
    [-1, 1], [3, 5, 8, 12, 20, 32, 100, 300, 1000]
).ravel()  # in a mode's standard deviations
_ACROSS_PRIOR = np.linspace(0.001, 0.999, 12)  # levels of its quantiles
_TOWARD = 0.02, 0.3  # the shares of the way to the peak between which a point is compared with another
_FALL, _VALLEY = 1e-3, 1.0  # nats, at the first look and at the second
_HIGHEST = 3  # one in so many of the points that pass both is high enough to start from
_MOST_KNOWN = 64  # ends, the heaviest
_ONE_IN, _FEWEST_PASSED = 50, 30  # of the points, the highest that pass, get a second look
_STEPS, _FIRST_STEP, _FACTORS = 30, 0.07, (1.2, 0.9)  # of `_raised`. The second is of the way to a peak
_RIVALS, _ON_THE_WAY = 3, np.array([0.05, 0.15, 0.35, 0.6, 0.85])  # which is toward so many peaks, here


def starts(
    rng: np.random.Generator, density: Function, prior: Prior, ends: Sequence[Mode], modes: Sequence[Mode],
    points: int, wanted: int,
) -> list[np.ndarray]:  # fmt: skip
    """Return at most the number `wanted`. It looks at so many random `points`, and along each axis."""
    known = sorted(ends, key=lambda end: -end.log_mass)[:_MOST_KNOWN]
    peaks, highest = np.array([end.call.x for end in known]), max(end.call.lp for end in known) + _VALLEY

    def likeliest(x: np.ndarray) -> np.ndarray:
        """The peaks in whose basins each point most probably lies, by rank and point."""
        if len(known) == 1:
            return np.broadcast_to(peaks, (1, *x.shape))
        with algebra():
            expected = np.array(
                [end.call.lp - end.gaussian.distances(x - end.call.x) ** 2 / 2 for end in known]
            )
        return np.asarray(peaks[np.argsort(-expected, axis=0)[:_RIVALS]])

    def passed(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those from which the density falls toward their peak, and their log densities."""
        lp = density(x := prior.limited(x))
        nearer = density(x + rng.uniform(*_TOWARD, (len(x), 1)) * (likeliest(x)[0] - x))
        return x[is_passed := (nearer < lp - _FALL) | (lp > highest)], lp[is_passed]

    def anomalous(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those at which the density falls with a very unusual power of the distance from their peak."""
        lp = density(x := prior.limited(x))
        with algebra():
            powers = (
                np.log((highest - density(x + _TOWARD[0] * (likeliest(x)[0] - x))) / (highest - lp))
                / -_TOWARD[0]
            )
            deviations = np.abs(powers - np.nanmedian(powers))
            odd = np.argsort(-np.nan_to_num(deviations, posinf=0.0))[:_MOST_ODD]
            odd = odd[deviations[odd] > _ODD + 10 * np.nanmedian(deviations)]
        return x[odd], lp[odd]

    usual, further = min(points, _USUAL_POINTS * len(modes)), max(points - _USUAL_POINTS * len(modes), 0)
    with algebra():
        first = np.vstack([_random(rng, prior, modes, usual), *(_on_axes(prior, mode) for mode in modes)])
    chunks = (prior.draws(rng, _CHUNK, is_joint=False) for _ in range(further // _CHUNK))
    looks = [passed(first), *map(anomalous, chunks)]
    x, lp = (np.concatenate(each) for each in zip(*looks, strict=True))
    if not len(high := np.argsort(-lp)[: max(min(points, _MOST_LOOKED_AT) // _ONE_IN, _FEWEST_PASSED)]):
        return []
    owners = likeliest(x[high])[0]
    x, lp = _raised(rng, lambda x: density(prior.limited(x)), x[high], lp[high], np.abs(x[high] - owners))
    x, order = prior.limited(x), np.argsort(-lp)
    ways = x + _ON_THE_WAY[:, None, None, None] * (likeliest(x) - x)
    lowest = density(ways.reshape(-1, x.shape[1])).reshape(ways.shape[:-1]).min(axis=0)
    apart = order[((lowest < lp - _VALLEY).all(axis=0) | (lp > highest))[order]]
    return _spread(x[apart[: max(len(apart) // _HIGHEST, wanted)]], peaks, wanted)


def _raised(
    rng: np.random.Generator, density: Function, x: np.ndarray, lp: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By short random steps, which are kept if they lead uphill. That costs far less than a climb."""
    lengths = _FIRST_STEP * lengths
    for _ in range(_STEPS):
        there = density(y := x + lengths * rng.standard_normal(x.shape))
        is_higher = (there > lp)[:, None]
        x, lp, lengths = (
            np.where(is_higher, y, x),
            np.maximum(there, lp),
            lengths * np.where(is_higher, *_FACTORS),
        )
    return x, lp


def _spread(x: np.ndarray, peaks: np.ndarray, count: int) -> list[np.ndarray]:
    """The first, and those that are farthest from it and from the peaks."""
    if len(x) <= count:
        return list(x)
    with algebra():
        width = x.std(axis=0) + 1e-300
        return [x[0], *x[spaced(x / width, np.ones(len(x)), np.vstack([peaks, x[0]]) / width, count - 1)]]


def _random(rng: np.random.Generator, prior: Prior, modes: Sequence[Mode], count: int) -> np.ndarray:
    from_prior = prior.draws(rng, int(_FROM_PRIOR * count), is_joint=False)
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
    across = np.where(
        np.eye(len(x), dtype=bool), prior.at(np.outer(_ACROSS_PRIOR, np.ones(len(x))))[:, None], x
    )
    return np.vstack([*along, *across, x * (1 - 2 * np.eye(len(x))), -x])  # data often lose a sign
