"""Where to call the boxes, and which of the calls to keep."""

import numpy as np
from scipy.spatial.distance import cdist

from .._adaptation.modes.climb import Summit
from .._algebra import algebra
from .oracle import Call, Oracle
from .probe import Poor, Survey

MOST_NODES = 1200
"""The calls that a fit keeps. It takes a time like the cube of their number."""

_FIRST_REACH = 1.5  # standard deviations
_STEEP = 4.0  # nats: an axis is shortened until one of its ends has dropped less
_MOST_CUTS = 8
_CROWDING, _DEEPEST = 0.5, 30.0  # the picks' density is this power of the posterior's, down to these nats
_LIKELIHOODS_SIZE = 0.4  # of all these distances: off a curved ridge, a log likelihood is far from quadratic


def quadratic_terms(features: int) -> int:
    return (features + 1) * (features + 2) // 2


def around(oracle: Oracle, summit: Summit, survey: Survey) -> tuple[list[Call], np.ndarray]:
    """Return the first calls, which are enough for a quadratic, and the rows of a factor of the covariance.

    Along a curved ridge, the Gaussian at the summit reaches much further than a straight line can go.
    """
    top, calls, inputs = summit.call, [summit.call], survey.inputs
    size = _LIKELIHOODS_SIZE if survey.is_likelihood else 1.0
    with algebra():
        root = summit.shape.root
        root = np.linalg.svd((root / summit.shape.scale)[:, inputs])[0].T @ root  # only the first rows feed
    for row in root[: len(inputs)]:
        for _ in range(_MOST_CUTS):
            ends = [oracle.call(top.x + sign * size * _FIRST_REACH * row) for sign in (1, -1)]
            if max(end.lp for end in ends) > top.lp - _STEEP * size**2:
                break
            row /= 3
        else:
            raise Poor("the log density falls sharply on both sides of the best point that was found")
        calls += ends
    draws = oracle.rng.standard_normal((quadratic_terms(len(inputs)) + 2, len(inputs)))
    return calls + list(map(oracle.call, top.x + size * draws @ root[: len(inputs)])), root


def spaced(candidates: np.ndarray, drops: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Pick candidates one by one, each the farthest from all before it.

    Gaps count for less where the log density has dropped. In many dimensions the rim would take all picks.
    """
    picked: list[int] = []
    gaps = cdist(candidates, taken, "sqeuclidean").min(axis=1)
    weights = np.exp(-2 * _CROWDING / candidates.shape[1] * np.clip(np.nan_to_num(drops), 0.0, _DEEPEST))
    while len(picked) < count and gaps.max() > 0:
        picked.append(int((weights * gaps).argmax()))
        gaps = np.minimum(gaps, cdist(candidates[picked[-1:]], candidates, "sqeuclidean")[0])
    return picked
