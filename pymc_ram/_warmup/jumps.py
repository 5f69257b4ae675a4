"""Measuring whether jumps pay, and setting their share and the iterations per draw."""

import numpy as np
from scipy.special import digamma

from .._kernel.driver import Kernel
from .._kernel.state import JUMP_TALLIES, Jumps, Moments
from . import suggestions

_PROBING_SHARE = 0.15
_GAINS, _SHARES = (1.5, 2.0, 2.5), (0.0, 0.3, 0.8)
_FEWEST_ITERATIONS = 3


class JumpTuner:
    """Every so many draws: judge the latest jumps, and fit their centre and shape again."""

    def __init__(self, kernel: Kernel, plain_iterations: int) -> None:
        x = kernel.walkers.x
        self._plain = plain_iterations
        self._halves = [Moments.about(x), Moments.about(x)]
        self._gain = np.zeros(len(x))
        self._collected_since = np.zeros(len(x))  # a draw
        self._draws = self._evaluations = 0
        self._next_review = self._shortest = max(40 * x.shape[1], 100)
        kernel.jumps = Jumps.unused(*x.shape)._replace(moments=self._halves[0])
        self.set_stride(kernel, plain_iterations)

    @staticmethod
    def set_stride(kernel: Kernel, iterations: int) -> None:
        stride = max(1, min(iterations // 8, kernel.walkers.x.shape[1] // 2))
        kernel.rule = kernel.rule._replace(jumping=True, jump_stride=stride)

    def after_draw(self, kernel: Kernel, iterations: int, calm: np.ndarray | None) -> bool:
        """Return whether the plan has changed. `calm` is the fast start's, if there is one."""
        self._draws += 1
        self._evaluations += iterations
        if self._evaluations < self._next_review:
            return False
        self._next_review += max(self._shortest, self._draws * iterations // 4)
        with np.errstate(all="ignore"):
            self._review(kernel, np.ones(len(self._gain), bool) if calm is None else calm >= 1)
        return True

    def _review(self, kernel: Kernel, is_calm: np.ndarray) -> None:
        lanes = kernel.jumps.lanes
        was_jumping = is_calm & (lanes["share"] > 0)
        self._gain = np.where(was_jumping, _gain(kernel.jumps), 0.0)
        for name in JUMP_TALLIES:
            lanes[name] = np.where(was_jumping, 0.7 * lanes[name], 0.0)

        # The way to the mode spoils the moments, so start them again now and then until jumps pay.
        stale = ~is_calm | ((self._gain < _GAINS[0]) & (self._collected_since < self._draws / 3 - 10))
        for half in self._halves:
            half.restart(kernel.walkers.x, stale)
        self._collected_since[stale] = self._draws

        S = kernel.proposal.S
        root = S @ suggestions.factor_of(suggestions.from_draws(self._halves, S))[0]
        fits = (self._halves[1].weight > 0) & np.isfinite(root).all(axis=(1, 2))
        kernel.jumps.centre[fits] = suggestions.mean_and_cov(self._halves)[0][fits]
        kernel.jumps.columns[fits] = root[fits].swapaxes(1, 2)
        lanes["share"] = np.where(fits | was_jumping, np.maximum(self._share(), _PROBING_SHARE), 0.0)
        self._halves.reverse()
        kernel.jumps = kernel.jumps._replace(moments=self._halves[0])

    def finish(self, kernel: Kernel) -> None:
        """Judge the latest jumps too, and drop those that were only there to be measured."""
        lanes = kernel.jumps.lanes
        self._gain = np.where(lanes["share"] > 0, _gain(kernel.jumps), 0.0)
        lanes["share"], lanes["credit"] = self._share(), 0.0

    def _share(self) -> np.ndarray:
        return np.interp(self._gain, _GAINS, _SHARES)

    def iterations(self, kernel: Kernel) -> int:
        """How many iterations move nearly every lane as far as the usual number does without jumps."""
        # A poor fit has tails that tuning has not seen, and only more iterations shorten a stay in them.
        lanes = kernel.jumps.lanes
        caution = np.clip(lanes["alpha"] / np.maximum(lanes["jumps"], 1) / 0.8, 0.6, 1.0) ** 1.5
        speed_up = max(1.0, np.quantile(caution * (1 + self._share() * (self._gain - 1)), 0.05))
        return min(self._plain, max(_FEWEST_ITERATIONS, round(self._plain / speed_up)))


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
        gain = np.nan_to_num(ratio * evenness * np.exp(-np.maximum(nearness - 0.3, 0.0)), posinf=0.0)
    return np.where((count >= 10) & (lanes["walks"] >= 10), gain, 0.0)
