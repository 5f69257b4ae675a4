"""Picking starts for climbs on a cheap density: among thousands of points, those that no known mode explains.

Within a mode's basin the density rises toward its peak. Where it falls instead, a valley may lie between.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..._algebra import algebra
from ..._surrogate.design import spaced
from .climb import Mode
from .images import images
from .newton import Function
from .prior import Prior
from .ways import VALLEY, dips

_CHUNK = 20_000  # prior draws that are evaluated at a time
_ODD = 0.1  # the least deviation from the median exponent at which `odd_draws` picks a draw
_MOST_ODD = 3  # the most draws that it picks from one chunk
_OF_MODE = 1.0, 7.0  # the powers of 2 between which a mode's Gaussian is widened
# Distances from a peak at which each coordinate is probed, in the mode's standard deviations.
_ALONG_AN_AXIS = np.outer([-1, 1], [3, 5, 8, 12, 20, 32, 100, 300, 1000]).ravel()
# Levels of the prior's quantiles at which each coordinate is probed.
_ACROSS_PRIOR = np.linspace(0.001, 0.999, 12)
# The first test compares a point with one that is nearer its peak, by a share of the way in this range.
_TOWARD = 0.02, 0.3
_FALL = 1e-3  # nats by which the density must fall toward the peak to pass the first test
# The second test is for a dip on the way to each likely peak.
_HIGHEST = 3  # starts are picked among the highest 1 / _HIGHEST of the points that pass both tests
_MOST_KNOWN = 64  # the most known ends that are used, the heaviest first
# The second test takes the highest points that passed the first, up to 1 / _ONE_IN of all points.
_ONE_IN = 20
_FEWEST_PASSED = 30  # that cap is never below this many points
_RIVALS = 3  # the likeliest peaks of a point, toward which the second test looks


class Screen:
    """Tests many points against the known peaks, to find those that may lie in other basins."""

    def __init__(
        self, rng: np.random.Generator, density: Function, prior: Prior, ends: Sequence[Mode]
    ) -> None:
        self._rng, self._density, self._prior = rng, density, prior
        self._known = sorted(ends, key=lambda end: -end.log_mass)[:_MOST_KNOWN]
        self._peaks = np.array([end.call.x for end in self._known])
        self._highest = max(end.call.lp for end in self._known) + VALLEY

    def starts(self, x: np.ndarray, lp: np.ndarray, wanted: int) -> list[np.ndarray]:
        """Return at most `wanted` high points of x that a valley separates from the known peaks."""
        high, most = np.zeros(0, np.intp), max(len(x) // _ONE_IN, _FEWEST_PASSED)
        for some in np.split(np.argsort(-lp), [2 * most, 6 * most]):  # the highest first, until enough pass
            if len(some) and len(high) < most:
                nearer = self._toward_peaks(x[some], self._rng.uniform(*_TOWARD, (len(some), 1)))
                high = np.r_[high, some[(nearer < lp[some] - _FALL) | (lp[some] > self._highest)]][:most]
        if not len(x := x[high]):
            return []
        is_apart = dips(self._everywhere, x, self._likeliest(x), lp[high]).all(axis=0)
        apart = x[is_apart | (lp[high] > self._highest)]
        return _spread(apart[: max(len(apart) // _HIGHEST, wanted)], self._peaks, wanted)

    def odd_draws(self, count: int) -> list[np.ndarray]:
        """Return those of `count` prior draws at which a narrow mixture component may dominate.

        At such a draw, the log density falls with a very unusual power of the distance from the known peak,
        or else it lies above that peak.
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
            found += [x[drops[1].argmin()]] * bool(drops[1].min() < 0)
        return found

    def _everywhere(self, points: np.ndarray) -> np.ndarray:
        """The log density at points that have any number of leading axes."""
        return self._density(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

    def _toward_peaks(self, x: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """Return the log density at this share of the way from each point to its likeliest peak."""
        return self._density(x + share * (self._likeliest(x)[0] - x))

    def _likeliest(self, x: np.ndarray) -> np.ndarray:
        """The peaks in whose basins each point most probably lies, by rank and point."""
        if len(self._known) == 1:
            return np.broadcast_to(self._peaks, (1, *x.shape))
        with algebra():
            expected = [end.call.lp - end.gaussian.distances(x - end.call.x) ** 2 / 2 for end in self._known]
        return np.asarray(self._peaks[np.argsort(-np.array(expected), axis=0)[:_RIVALS]])


def _spread(x: np.ndarray, peaks: np.ndarray, count: int) -> list[np.ndarray]:
    """Pick `count` points of x: the first, and then those farthest from earlier picks and from the peaks."""
    if len(x) <= count:
        return list(x)
    with algebra():
        width = x.std(axis=0) + 1e-300
        return [x[0], *x[spaced(x / width, np.ones(len(x)), np.vstack([peaks, x[0]]) / width, count - 1)]]


def around(rng: np.random.Generator, prior: Prior, modes: Sequence[Mode], count: int) -> np.ndarray:
    """Return about `count` draws of the modes' widened Gaussians, with axis points and mirror images.

    These can also find a mode of the prior itself, which its quantiles through one point do not show.
    """
    shape, found = (count // len(modes), len(modes[0].call.x)), []
    with algebra():
        for mode in modes:
            offsets = 2 ** rng.uniform(*_OF_MODE, (shape[0], 1)) * rng.standard_normal(shape)
            found += [mode.call.x + offsets @ mode.gaussian.root, _on_axes(prior, mode)]
            found += images(mode.call.x, np.ones(shape[1], bool), combinations(range(shape[1]), 2))
    return np.vstack(found)


def _on_axes(prior: Prior, mode: Mode) -> np.ndarray:
    """Return points that probe one coordinate at a time, near the mode and across the prior.

    In many dimensions, the rise along all other coordinates would hide a valley in one of them.
    """
    x, cov = mode.call.x, mode.gaussian.root.T @ mode.gaussian.root
    along = x + _ALONG_AN_AXIS[:, None, None] * (cov / np.sqrt(cov.diagonal())[:, None])
    across = np.where(
        np.eye(len(x), dtype=bool), prior.at(np.outer(_ACROSS_PRIOR, np.ones(len(x))))[:, None], x
    )
    return np.vstack([*along, *across])
