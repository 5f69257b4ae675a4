"""When to fit a transport map, to which points, and whether to use it."""

from contextlib import suppress

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._algebra import algebra
from ..._kernels.trace import Path
from ..chain import TuningChain
from ..report import Report
from ..restraint import MARGIN
from ..tpcn import TPCNAdaptation
from ..windows import Windows
from .fit import MapFit
from .sample import Sample
from .search import STRONG, MapSearch

LARGEST = 40
"""The most dimensions for a map. In more, tuning has too few effective draws, and a fit takes too long."""

_SUSPECT = 0.1  # the `misfit` above which a first map is fitted. One fully curved direction gives 0.25
_GAUSSIAN = 0.03  # the `misfit` below which the posterior counts as Gaussian
_WORTH_IT = 0.1  # the gain over a Gaussian, in nats, above which a first map is used
# The acceptance rate of full-length t-pCN moves from which no fit is needed, unless the target is strongly
# curved. A perfect map gives about 0.8.
_GOOD_ENOUGH = 0.7
_FEWEST_PER_DIMENSION = 15  # distinct points per dimension that a fit needs
_MANY_POINTS = 3000  # the number of remembered points above which the older ones are thinned
_LIGHT_RANGE = 7.0  # interquartile ranges that the points span if the tails are light; a Gaussian's span 5
_WIDEST = 50.0  # the box's greatest margin, in ranges of the points. A funnel's mouth widens exponentially
_EAGER_FITS = 11  # fits after which only every third window has one, which saves some for a long tuning
_MOST_FITS = 15  # the most fits in one tuning
_POINTS_PER_TERM = 1.5  # points that `misfit` needs for each term of its quadratic
_SPARE_POINTS = 200  # further points that `misfit` uses if there are enough


class MapAdaptation:
    """After each window in which t-pCN moves fell short: fit a map, and use it if it is worth it."""

    def __init__(self, tuning: TuningChain, windows: Windows, tpcn: TPCNAdaptation) -> None:
        self._tuning, self._windows, self._tpcn = tuning, windows, tpcn
        self._points, self._lp = np.zeros((0, tuning.state.x.shape[1])), np.zeros(0)
        self._search, self._gain = MapSearch(), 0.0
        self._misfit: float | None = np.nan  # of the remembered points, or None until it is asked for
        self._failures = self._rest = 0  # `_rest` counts the windows until the next fit

    @property
    def is_gaussian(self) -> bool:
        """Whether the log density is all but quadratic wherever the chain has been."""
        if self._misfit is None:
            self._misfit = np.nan
            with algebra(), suppress(np.linalg.LinAlgError):
                self._misfit = misfit(Sample.of(self._points, self._lp))
        return self._misfit < _GAUSSIAN

    @property
    def _is_strong(self) -> bool:
        """Whether the map in use shows that the posterior is strongly curved."""
        return self._gain > STRONG

    def refit(self, may_pay: bool) -> None:
        self._remember(self._windows.path)
        self._rest, self._misfit = self._rest - 1, None
        is_needless = not self._is_strong and self._tpcn.full_length_acceptance >= _GOOD_ENOUGH
        is_needless |= not (may_pay or self._tuning.kernel.transport)
        if not (is_needless or self._rest > 0 or self._search.count >= _MOST_FITS):
            with algebra(), suppress(np.linalg.LinAlgError):
                self._fit()

    def _remember(self, path: Path) -> None:
        """Add the window's points to the older ones, less all before the log density reached its level."""
        thin = slice(None, None, 1 + (len(self._lp) + len(path.points) > _MANY_POINTS))
        points, lp = np.vstack([self._points[thin], path.points]), np.r_[self._lp[thin], path.marks["lp"]]
        arrival = int(np.argmax(lp >= np.median(lp[len(lp) // 2 :])))
        self._points, self._lp = points[arrival:], lp[arrival:]

    def _fit(self) -> None:
        tuning, sample = self._tuning, Sample.of(self._points, self._lp)
        has_map = tuning.kernel.transport is not None
        if len(sample.weights) < _FEWEST_PER_DIMENSION * (len(sample.points) + 1):
            return
        if not (has_map or misfit(sample) > _SUSPECT):
            return
        best = self._search.best(sample, box_around(self._points, tuning.restraint.is_log))
        if best and best.gain > (0.0 if has_map else _WORTH_IT):
            self._adopt(best)
        elif not has_map:
            self._rest = self._failures = self._failures + 1

    def _adopt(self, best: MapFit) -> None:
        self._gain = best.gain
        self._rest = 3 if self._search.count >= _EAGER_FITS else 1 + (best.gain < STRONG)
        self._tpcn.use(best.transport, is_strong=self._is_strong, neck=best.order.neck)

    def excuse(self, report: Report) -> None:
        """Remove from the report the findings that a curved target explains and the map makes harmless."""
        lp, quarter = self._lp, len(self._lp) // 4
        if self._tuning.kernel.transport and quarter and lp[-quarter:].min() < np.median(lp[:quarter]):
            report.climbing = None  # the log density came down again, so its rises were visits to a neck
        if self._is_strong and self._tpcn.full_length_acceptance:
            report.walks = None  # no S could suit the random walk, and the map's moves do its work


def box_around(points: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    """The bounds within which a map is used, since its polynomials go wild far from the points.

    The margin on each side is the points' own range, or more in heavy tails. On a log scale it is at most
    `MARGIN`.
    """
    low, first, third, high = np.quantile(points, [0, 0.25, 0.75, 1], axis=0)
    heaviness = np.fmin(np.fmax((high - low) / (third - first) / _LIGHT_RANGE, 1.0) ** 2, _WIDEST)
    margin = np.where(is_log, np.minimum(high - low, MARGIN), heaviness * (high - low))
    return np.array([low - margin, high + margin])


def misfit(sample: Sample) -> float:
    """Half the residual variance of a quadratic fit to lp: near a Gaussian, the nats that a map could gain.

    The log density has no noise, so this needs few points, and not independent ones. With too few it is NaN.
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
