"""A proposal for each subject's effects given the population's parameters, fitted to a run's draws."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from .proposal import clusters, factor_of

_FREEDOM = 6  # degrees of freedom of the Student components
_SPLITS = 2  # successive splits of a subject's draws in two, so a subject has at most four modes
_FOR_A_SLOPE = 20  # draws for each coefficient that a cluster needs, for its centre to follow the parameters
_FARTHEST = 2.0  # the most by which the parameters may change the logarithm of a scale


class EffectsLaw:
    """A Student mixture for each subject, with centres and log scales linear in the other parameters."""

    def __init__(self, effects: np.ndarray, rest: np.ndarray) -> None:
        """Fit to `effects`, by draw, subject and coordinate, and the other parameters, `rest`, by draw.

        Call this inside `algebra()`.
        """
        (draws, subjects, d), self._centre, self._width = effects.shape, rest.mean(axis=0), rest.std(axis=0)
        u, residuals, shape = self._features(rest), np.zeros_like(effects), (subjects, 2**_SPLITS)
        self._shares, self._slopes = np.zeros(shape), np.zeros((*shape, u.shape[1], d))
        self._factors, parts = np.tile(np.eye(d), (*shape, 1, 1)), []
        for g in range(subjects):
            for k, rows in enumerate(clusters(effects[:, g], np.arange(draws), _SPLITS)):
                own = u[rows, : u.shape[1] if len(rows) > _FOR_A_SLOPE * u.shape[1] else 1]
                self._slopes[g, k, : own.shape[1]] = np.linalg.lstsq(own, effects[rows, g], rcond=None)[0]
                residuals[rows, g] = effects[rows, g] - u[rows] @ self._slopes[g, k]
                self._shares[g, k] = len(rows) / draws
                parts.append((g, k, rows))
        logs = np.log(np.abs(residuals) + 1e-3 * residuals.std(axis=0)).mean(axis=1)
        self._scaling = np.linalg.lstsq(u, logs - logs.mean(axis=0), rcond=None)[0]  # shared by all subjects
        for g, k, rows in parts:
            self._factors[g, k] = factor_of(residuals[rows, g] / self._scales(u[rows]))
        self._count = self._shares.any(axis=0).sum()

    def _features(self, rest: np.ndarray) -> np.ndarray:
        return np.insert((rest - self._centre) / self._width, 0, 1.0, axis=-1)

    def _scales(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.clip(u @ self._scaling, -_FARTHEST, _FARTHEST)))

    def sample(self, rng: np.random.Generator, rest: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return draws, and their log densities by subject."""
        u, shares = self._features(rest), self._shares[:, : self._count]
        centres = (u @ self._slopes)[:, : self._count]
        factors = self._scales(u)[:, None] * self._factors[:, : self._count]
        subjects, _, d = centres.shape
        law, rows = stats.multivariate_t(np.zeros(d), df=_FREEDOM), np.arange(subjects)
        picks = np.argmax(np.log(shares) + rng.gumbel(size=(count, *shares.shape)), axis=2)
        z = law.rvs((count, subjects), rng).reshape(count, subjects, d)
        x = centres[rows, picks] + np.einsum("ngij,ngj->ngi", factors[rows, picks], z)
        standard = np.einsum("gkij,ngkj->ngki", np.linalg.inv(factors), x[:, :, None] - centres)
        heights = law.logpdf(standard.reshape(-1, d)).reshape(standard.shape[:3])
        return x, logsumexp(heights + np.log(shares) - np.linalg.slogdet(factors)[1], axis=2)
