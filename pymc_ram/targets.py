"""The test distributions of Vihola (2012), as PyMC models. Each has one free vector, `x`.

The locations and covariances of `student` and `gaussian` are `pm.Data`. So ``pm.set_data({"cov": other})``
needs no new step, and models of one size share their compiled code.

Examples
--------
>>> import pymc as pm
>>> from pymc_ram import RAM, targets
>>> with targets.gaussian([[1, 0], [0, 1]]):
...     step = RAM()  # for pm.sample(step=step)
...     pm.set_data({"cov": [[4, 1], [1, 1]]})
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable as Tensor
from scipy.special import gammaln

from ._checks import check, check_count, cholesky

__all__ = ["gaussian", "mixture", "student"]

_Size = tuple[int, ...] | None


def student(mu: ArrayLike, cov: ArrayLike, df: float = 1) -> pm.Model:
    """Return a model whose posterior is a multivariate Student distribution.

    Parameters
    ----------
    mu : float or array_like
        The location, as one number or as a vector of length d.
    cov : array_like
        The pseudo-covariance, or scale matrix. It is d by d, and positive definite.
    df : float, default 1
        The degrees of freedom. The default gives the Cauchy distribution, which has no mean or variance.

    Returns
    -------
    pm.Model
        A model with the free vector `x`, and with `mu` and `cov` as `pm.Data`. Sample it inside
        ``with model:``.

    Examples
    --------
    >>> from pymc_ram import targets
    >>> model = targets.student([1, 2], [[0.2, 0.1], [0.1, 0.8]])
    >>> model.free_RVs
    [x]
    """
    matrix, location = _covariance(cov), np.asarray(mu, float)
    d = len(matrix)
    check("mu", mu, location.shape in [(), (d,)] and np.isfinite(location).all(), f"{d} finite numbers")
    check("df", df, 0 < df < np.inf, "positive and finite")
    constant = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * np.log(df * np.pi)

    def logp(x: Tensor, mu: Tensor, cov: Tensor) -> Tensor:
        square, log_determinant = _mahalanobis(x - mu, cov)
        return constant - log_determinant / 2 - (df + d) / 2 * pt.log1p(square / df)

    def random(mu: np.ndarray, cov: np.ndarray, rng: np.random.Generator, size: _Size) -> np.ndarray:
        return mu + _normal(cov, rng, size) / np.sqrt(rng.chisquare(df, (*(size or ()), 1)) / df)

    with pm.Model() as model:
        centre = pm.Data("mu", location + np.zeros(d), shape=(d,))
        _vector(centre, pm.Data("cov", matrix, shape=(d, d)), logp, random)
    return model


def gaussian(cov: ArrayLike) -> pm.Model:
    """Return a model whose posterior is a Gaussian distribution with mean zero.

    Parameters
    ----------
    cov : array_like
        The covariance matrix. It must be positive definite.

    Returns
    -------
    pm.Model
        A model with the free vector `x`, and with `cov` as `pm.Data`. Sample it inside ``with model:``.

    Examples
    --------
    >>> from pymc_ram import targets
    >>> model = targets.gaussian([[4, 1], [1, 1]])
    >>> model.free_RVs
    [x]
    """
    matrix = _covariance(cov)
    d = len(matrix)

    def logp(x: Tensor, _mu: Tensor, cov: Tensor) -> Tensor:
        square, log_determinant = _mahalanobis(x, cov)
        return -(square + (log_determinant + d * np.log(2 * np.pi))) / 2

    def random(_mu: np.ndarray, cov: np.ndarray, rng: np.random.Generator, size: _Size) -> np.ndarray:
        return _normal(cov, rng, size)

    with pm.Model() as model:
        _vector(np.zeros(d), pm.Data("cov", matrix, shape=(d, d)), logp, random)
    return model


def mixture(d: int) -> pm.Model:
    """Return a model whose posterior is an even mixture of two well separated Gaussians.

    Their means are (4, 0, ..., 0) and (-4, 0, ..., 0). Both have the covariance diag(1, 100, ..., 100).

    Parameters
    ----------
    d : int
        The number of dimensions.

    Returns
    -------
    pm.Model
        A model with the free vector `x`. Sample it inside ``with model:``.

    Examples
    --------
    >>> from pymc_ram import targets
    >>> model = targets.mixture(4)
    >>> model.free_RVs
    [x]
    """
    check_count("d", d, 1)
    variances = np.r_[1.0, np.full(d - 1, 100.0)]
    constant = -np.log(2) - np.log(2 * np.pi * variances).sum() / 2 - 8

    def logp(x: Tensor, _mu: Tensor, _cov: Tensor) -> Tensor:
        # (x -+ 4)^2 / 2 = x^2 / 2 -+ 4 x + 8, so the components differ in one term.
        return constant - (x**2 / (2 * variances)).sum(axis=-1) + pt.logaddexp(4 * x[..., 0], -4 * x[..., 0])

    def random(mu: np.ndarray, cov: np.ndarray, rng: np.random.Generator, size: _Size) -> np.ndarray:
        return rng.choice([-1, 1], (*(size or ()), 1)) * mu + _normal(cov, rng, size)

    with pm.Model() as model:
        _vector(4 * np.eye(d)[0], np.diag(variances), logp, random)
    return model


def _covariance(cov: ArrayLike) -> np.ndarray:
    matrix = np.asarray(cov, float)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0
    check("cov", cov, is_square and np.isfinite(matrix).all(), "a finite square matrix")
    cholesky(matrix)
    return matrix


def _mahalanobis(offset: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """offset^T cov^-1 offset, and log det(cov). The inverse reads only data, so a step finds it once."""
    d = cov.type.shape[-1]
    root = pt.linalg.cholesky(cov.reshape((d, d)))
    whitener = pt.linalg.solve_triangular(root, np.eye(d), lower=True)
    return (pt.dot(offset, whitener.T) ** 2).sum(axis=-1), 2 * pt.log(pt.diagonal(root)).sum()


def _normal(cov: np.ndarray, rng: np.random.Generator, size: _Size) -> np.ndarray:
    d = cov.shape[-1]
    return rng.multivariate_normal(np.zeros(d), cov.reshape(d, d), size or None, method="cholesky")


def _vector(
    mu: ArrayLike | Tensor,
    cov: ArrayLike | Tensor,
    logp: Callable[..., Tensor],
    random: Callable[..., np.ndarray],
) -> None:
    """`pm.MvNormal` and its kin would solve a triangular system at every evaluation."""
    pm.CustomDist(
        "x", mu, cov, logp=logp, random=random, signature="(d),(d,d)->(d)",
        support_point=lambda rv, size, mu, cov: pt.zeros_like(rv) + mu,
    )  # fmt: skip
