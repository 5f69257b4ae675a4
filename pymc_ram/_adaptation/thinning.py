"""How many iterations make a draw: the fewest that leave it nearly independent of the last."""

import numpy as np

from .._kernels.trace import Path
from .tpcn import TPCNAdaptation

_AIM = 0.15  # the slowest coordinate's autocorrelation from draw to draw. The ESS is then 3/4 of the draws
_FEWEST = 3  # the fewest iterations in a draw
_SPARE = 3  # extra iterations in a kept draw with no black box. PyMC's own work on a draw costs dozens
_MOST = 4  # caps the iterations at this multiple of the usual number, for a chain that cannot mix
# The share of the usual iterations that a random walk needs on a Gaussian. It is a floor unless t-pCN moves
# pay, since a short path may suggest fewer.
_BEST_WALK = 0.8
# A factor on the iterations with a transport map. A map is worst where tuning saw least, so rare long stays
# are still to come.
_MAPS_MARGIN = 2.0
_FEWEST_LAGS = 20  # a path must be this many times as long as a lag to show the autocorrelation there
_MOST_COORDINATES = 40  # the most coordinates whose autocorrelation is measured
_LUCK = 1.0  # standard errors by which the largest of many estimates is too large


def usual_iterations(d: int) -> int:
    """The iterations in a draw with which a chain begins."""
    return 4 * d


def for_block(usual: int, tpcn: TPCNAdaptation | None) -> int:
    """The iterations in a draw for a block beside others, from the speed-up of its t-pCN moves.

    The draws' autocorrelation is mostly due to the other blocks, so it says nothing about this one.
    """
    return max(_FEWEST, round(usual / (tpcn.speed_up if tpcn else 1)))


def between_modes(path: Path, within: int, usual: int) -> int:
    """The iterations in a draw for a kernel with several modes, from the path of its pilot run.

    `within` is the number that a typical mode needs by itself.
    """
    lag = decorrelation_lag(path.points)
    needed = _MAPS_MARGIN * path.spacing * lag if lag else np.inf
    return round(min(max(needed, within), _MOST * max(usual, within)))


class MeasuredThinning:
    """Sets the iterations in a draw from the lag at which each window's path decorrelates."""

    def __init__(self, usual: int, tpcn: TPCNAdaptation | None) -> None:
        self._usual, self._tpcn, self._needed = usual, tpcn, float(usual)
        self.history: list[float] = []  # the iterations that a draw has needed, by window

    def after_window(self, path: Path, has_map: bool) -> int:
        self._needed = self._measure(path, has_map, otherwise=self._usual)
        self.history.append(self._needed)
        return self._bounded(self._needed)

    def at_end(self, path: Path, has_map: bool, is_costly: bool) -> int:
        """The iterations in a kept draw. The last window may be short, so the one before counts as much."""
        iterations = self._bounded((self._needed * self._measure(path, has_map, self._needed)) ** 0.5)
        return min(iterations + _SPARE * (not is_costly), _MOST * self._usual)

    def _measure(self, path: Path, has_map: bool, otherwise: float) -> float:
        if (lag := decorrelation_lag(path.points)) is None:
            return max(otherwise, 2 * path.spacing * len(path.points) / _FEWEST_LAGS)
        return (
            path.spacing * lag * ((self._tpcn.margin if self._tpcn else 1) * (_MAPS_MARGIN if has_map else 1))
        )

    def _bounded(self, iterations: float) -> int:
        if not (self._tpcn and self._tpcn.speed_up > 1):
            iterations = max(iterations, _BEST_WALK * self._usual)
        return min(max(_FEWEST, round(iterations)), _MOST * self._usual)


def decorrelation_lag(points: np.ndarray, aim: float = _AIM, luck: float = _LUCK) -> float | None:
    """The lag at which every coordinate's rank autocorrelation has fallen to `aim`.

    Return None if there are too few points to show that lag.
    """
    n, d = points.shape
    if n < _FEWEST_LAGS:
        return None
    columns = points.T[:: -(-d // _MOST_COORDINATES)]
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in columns]) / n - 0.5
    series = np.vstack([ranks, np.abs(ranks)])  # absolute ranks are slow if the chain lingers in the tails
    series -= series.mean(axis=1, keepdims=True)
    squares, lag = np.einsum("ij,ij->i", series, series), 1
    while lag <= n / _FEWEST_LAGS and squares.all():
        rho = np.einsum("ij,ij->i", series[:, lag:], series[:, :-lag]) / squares
        slowest = max(rho.max() - luck * np.sqrt(lag / n), aim**3)
        if slowest < aim**0.5:  # near enough to extrapolate
            return float(lag * np.log(aim) / np.log(slowest))
        lag += 1 + lag // 3
    return None
