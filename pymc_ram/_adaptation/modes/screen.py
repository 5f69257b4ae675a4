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

_CHUNK = 20_000  # draws of the prior at a time
_ODD, _MOST_ODD = 0.1, 3  # the least change of that power that `odd_draws` notes; and its points in a chunk
_OF_MODE = 1.0, 7.0  # the powers of 2 between which a mode's Gaussian is widened
# In a mode's standard deviations.
_ALONG_AN_AXIS = np.outer([-1, 1], [3, 5, 8, 12, 20, 32, 100, 300, 1000]).ravel()
_ACROSS_PRIOR = np.linspace(0.001, 0.999, 12)  # levels of its quantiles
_TOWARD = 0.02, 0.3  # the shares of the way to the peak between which a point is compared with another
_FALL, _VALLEY = 1e-3, 1.0  # nats, at the first look and at the second
_HIGHEST = 3  # one in so many of the points that pass both is high enough to start from
_MOST_KNOWN = 64  # ends, the heaviest
_ONE_IN, _FEWEST_PASSED = 20, 30  # of the points, the highest that pass, get a second look
_RIVALS, _ON_THE_WAY = 3, np.array([0.05, 0.15, 0.35, 0.6, 0.85])  # that is toward so many peaks, here


class Screen:
    def __init__(
        self, rng: np.random.Generator, density: Function, prior: Prior, ends: Sequence[Mode]
    ) -> None:
        self._rng, self._density, self._prior = rng, density, prior
        self._known = sorted(ends, key=lambda end: -end.log_mass)[:_MOST_KNOWN]
        self._peaks = np.array([end.call.x for end in self._known])
        self._highest = max(end.call.lp for end in self._known) + _VALLEY

    def starts(self, x: np.ndarray, wanted: int) -> list[np.ndarray]:
        """At most so many of these points: high ones, which a valley parts from the known peaks."""
        lp = self._density(x := self._prior.limited(x))
        nearer = self._toward_peaks(x, self._rng.uniform(*_TOWARD, (len(x), 1)))
        passed = np.flatnonzero((nearer < lp - _FALL) | (lp > self._highest))
        high = passed[np.argsort(-lp[passed])[: max(len(x) // _ONE_IN, _FEWEST_PASSED)]]
        if not len(x := x[high]):
            return []
        ways = x + _ON_THE_WAY[:, None, None, None] * (self._likeliest(x) - x)
        lowest = self._density(ways.reshape(-1, x.shape[1])).reshape(ways.shape[:-1]).min(axis=0)
        apart = x[(lowest < lp[high] - _VALLEY).all(axis=0) | (lp[high] > self._highest)]
        return _spread(apart[: max(len(apart) // _HIGHEST, wanted)], self._peaks, wanted)

    def odd_draws(self, count: int) -> list[np.ndarray]:
        """Of so many draws of the prior, those at which the density falls with a very unusual power of the
        distance from their peak. A narrow component rules there.
        """
        found: list[np.ndarray] = []
        for done in range(0, count, _CHUNK):
            x = self._prior.limited(self._prior.draws(self._rng, min(_CHUNK, count - done), is_joint=False))
            drops = self._highest - np.array([self._toward_peaks(x, _TOWARD[0]), self._density(x)])
            with algebra():
                powers = np.log(drops[1] / drops[0]) / _TOWARD[0]
                deviations = np.abs(powers - np.nanmedian(powers))
                odd = np.argsort(-np.nan_to_num(deviations, posinf=0.0))[:_MOST_ODD]
                found += list(x[odd[deviations[odd] > _ODD + 10 * np.nanmedian(deviations)]])
        return found

    def _toward_peaks(self, x: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        return self._density(x + share * (self._likeliest(x)[0] - x))

    def _likeliest(self, x: np.ndarray) -> np.ndarray:
        """The peaks in whose basins each point most probably lies, by rank and point."""
        if len(self._known) == 1:
            return np.broadcast_to(self._peaks, (1, *x.shape))
        with algebra():
            expected = [end.call.lp - end.gaussian.distances(x - end.call.x) ** 2 / 2 for end in self._known]
        return np.asarray(self._peaks[np.argsort(-np.array(expected), axis=0)[:_RIVALS]])


def _spread(x: np.ndarray, peaks: np.ndarray, count: int) -> list[np.ndarray]:
    """The first, and those that are farthest from it and from the peaks."""
    if len(x) <= count:
        return list(x)
    with algebra():
        width = x.std(axis=0) + 1e-300
        return [x[0], *x[spaced(x / width, np.ones(len(x)), np.vstack([peaks, x[0]]) / width, count - 1)]]


def around(rng: np.random.Generator, prior: Prior, modes: Sequence[Mode], count: int) -> np.ndarray:
    """So many draws of the modes' widened Gaussians, points along their axes, and their mirror images.

    These also find a mode that the prior's own terms make, which its quantiles about one point do not show.
    """
    shape, found = (count // len(modes), len(modes[0].call.x)), []
    with algebra():
        for mode in modes:
            offsets = 2 ** rng.uniform(*_OF_MODE, (shape[0], 1)) * rng.standard_normal(shape)
            found += [mode.call.x + offsets @ mode.gaussian.root, _on_axes(prior, mode), _images(mode.call.x)]
    return np.vstack(found)


def _on_axes(prior: Prior, mode: Mode) -> np.ndarray:
    """In many dimensions, the rise along all others would hide a valley in one of them."""
    x, cov = mode.call.x, mode.gaussian.root.T @ mode.gaussian.root
    along = x + _ALONG_AN_AXIS[:, None, None] * (cov / np.sqrt(cov.diagonal())[:, None])
    across = np.where(
        np.eye(len(x), dtype=bool), prior.at(np.outer(_ACROSS_PRIOR, np.ones(len(x))))[:, None], x
    )
    return np.vstack([*along, *across])


def _images(x: np.ndarray) -> np.ndarray:
    """Data often lose a sign, or confuse two parameters that play like parts."""
    i, j = np.triu_indices(len(x), 1)
    swapped, rows = np.tile(x, (len(i), 1)), np.arange(len(i))
    swapped[rows, i], swapped[rows, j] = x[j], x[i]
    return np.vstack([x * (1 - 2 * np.eye(len(x))), -x, swapped])
