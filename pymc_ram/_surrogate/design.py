"""Where to call the boxes, and which of the calls to keep."""

import numpy as np
from scipy.spatial.distance import cdist

from .._kernels.target import SurrogateFailure
from .oracle import Call, Oracle

PROBES = 3
"""The calls of every round that go to the edge of what was seen."""

_REACH, _FACTOR = 1.5, 3.0  # standard deviations; and by which an axis is lengthened or cut
_STEEP, _FAR_DROP = 5.0, 7.0  # nats by which an axis may fall at that reach, and must at the next
_MOST_CUTS = 8
_CROWDING, _DEEPEST = 0.5, 30.0  # the picks' density is this power of the posterior's, down to these nats


def quadratic_terms(features: int) -> int:
    return (features + 1) * (features + 2) // 2


def first_count(inputs: int) -> int:
    """The fewest calls for a fit: enough for a quadratic, unless the inputs are too many for one."""
    return min(quadratic_terms(inputs) + 2, 20 * inputs)


def feeding_first(root: np.ndarray, scale: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Rotate the rows of a factor of a covariance, so that only the first ones change the inputs."""
    return np.asarray(np.linalg.svd((root / scale)[:, inputs])[0].T @ root)


class Axes:
    """The rows of a factor of a mode's covariance, whose lengths are corrected in place by calls along them.

    A call is known by its row, its power of `_FACTOR` and its sign.
    """

    def __init__(self, oracle: Oracle, top: Call, rows: np.ndarray) -> None:
        self._oracle, self._top, self._rows, self._first = oracle, top, rows, rows.copy()
        self._powers, self._known = [0] * len(rows), dict[tuple[int, int, int], Call]()

    def lengthen(self, scale: np.ndarray) -> None:
        """Until the log density falls steeply on one side, but not beyond `scale`.

        The curvature of a rough log density is that of one ripple, and says nothing of the posterior's width.
        """
        pending = list(range(len(self._rows)))
        while pending := [i for i in pending if _REACH * _FACTOR * np.abs(self._rows[i] / scale).max() < 1]:
            for sign in (1, -1):
                calls = zip(pending, self._calls(pending, 1, [sign]), strict=True)
                pending = [i for i, call in calls if call.lp > self._top.lp - _FAR_DROP]
            self._scale(pending, 1)

    def first_calls(self) -> list[Call]:
        """Enough for a quadratic. It first cuts the rows that fall steeply on both sides.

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
        """What is left of a batch goes to the calls that may be wanted next."""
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
    """Gaps count for less where the log density has dropped. In many dimensions the rim would take all."""
    return np.asarray(np.exp(-2 * _CROWDING / features * np.clip(np.nan_to_num(drops), 0.0, _DEEPEST)))


def spaced(candidates: np.ndarray, worth: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Pick candidates one by one, each the farthest from all before it. `worth` weighs the squared gaps."""
    picked: list[int] = []
    gaps = cdist(candidates, taken, "sqeuclidean").min(axis=1)
    while len(picked) < count and gaps.max() > 0:
        picked.append(int((worth * gaps).argmax()))
        gaps = np.minimum(gaps, cdist(candidates[picked[-1:]], candidates, "sqeuclidean")[0])
    return picked
