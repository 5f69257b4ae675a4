"""Experimental design: where to call the black boxes, and which of the calls to keep."""

import numpy as np
from scipy.spatial.distance import cdist

from .._kernels.target import SurrogateFailure
from .oracle import Call, Oracle

PROBES = 3
"""The number of calls in each round that probe the places farthest from all earlier calls."""

_REACH = 1.5  # standard deviations from the mode, at which an axis is tested
_FACTOR = 3.0  # by which an axis is lengthened or shortened at a time
_STEEP = 5.0  # nats: an axis is shortened if the log density falls so far on both sides
_FAR_DROP = 7.0  # nats: an axis is lengthened if the log density would still fall less on both sides
_MOST_CUTS = 8  # attempts to shorten the axes, before the emulator is given up
_CROWDING = 0.5  # the density of new calls follows this power of the posterior density
_DEEPEST = 30.0  # nats below the level, beyond which the density of new calls falls no further


def quadratic_terms(features: int) -> int:
    return (features + 1) * (features + 2) // 2


def first_count(inputs: int) -> int:
    """The fewest calls for a fit: enough for a quadratic, unless the inputs are too many for one."""
    return min(quadratic_terms(inputs) + 2, 20 * inputs)


def feeding_first(root: np.ndarray, scale: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Rotate the rows of a covariance factor, so that only the first rows move the `inputs` coordinates."""
    return np.asarray(np.linalg.svd((root / scale)[:, inputs])[0].T @ root)


class Axes:
    """The axes of a Gaussian about a mode, whose lengths are corrected in place by calls along them.

    The axes are the rows of a factor of the covariance. Calls are cached by their row, their power of
    `_FACTOR` and their sign.
    """

    def __init__(self, oracle: Oracle, top: Call, rows: np.ndarray) -> None:
        self._oracle, self._top, self._rows, self._first = oracle, top, rows, rows.copy()
        self._powers, self._known = [0] * len(rows), dict[tuple[int, int, int], Call]()

    def lengthen(self, scale: np.ndarray) -> None:
        """Lengthen each axis until the log density falls steeply on one side, but not beyond `scale`.

        The curvature of a rough log density is that of one ripple, and says nothing of the posterior's width.
        """
        pending = list(range(len(self._rows)))
        while pending := [i for i in pending if _REACH * _FACTOR * np.abs(self._rows[i] / scale).max() < 1]:
            for sign in (1, -1):
                calls = zip(pending, self._calls(pending, 1, [sign]), strict=True)
                pending = [i for i, call in calls if call.lp > self._top.lp - _FAR_DROP]
            self._scale(pending, 1)

    def first_calls(self) -> list[Call]:
        """Shorten the axes that fall steeply on both sides, and then make enough calls for a first fit.

        Along a curved ridge, the Gaussian at the mode reaches much further than a straight line can go.
        """
        every = list(range(len(self._rows)))
        for _ in range(_MOST_CUTS):
            ends = self._calls(every, 0, [1, -1])
            highest = np.reshape([end.lp for end in ends], (-1, 2)).max(axis=1)
            if not (steep := np.flatnonzero(highest <= self._top.lp - _STEEP).tolist()):
                draws = self._oracle.rng.standard_normal((first_count(len(every)), len(every)))
                return [*ends, *self._oracle.evaluate(self._top.x + draws @ self._rows)]
            self._scale(steep, -1)
        raise SurrogateFailure("the log density falls sharply on both sides of the best point that was found")

    def _scale(self, rows: list[int], change: int) -> None:
        for i in rows:
            self._powers[i] += change
            self._rows[i] = self._first[i] * _FACTOR ** self._powers[i]

    def _calls(self, rows: list[int], further: int, signs: list[int]) -> list[Call]:
        """Return the calls along these rows, each lengthened by `further` powers of `_FACTOR`.

        Spare places in a batch are filled with the calls that may be wanted next.
        """
        wanted = [(i, self._powers[i] + further, sign) for i in rows for sign in signs]
        if new := [key for key in wanted if key not in self._known]:
            likely = [(i, self._powers[i] + further - k, s) for k in range(3) for i in rows for s in (1, -1)]
            spare = [key for key in likely if key not in self._known and key not in new]
            new += spare[: -len(new) % self._oracle.batch]
            offsets = np.array([sign * _REACH * _FACTOR**power * self._first[i] for i, power, sign in new])
            calls = self._oracle.evaluate(self._top.x + offsets, is_venture=bool(further))
            self._known.update(zip(new, calls, strict=True))
        return [self._known[key] for key in wanted]


def crowding(drops: np.ndarray, features: int) -> np.ndarray:
    """Weights for `spaced` that favour points whose log density has dropped little below the level.

    Without them, in many dimensions all picks would lie on the rim of the posterior.
    """
    return np.asarray(np.exp(-2 * _CROWDING / features * np.clip(np.nan_to_num(drops), 0.0, _DEEPEST)))


def spaced(candidates: np.ndarray, worth: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Pick candidates one by one, each the farthest from all before it. `worth` weighs the squared gaps."""
    picked: list[int] = []
    gaps = cdist(candidates, taken, "sqeuclidean").min(axis=1)
    while len(picked) < count and gaps.max() > 0:
        picked.append(int((worth * gaps).argmax()))
        gaps = np.minimum(gaps, cdist(candidates[picked[-1:]], candidates, "sqeuclidean")[0])
    return picked
