"""Linear algebra that suggests a better S. Every array has the member as its first axis.

A suggestion is a *relative* covariance W: it proposes to replace S S^T by S W S^T. Only its shape
counts, since a trial finds its scale.
"""

from collections.abc import Sequence

import numpy as np

from ..moments import Moments

# The least error in a log variance to mend. A smaller one costs under 1% of efficiency.
_WORTH_A_TRIAL = np.log(1.35)
# How far above the noise's edge a relative variance must be, since the draws are not independent.
_SPIKE = 1.5
_WIDEST = 1e4  # the greatest factor on a variance from one measurement of the curvature
_NARROWEST = 1e-6  # the least factor on a variance from one measurement of the curvature


def _identity_unless_finite(matrices: np.ndarray) -> np.ndarray:
    finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    return np.where(finite, matrices, np.eye(matrices.shape[1]))


def log_volume(S: np.ndarray) -> np.ndarray:
    """log det(S) / d."""
    return np.log(np.diagonal(S, axis1=1, axis2=2)).mean(axis=1)


def whiten(cov: np.ndarray, S: np.ndarray) -> np.ndarray:
    """S^-1 cov S^-T."""
    rows = np.abs(S).max(axis=2, keepdims=True)  # rows of equal size keep wild scales out of the solve
    inverse = np.linalg.inv(S / rows)
    relative = inverse @ (cov / rows / rows.swapaxes(1, 2)) @ inverse.swapaxes(1, 2)
    return _identity_unless_finite((relative + relative.swapaxes(1, 2)) / 2)


def mean_and_cov(parts: Sequence[Moments]) -> tuple[np.ndarray, np.ndarray]:
    """Pool moments that share a centre."""
    weight = np.maximum(sum(part.weight for part in parts), 1.0)[:, None]
    offset = sum(part.first for part in parts) / weight
    second = sum(part.second for part in parts) / weight[:, None]
    return parts[0].centre + offset, second - offset[:, :, None] * offset[:, None, :]


def _scatter(parts: Sequence[Moments], within_draw: bool) -> np.ndarray:
    if not within_draw:
        return mean_and_cov(parts)[1]
    return sum(part.within for part in parts) / np.maximum(sum(p.weight for p in parts), 1.0)[:, None, None]


def from_draws(halves: Sequence[Moments], S: np.ndarray, within_draw: bool = False) -> np.ndarray:
    """The draws' covariance, shrunk toward the shape of S by as much as two halves of them disagree.

    On a target without a variance the halves seldom agree, and little is suggested.
    """
    d = S.shape[1]

    def level_and_shape(parts: Sequence[Moments]) -> tuple[np.ndarray, np.ndarray]:
        relative = whiten(_scatter(parts, within_draw), S)
        level = np.trace(relative, axis1=1, axis2=2)[:, None, None] / d * np.eye(d)
        return level, relative - level

    level, shape = level_and_shape(halves)
    first, second = (level_and_shape([half])[1] for half in halves)
    agreement = 4 * (first * second).sum(axis=(1, 2)) / ((first + second) ** 2).sum(axis=(1, 2))
    weight = np.clip(np.nan_to_num(agreement), 0.0, 0.99)
    return level + weight[:, None, None] * shape


def from_spikes(parts: Sequence[Moments], root: np.ndarray, effective: np.ndarray) -> np.ndarray:
    """Widen the directions in which the draws spread far more than `root` root^T says, and only those.

    This is what follows a ridge whose walls are kinks. Noise alone, from `effective` independent
    draws, would stay below the edge of the Marchenko-Pastur law.
    """
    values, vectors = np.linalg.eigh(whiten(mean_and_cov(parts)[1], root))
    edge = (1 + np.sqrt(root.shape[1] / effective)) ** 2
    variances = np.where(values > edge[:, None] + _SPIKE, values, 1.0)
    return (vectors * variances[:, None, :]) @ vectors.swapaxes(1, 2)


def from_curvature(precision: np.ndarray) -> np.ndarray:
    """Invert minus the Hessian, given in units where a perfect S would make it the identity."""
    values, vectors = np.linalg.eigh(_identity_unless_finite(precision))
    # Far from the mode the sign can be wrong while the size still tells the length of a fair step.
    variances = 1 / np.clip(np.abs(values), 1 / _WIDEST, 1 / _NARROWEST)
    return (vectors * variances[:, None, :]) @ vectors.swapaxes(1, 2)


def factor_of(relative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Cholesky factor of a suggestion, and whether it differs enough from a sphere to try."""
    values, vectors = np.linalg.eigh(_identity_unless_finite(relative))
    values = np.where(values[:, -1:] > 0, np.maximum(values, 1e-12 * values[:, -1:]), 1.0)
    logs = np.log(values)
    differs = np.abs(logs - logs.mean(axis=1, keepdims=True)).max(axis=1) > _WORTH_A_TRIAL
    return cholesky_of_root(vectors * np.sqrt(values)[:, None, :]), differs


def cholesky_of_root(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of root root^T, without forming that product."""
    lower = np.linalg.qr(root.swapaxes(1, 2), mode="r").swapaxes(1, 2)
    return lower * np.sign(np.diagonal(lower, axis1=1, axis2=2))[:, None, :]


def clip_eigenvalues(S: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """The nearest factor for which the eigenvalues of S S^T lie within the bounds."""
    if lowest == 0 and highest == np.inf:
        return S
    vectors, lengths, _ = np.linalg.svd(S)
    return cholesky_of_root(vectors * np.clip(lengths, np.sqrt(lowest), np.sqrt(highest))[:, None, :])
