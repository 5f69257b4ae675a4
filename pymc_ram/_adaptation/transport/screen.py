"""A cheap look at whether a map could be worth fitting."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .sample import Sample

_POINTS_PER_TERM, _SPARE_POINTS = 1.5, 200


def misfit(sample: Sample) -> float:
    """Half the variance that a quadratic leaves of lp: near a Gaussian, the nats that a map could gain.

    The log density has no noise, so this needs few points, and not independent ones. NaN if they are too few.
    """
    d, n = sample.points.shape
    terms = (d + 1) * (d + 2) // 2
    if n < _POINTS_PER_TERM * terms:
        return np.nan
    some = slice(None, None, max(n // int(_POINTS_PER_TERM * terms + _SPARE_POINTS), 1))
    points, lp = sample.points[:, some], sample.lp[some] - sample.lp.mean()
    factors = np.vstack([np.ones(len(lp)), np.linalg.qr(points.T)[0].T * np.sqrt(len(lp))])
    left, right = np.triu_indices(d + 1)
    design = factors[left] * factors[right]
    gram = cho_factor(design @ design.T + 1e-6 * np.eye(terms), check_finite=False)
    errors = lp - cho_solve(gram, design @ lp, check_finite=False) @ design
    return float(errors @ errors / (len(lp) - terms) / 2)
