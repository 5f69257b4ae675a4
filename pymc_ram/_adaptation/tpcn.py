"""The t-pCN proposal: fitting its centre and covariance, and setting its share of the iterations."""

import numpy as np

from .._kernels.tpcn import TPCN
from .._kernels.transport import TransportMap
from .chain import TuningChain
from .fast_start import suggestions
from .moments import Moments
from .tilt import Tilt
from .tpcn_counts import TPCNCounts

_FIRST_LENGTH = 0.7  # the length s with which t-pCN moves begin. At 1, a move all but forgets its start
_PROBING_SHARE = 0.15  # the least share of tuning's iterations for t-pCN moves, so that they can be measured
# Gains of a t-pCN move, in random-walk steps, between which its share is interpolated.
_GAINS = (1.5, 2.0, 2.5)
_SHARES = (0.0, 0.3, 0.8)  # the t-pCN moves' share of the iterations at each of `_GAINS`
_MEMORY = 0.7  # the weight that the counts keep after a window, since each fit is much like the last
_GOOD_FIT = 0.8  # the acceptance rate from which all of the measured speed-up is believed


def unused(members: int, d: int) -> TPCN:
    """Parameters of a t-pCN proposal that has no share of the iterations yet."""
    columns = np.tile(np.eye(d), (members, 1, 1))
    return TPCN(np.zeros((members, d)), columns, np.full(members, _FIRST_LENGTH), np.zeros(members))


class TPCNAdaptation:
    """Refits the t-pCN proposal after each window, and gives it a share according to its measured gain.

    The *gain* is the number of random-walk steps that one t-pCN move is worth.
    """

    def __init__(self, tuning: TuningChain, is_alone: bool) -> None:
        x = tuning.state.x
        self._tuning, self._is_alone, self._is_trusted = tuning, is_alone, False
        self._tpcn, self._counts, self.tilt = unused(*x.shape), TPCNCounts(len(x), tuning.ease), Tilt()
        self._halves = [Moments(x), Moments(x)]  # successive windows add to these two in turn
        # `_collected_since` is the draw at which each member's moments were last restarted.
        self._gain, self._collected_since = np.zeros(len(x)), np.zeros(len(x))
        self.speed_up = 1.0  # over a plain random walk, which 95% of the members reach
        self.margin = 1.0  # a factor on the measured iterations, above 1 if the first member's fit is poor
        self.full_length_acceptance = 0.0  # of the first member's moves, or 0 if their length is not near 1
        tuning.change(tpcn=self._tpcn, transport=None)
        self._collect()

    def _collect(self) -> None:
        """Have a few points of each draw added to the first of the two sets of moments."""
        tuning = self._tuning
        self._halves[0].stride[0] = max(1, min(tuning.iterations // 8, tuning.state.x.shape[1] // 2))
        tuning.additions = self._counts, self._halves[0], self.tilt

    def refit(self, is_stationary: np.ndarray | bool) -> None:
        """Refit after a window. `is_stationary` says, by member, whether it has stopped climbing."""
        with np.errstate(all="ignore"):
            self._refit(np.broadcast_to(is_stationary, self._gain.shape))
        self._sum_up()
        self._halves.reverse()
        self._collect()

    def _refit(self, is_stationary: np.ndarray) -> None:
        tuning, tpcn, x, S = self._tuning, self._tpcn, self._tuning.state.x, self._tuning.S
        was_used = is_stationary & (tpcn.share > 0)
        self._gain = np.where(was_used, self._measured_gain(), 0.0)
        self._counts.fade(_MEMORY * was_used)

        # Points on the way to the mode spoil the moments, so restart those now and then until the moves pay.
        stale = ~is_stationary | ((self._gain < _GAINS[0]) & (self._collected_since < tuning.draws / 3 - 10))
        tuning.kernel.domain.chart[stale], self._collected_since[stale] = x[stale], tuning.draws
        for half in self._halves:
            half.restart(x, stale)

        root = S @ suggestions.factor_of(suggestions.from_draws(self._halves, S))[0]
        fits = (self._halves[1].weight > 0) & np.isfinite(root).all(axis=(1, 2))
        tpcn.centre[fits] = suggestions.mean_and_cov(self._halves)[0][fits]
        tpcn.columns[fits] = root[fits].swapaxes(1, 2)
        tpcn.share[:] = np.where(fits | was_used, np.maximum(self._share(), _PROBING_SHARE), 0.0)

    def _measured_gain(self) -> np.ndarray:
        """Each member's gain, which is at least the highest of `_GAINS` if a map is trusted.

        On a strongly curved target, signs of a poor fit only mean that a random walk would do worse still.
        """
        gain = self._counts.gain(self._tpcn.centre.shape[1])
        return np.maximum(gain, _GAINS[-1]) if self._is_trusted else gain

    def _share(self) -> np.ndarray:
        return np.asarray(np.interp(self._gain, _GAINS, _SHARES))

    def _sum_up(self) -> None:
        acceptance = self._counts.acceptance
        # A poor fit has tails that tuning has not seen, and only more iterations shorten a stay in them.
        caution = np.clip(acceptance / _GOOD_FIT, 0.6, 1.0) ** 1.5
        self.speed_up = max(1.0, float(np.quantile(caution * (1 + self._share() * (self._gain - 1)), 0.05)))
        self.margin = float(1 + self._share()[0] / _SHARES[-1] * (1 / caution[0] - 1))
        self.full_length_acceptance = float(acceptance[0] * (self._tpcn.length[0] > 0.9))

    def use(self, transport: TransportMap, *, is_strong: bool, neck: int) -> None:
        """Make the moves in this map's latent space from now on."""
        if self._tuning.kernel.transport is None:  # the counts say nothing of the new law
            self._counts.fade(0.0)
            self._tpcn.share[:], self._tpcn.length[:] = _SHARES[-1], _FIRST_LENGTH
        self.tilt.toward(neck)
        self._is_trusted = is_strong and self._is_alone
        self._tuning.change(transport=transport)

    def finish(self) -> None:
        """Set the final shares from the latest counts, without the moves made only to be measured."""
        self._gain = np.where(self._tpcn.share > 0, self._measured_gain(), 0.0)
        self._tpcn.share[:], self._tuning.state.members["phase"] = self._share(), 0.0
        self._sum_up()
        self._tuning.change(domain=self._tuning.kernel.domain.about(self._tpcn.centre))
