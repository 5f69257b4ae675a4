"""How many iterations make a draw: the fewest that leave it nearly independent of the last."""

import numpy as np

from .._kernels.trace import Path
from .tpcn import TPCNAdaptation

_AIM = 0.15  # the slowest coordinate's autocorrelation from draw to draw; the ESS is then 3/4 of the draws
_FEWEST = 3
_SPARE = 3  # more in a kept draw with no black box, since PyMC spends as much on a draw as on dozens of these
_MOST = 4  # times the usual number, so that a chain that cannot mix does not cost without bound
_BEST_WALK = 0.8  # of the usual number: what a walk needs on a Gaussian. A short path may suggest less
_MAPS_MARGIN = 2.0  # a map is worst where tuning saw least, so rare long stays are still to come
_FEWEST_LAGS = 20  # a path tells nothing about lags that it does not hold so many times
_MOST_COORDINATES = 40  # are watched
_LUCK = 1.0  # standard errors by which the largest of many estimates is too large


def usual_iterations(d: int) -> int:
    """What a chain begins with."""
    return 4 * d


def for_block(usual: int, tpcn: TPCNAdaptation | None) -> int:
    """Beside other blocks, the draws' autocorrelation is mostly their doing, and says nothing of this one."""
    return max(_FEWEST, round(usual / (tpcn.speed_up if tpcn else 1)))


def between_modes(path: Path, within: int, usual: int) -> int:
    """`within` are the iterations that a usual mode needs by itself."""
    lag = decorrelation_lag(path.points)
    needed = _MAPS_MARGIN * path.spacing * lag if lag else np.inf
    return round(min(max(needed, within), _MOST * max(usual, within)))


class MeasuredThinning:
    """Finds the lag at which each window's path has forgotten itself."""

    def __init__(self, usual: int, tpcn: TPCNAdaptation | None) -> None:
        self._usual, self._tpcn, self._needed = usual, tpcn, float(usual)
        self.history: list[float] = []  # of the iterations that a draw has needed, by window

    def after_window(self, path: Path, has_map: bool) -> int:
        self._needed = self._measure(path, has_map, otherwise=self._usual)
        self.history.append(self._needed)
        return self._bounded(self._needed)

    def at_end(self, path: Path, has_map: bool, is_costly: bool) -> int:
        """The last window may be short, so it counts no more than the one before."""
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
    """The lag at which every coordinate forgets, or None if there are too few points to show that."""
    n, d = points.shape
    if n < _FEWEST_LAGS:
        return None
    columns = points.T[:: -(-d // _MOST_COORDINATES)]
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in columns]) / n - 0.5
    series = np.vstack([ranks, np.abs(ranks)])  # the second are slow where the chain lingers in tails
    series -= series.mean(axis=1, keepdims=True)
    squares, lag = np.einsum("ij,ij->i", series, series), 1
    while lag <= n / _FEWEST_LAGS and squares.all():
        rho = np.einsum("ij,ij->i", series[:, lag:], series[:, :-lag]) / squares
        slowest = max(rho.max() - luck * np.sqrt(lag / n), aim**3)
        if slowest < aim**0.5:  # near enough to extrapolate
            return float(lag * np.log(aim) / np.log(slowest))
        lag += 1 + lag // 3
    return None
