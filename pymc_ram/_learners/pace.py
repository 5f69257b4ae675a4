"""How many iterations make a draw: the fewest that leave it nearly independent of the last."""

import numpy as np

from .._chain.learner import Host, Learner
from .._results import record as _record
from .jumps import JumpLearner
from .rounds import Rounds

_AIM = 0.15  # the slowest coordinate's autocorrelation from draw to draw; the ESS is then 3/4 of the draws
_FEWEST = 3
_SPARE = 3  # more in a kept draw with no black box, since PyMC spends as much on a draw as on dozens of these
_MOST = 4  # times the usual number, so that a chain that cannot mix does not cost without bound
_BEST_WALK = 0.8  # of the usual number: what a walk needs on a Gaussian. A short path may suggest less
_WHILE_BENDING = 0.5  # of the usual number, at least, while a curve is fitted: it needs the points
_CURVES_MARGIN = 2.0  # a curve is worst where tuning saw least, so rare long stays are still to come
_FEWEST_LAGS = 20  # a path tells nothing about lags that it does not hold so many times
_MOST_COORDINATES = 40  # are watched
_LUCK = 1.0  # standard errors by which the largest of many estimates is too large


def usual_iterations(d: int) -> int:
    """What a chain begins with."""
    return 4 * d


def iterations_to_forget(usual: int, jumps: JumpLearner | None) -> int:
    """For a block's conditional law."""
    return max(_FEWEST, round(usual / (jumps.speed_up if jumps else 1)))


class _Pace(Learner):
    def __init__(self, rounds: Rounds, jumps: JumpLearner | None) -> None:
        self._rounds, self._jumps = rounds, jumps

    def start(self, chain: Host) -> None:
        self._usual = chain.iterations
        self._needed = float(chain.iterations)

    def forget(self, chain: Host) -> None:
        chain.iterations = self._usual
        self.start(chain)

    def restore(self, chain: Host, saved: _record.Saved) -> None:
        had_jumps = "jump_share" in saved.arrays
        was_paced = had_jumps if saved.header.version == 1 else "steps_per_draw" in saved.header.auto
        if was_paced and not saved.annexes["curve"].is_lost and (self._jumps or not had_jumps):
            chain.iterations = saved.iterations


class BlockPace(_Pace):
    """Divides the usual number by what jumps are worth.

    Beside other blocks, the draws' autocorrelation is mostly their doing, and says nothing of this one.
    """

    def tune(self, chain: Host) -> None:
        self.freeze(chain)

    def freeze(self, chain: Host) -> None:
        if self._jumps:
            chain.iterations = iterations_to_forget(self._usual, self._jumps)


class MeasuredPace(_Pace):
    """Finds the lag at which each round's path has forgotten itself."""

    def __init__(self, rounds: Rounds, jumps: JumpLearner | None, calls_python: bool) -> None:
        super().__init__(rounds, jumps)
        self._spare = 0 if calls_python else _SPARE

    def tune(self, chain: Host) -> None:
        if self._rounds.has_ended:
            self._needed = self._measure(chain, otherwise=self._usual)
            self._set(chain, max(self._needed, _WHILE_BENDING * self._usual * bool(chain.kernel.curve)))

    def freeze(self, chain: Host) -> None:
        """The last round may be short, so it counts no more than the one before."""
        self._set(chain, (self._needed * self._measure(chain, otherwise=self._needed)) ** 0.5)
        chain.iterations = min(chain.iterations + self._spare, _MOST * self._usual)

    def _measure(self, chain: Host, otherwise: float) -> float:
        path = self._rounds.path
        if (lag := memory(path.points)) is None:
            return max(otherwise, 2 * path.spacing * len(path.points) / _FEWEST_LAGS)
        margin = (self._jumps.margin if self._jumps else 1) * (_CURVES_MARGIN if chain.kernel.curve else 1)
        return path.spacing * lag * margin

    def _set(self, chain: Host, iterations: float) -> None:
        if not (self._jumps and self._jumps.speed_up > 1):
            iterations = max(iterations, _BEST_WALK * self._usual)
        chain.iterations = min(max(_FEWEST, round(iterations)), _MOST * self._usual)


def memory(points: np.ndarray, aim: float = _AIM, luck: float = _LUCK) -> float | None:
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
