"""Where to call the boxes, and which of the calls to keep."""

import numpy as np
from scipy.spatial.distance import cdist

from .._kernels.target import SurrogateFailure
from .oracle import Call, Oracle

MOST_NODES = 1200
"""The calls that a fit keeps. It takes a time like the cube of their number."""

_FIRST_REACH, _FAR_REACH = 1.5, 4.5  # standard deviations
_STEEP, _FAR_DROP = 5.0, 7.0  # nats by which an axis may fall at the first, and must at the second
_FACTOR = 3.0
_MOST_CUTS = 8
_CROWDING, _DEEPEST = 0.5, 30.0  # the picks' density is this power of the posterior's, down to these nats


def quadratic_terms(features: int) -> int:
    return (features + 1) * (features + 2) // 2


def feeding_first(root: np.ndarray, scale: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Rotate the rows of a factor of a covariance, so that only the first ones change the inputs."""
    return np.asarray(np.linalg.svd((root / scale)[:, inputs])[0].T @ root)


def lengthen(oracle: Oracle, top: Call, rows: np.ndarray, scale: np.ndarray) -> None:
    """Stretch each row in place till the log density falls steeply on one side, but not beyond `scale`.

    The curvature of a rough log density is that of one ripple, and says nothing of the posterior's width.
    """
    pending = list(range(len(rows)))
    while pending := [i for i in pending if _FAR_REACH * np.abs(rows[i] / scale).max() < 1]:
        for sign in (1, -1):
            calls = oracle.evaluate(top.x + sign * _FAR_REACH * rows[pending], is_venture=True)
            pending = [i for i, call in zip(pending, calls, strict=True) if call.lp > top.lp - _FAR_DROP]
        rows[pending] *= _FACTOR


def around(oracle: Oracle, top: Call, rows: np.ndarray) -> list[Call]:
    """Return the first calls, which are enough for a quadratic. The rows are shortened in place.

    Along a curved ridge, the Gaussian at the mode reaches much further than a straight line can go.
    """
    ends: dict[int, list[Call]] = {}
    for _ in range(_MOST_CUTS):
        if pending := [i for i in range(len(rows)) if i not in ends]:
            offsets = [sign * _FIRST_REACH * rows[i] for i in pending for sign in (1, -1)]
            calls = oracle.evaluate(top.x + np.array(offsets))
            for i, *pair in zip(pending, calls[::2], calls[1::2], strict=True):
                if max(end.lp for end in pair) > top.lp - _STEEP:
                    ends[i] = pair
                else:
                    rows[i] /= _FACTOR
    if len(ends) < len(rows):
        raise SurrogateFailure("the log density falls sharply on both sides of the best point that was found")
    draws = oracle.rng.standard_normal((quadratic_terms(len(rows)) + 2, len(rows)))
    return [*(end for i in sorted(ends) for end in ends[i]), *oracle.evaluate(top.x + draws @ rows)]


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
