"""Jumps: fitting their law, measuring their worth, and setting their share."""

from collections.abc import Mapping

import numpy as np
from scipy.special import digamma

from .._adaptation.fast_start import suggestions
from .._chain.learner import Host, Learner
from .._kernels.driver import Kernel
from .._kernels.state import JUMP_TALLIES, Jumps, Moments
from .._kernels.transport import Curve
from .._results import record as _record
from .factor import FactorLearner
from .rounds import Rounds

_PROBING_SHARE = 0.15  # while tuning, enough to measure jumps that do not pay yet
_GAINS, _SHARES = (1.5, 2.0, 2.5), (0.0, 0.3, 0.8)
_MEMORY = 0.7  # the weight that the tallies keep at a review, since each fit is much like the last
_GOOD_FIT = 0.8  # the acceptance rate of jumps from which all of their speed-up is believed
_NECKS_LURE, _MOUTHS_LURE, _RIDGES_LURE = 1.0, 0.5, 0.8  # nats for each unit of z
_GAUSSIAN_NEARNESS = 0.3  # sampling error in the mean of log |z|^2


class JumpLearner(Learner):
    """After each round: judge the latest jumps, and fit their centre and shape again."""

    statistics = {"jump_share": np.float64, "jump_acceptance_rate": np.float64}

    def __init__(self, factor: FactorLearner, rounds: Rounds, is_alone: bool) -> None:
        self._factor, self._rounds, self._is_alone = factor, rounds, is_alone
        self._is_trusted = False
        self.speed_up = 1.0  # of nearly every lane, over the random walk
        self.margin = 1.0  # on a measured number of iterations, for the first lane's poor fit
        self.full_length_acceptance = 0.0  # of the first lane's latest jumps; 0 if they are shorter

    def fields(self, d: int) -> Mapping[str, int]:
        return {"jump_centre": d, "jump_factor": d * (d + 1) // 2, "jump_share": 1, "jump_length": 1}

    def equip(self, kernel: Kernel) -> None:
        kernel.jumps = Jumps.unused(*kernel.walkers.x.shape)

    def start(self, chain: Host) -> None:
        x = chain.kernel.walkers.x
        self._halves = [Moments.about(x), Moments.about(x)]
        self._gain = np.zeros(len(x))
        self._collected_since = np.zeros(len(x))  # a draw
        self._collect(chain)

    def forget(self, chain: Host) -> None:
        self.equip(chain.kernel)
        self._is_trusted = False
        self.start(chain)
        self._sum_up(chain)

    def _collect(self, chain: Host) -> None:
        """Have the loop add a few points of each draw to the first half."""
        kernel = chain.kernel
        stride = max(1, min(chain.iterations // 8, kernel.walkers.x.shape[1] // 2))
        kernel.jumps = _jumps(chain)._replace(moments=self._halves[0])
        kernel.rule = kernel.rule._replace(jump_stride=stride)

    def tune(self, chain: Host) -> None:
        if not self._rounds.has_ended:
            return
        # A curve leads into necks, where the log density rises as if the chain were still climbing.
        fast_start = self._factor.fast_start if chain.kernel.curve is None else None
        with np.errstate(all="ignore"):
            self._review(chain, fast_start.calm >= 1 if fast_start else np.ones(len(self._gain), bool))
        self._sum_up(chain)
        self._halves.reverse()
        self._collect(chain)

    def _review(self, chain: Host, is_calm: np.ndarray) -> None:
        jumps, walkers, S = _jumps(chain), chain.kernel.walkers, chain.kernel.proposal.S
        was_jumping = is_calm & (jumps.lanes["share"] > 0)
        self._gain = np.where(was_jumping, self._measure(chain), 0.0)
        for name in JUMP_TALLIES:
            jumps.lanes[name] = np.where(was_jumping, _MEMORY * jumps.lanes[name], 0.0)

        # The way to the mode spoils the moments, so start them again now and then until jumps pay.
        stale = ~is_calm | ((self._gain < _GAINS[0]) & (self._collected_since < chain.draws / 3 - 10))
        walkers.centre_charts(stale)
        for half in self._halves:
            half.restart(walkers.x, stale)
        self._collected_since[stale] = chain.draws

        root = S @ suggestions.factor_of(suggestions.from_draws(self._halves, S))[0]
        fits = (self._halves[1].weight > 0) & np.isfinite(root).all(axis=(1, 2))
        jumps.centre[fits] = suggestions.mean_and_cov(self._halves)[0][fits]
        jumps.columns[fits] = root[fits].swapaxes(1, 2)
        jumps.lanes["share"] = np.where(fits | was_jumping, np.maximum(self._share(), _PROBING_SHARE), 0.0)

    def _measure(self, chain: Host) -> np.ndarray:
        """On a strong curve, the signs that `_gain` reads only mean that a walk would do worse still."""
        gain = _gain(_jumps(chain))
        return np.maximum(gain, _GAINS[-1]) if self._is_trusted else gain

    def _share(self) -> np.ndarray:
        return np.asarray(np.interp(self._gain, _GAINS, _SHARES))

    def _sum_up(self, chain: Host) -> None:
        lanes = _jumps(chain).lanes
        acceptance = lanes["alpha"] / np.maximum(lanes["jumps"], 1)
        # A poor fit has tails that tuning has not seen, and only more iterations shorten a stay in them.
        caution = np.clip(acceptance / _GOOD_FIT, 0.6, 1.0) ** 1.5
        self.speed_up = max(1.0, float(np.quantile(caution * (1 + self._share() * (self._gain - 1)), 0.05)))
        self.margin = float(1 + self._share()[0] / _SHARES[-1] * (1 / caution[0] - 1))
        self.full_length_acceptance = float(acceptance[0] * (lanes["length"][0] > 0.9))

    def follow(self, chain: Host, curve: Curve, *, is_strong: bool, neck: int) -> None:
        """Jump along this curve from now on. Until tuning ends, be drawn toward its ends and its neck."""
        lanes = _jumps(chain).lanes
        if chain.kernel.curve is None:  # the tallies say nothing of the new law
            for name in JUMP_TALLIES:
                lanes[name] = 0.0
            lanes["share"], lanes["length"] = _SHARES[-1], Jumps.unused(1, 1).lanes["length"]
        lanes["neck"], lanes["lure"] = neck * _NECKS_LURE, _MOUTHS_LURE if neck else _RIDGES_LURE
        self._is_trusted = is_strong and self._is_alone
        chain.driver.bend(curve)

    def freeze(self, chain: Host) -> None:
        """Judge the latest jumps too, and drop those that were only there to be measured."""
        jumps, kernel = _jumps(chain), chain.kernel
        self._gain = np.where(jumps.lanes["share"] > 0, self._measure(chain), 0.0)
        jumps.lanes["share"] = self._share()
        jumps.lanes["credit"] = jumps.lanes["neck"] = jumps.lanes["lure"] = 0.0
        self._sum_up(chain)
        kernel.rule = kernel.rule._replace(jump_stride=0)
        _chart_about_centre(kernel, jumps)

    def report(self, chain: Host) -> dict[str, float]:
        tally = chain.driver.tally
        return {
            "jump_share": tally.jumps / max(tally.jumps + tally.walks, 1),
            "jump_acceptance_rate": tally.jump_alpha / max(tally.jumps, 1),
        }

    def save(self, chain: Host) -> dict[str, np.ndarray]:
        jumps = _jumps(chain)
        return {
            "jump_centre": jumps.centre,
            "jump_factor": _record.pack(jumps.columns.swapaxes(1, 2)),
            "jump_share": jumps.lanes["share"],
            "jump_length": jumps.lanes["length"],
        }

    def restore(self, chain: Host, saved: _record.Saved) -> None:
        jumps, arrays = _jumps(chain), saved.arrays
        if "jump_share" not in arrays:
            return
        jumps.centre[:] = arrays["jump_centre"]
        jumps.columns[:] = _record.unpack(arrays["jump_factor"]).swapaxes(1, 2)
        jumps.lanes["share"], jumps.lanes["length"] = arrays["jump_share"][:, 0], arrays["jump_length"][:, 0]
        _chart_about_centre(chain.kernel, jumps)


def _jumps(chain: Host) -> Jumps:
    assert chain.kernel.jumps is not None
    return chain.kernel.jumps


def _chart_about_centre(kernel: Kernel, jumps: Jumps) -> None:
    """Put the cut of each periodic coordinate where jumps go least."""
    kernel.walkers.extent["chart"] = jumps.centre
    kernel.move_to(kernel.walkers.x)


def _gain(jumps: Jumps) -> np.ndarray:
    """How many random-walk steps a jump is worth: the ratio of their mean squared distances, cut twice.

    Long waits for an accepted jump, beyond what their mean rate implies, mean places that the fitted
    law covers too thinly, such as a funnel's neck or a banana's ends. Points that lie much nearer the
    centre than a Gaussian's would mean that heavy tails set the covariance, and go on beyond it.
    """
    lanes, d = jumps.lanes, jumps.centre.shape[1]
    count = lanes["jumps"]
    with np.errstate(all="ignore"):
        ratio = (lanes["jump_distance"] / count) / (lanes["walk_distance"] / lanes["walks"])
        evenness = np.minimum(count**2 / (lanes["alpha"] * lanes["waited"]), 1.0)
        nearness = digamma(d / 2) + np.log(2) - lanes["log_radius"] / count
        gain = np.nan_to_num(
            ratio * evenness * np.exp(-np.maximum(nearness - _GAUSSIAN_NEARNESS, 0.0)), posinf=0.0
        )
    return np.where((count >= 10) & (lanes["walks"] >= 10), gain, 0.0)
