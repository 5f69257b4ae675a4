"""The ladder of a tempered chain: the cold level finds its feet alone, then levels are added and moved."""

import numpy as np

from .._adaptation import temperatures
from .._adaptation.fast_start.suggestions import log_volume
from .._chain.learner import Host, Learner
from .._chain.monitor import ENOUGH
from .._kernels.state import Ladder, Proposal, Walkers
from .._results.record import Saved
from .factor import FactorLearner

_FENCE = 300.0  # standard deviations of the cold chain
_STRIDES_ALONE = 4  # times the usual iterations, which still cost less than a ladder's
_ROUND_GROWTH = 1.35
_REGULAR_REGRIDS = 8  # after these, only a pair that swaps at a poor rate is worth a fresh start
_POOR_RATE, _BROKEN_RATE = 0.1, 0.03
_COOL = 0.05  # a hottest beta above this crosses barriers of under 100 nats


class LadderLearner(Learner):
    statistics = {
        "swap_rate": np.float64,
        "swap_rate_min": np.float64,
        "round_trips": np.int64,
        "n_levels": np.int64,
        "beta_min": np.float64,
    }

    def __init__(self, factor: FactorLearner, levels: int | None, fenced: np.ndarray) -> None:
        self._factor, self._levels, self._fenced = factor, levels, fenced
        self._is_built = self._is_complete = False
        self._regrids = self._sweeps = self._next_review = self._trips = 0

    def start(self, chain: Host) -> None:
        chain.iterations *= _STRIDES_ALONE
        self._shortest_round = max(60 * chain.kernel.walkers.x.shape[1], 150)

    def tune(self, chain: Host) -> None:
        if not self._is_built:
            start = self._factor.fast_start
            if start.calm[0] >= 2 or start.rounds >= 20 if start else chain.draws >= 50:
                self._build(chain)
            return
        self._sweeps += chain.iterations
        if self._sweeps < self._next_review:
            return
        self._next_review = max(int(_ROUND_GROWTH * self._sweeps), self._sweeps + self._shortest_round)
        heat, rates = _heat(chain), _swap_rates(chain)
        better, self._is_complete = temperatures.plan(heat, rates, self._levels)
        is_fine = len(better) == len(heat) and np.allclose(np.diff(better), np.diff(heat), rtol=0.25)
        if is_fine or (self._regrids >= _REGULAR_REGRIDS and rates.min() > _POOR_RATE):
            _ladder(chain).clear_tallies()
        else:
            self._regrid(chain, better)

    def _build(self, chain: Host) -> None:
        kernel = chain.kernel
        x, widths = kernel.walkers.x[0], _FENCE * kernel.proposal.widths[0] / kernel.rule.spread
        kernel.ladder = _ladder(chain)._replace(centre=x.copy(), inverse_width=self._fenced / widths)
        self._regrid(chain, temperatures.first_plan(len(x), self._levels))
        self._is_built, self._next_review = True, self._shortest_round
        chain.iterations //= _STRIDES_ALONE

    def _regrid(self, chain: Host, heat: np.ndarray) -> None:
        """Give each new level the point and the S of the nearest old one, resized for its heat."""
        kernel, old = chain.kernel, _heat(chain)
        S, walkers = kernel.proposal.S, kernel.walkers
        nearest = np.abs(heat[:, None] - old).argmin(axis=1)
        volumes = log_volume(S)
        rate = np.clip(np.diff(volumes[-2:]) / np.diff(old[-2:]), 0, 0.5)[0] if len(old) > 1 else 0.4
        growth = np.interp(heat, old, volumes) + rate * np.maximum(heat - old[-1], 0) - volumes[nearest]

        kernel.walkers = Walkers.at(walkers.x[nearest], walkers.extent[nearest])
        kernel.walkers.lanes[:] = walkers.lanes[nearest]
        kernel.proposal = Proposal.of(
            S[nearest] * np.exp(growth)[:, None, None], kernel.proposal.gains["n"][nearest]
        )
        kernel.ladder = _ladder(chain).at(np.exp(-heat))
        chain.driver.refresh()
        self._factor.start_afresh(chain)
        self._regrids += 1

    def freeze(self, chain: Host) -> None:
        betas = _ladder(chain).levels["beta"]
        could_grow = self._levels is None and len(betas) < temperatures.MOST_AUTO_LEVELS
        if not self._is_built:
            self._build(chain)
            chain.monitor.note("ladder", "Tuning ended before the ladder was built. Raise `tune`.")
        elif not self._is_complete and (could_grow or betas[-1] > _COOL):
            chain.monitor.note(
                "ladder",
                f"The ladder does not connect to the prior: it ends at beta = {betas[-1]:.2g}, so modes "
                f"behind barriers above about {5 / betas[-1]:.0f} nats may be missed. "
                "Raise `levels` or `tune`.",
            )
        _ladder(chain).clear_tallies()
        self._trips = 0

    def restore(self, chain: Host, saved: Saved) -> None:
        self._is_built = True

    def check(self, chain: Host) -> None:
        offers, rates = _ladder(chain).levels["offers"][:-1].min(), _swap_rates(chain)
        if offers >= ENOUGH and rates.min() < _BROKEN_RATE:
            problem = f"levels {rates.argmin()} and {rates.argmin() + 1} swap at a rate of {rates.min():.1%}"
        elif offers >= 5 * ENOUGH * chain.kernel.walkers.x.shape[1] and not self._trips:
            problem = "no replica has gone from the cold level to the hottest and back"
        else:
            if not self._trips or rates.min() < _BROKEN_RATE:
                chain.monitor.doubt("ladder")
            return
        advice = "The weights of the modes may be wrong. Raise `tune`, `levels` or `steps_per_draw`."
        chain.monitor.note("ladder", f"The ladder does not connect: {problem}. {advice}")

    def report(self, chain: Host) -> dict[str, float]:
        ladder = _ladder(chain)
        offers, alpha, trips = ladder.swaps[0].item()
        ladder.swaps[:] = 0.0
        self._trips += int(trips)
        return {
            "swap_rate": alpha / max(offers, 1),
            "swap_rate_min": _swap_rates(chain).min() if self._is_built else 0.0,
            "round_trips": int(trips),
            "n_levels": len(ladder.levels),
            "beta_min": ladder.levels["beta"][-1],
        }


def _ladder(chain: Host) -> Ladder:
    assert chain.kernel.ladder is not None
    return chain.kernel.ladder


def _heat(chain: Host) -> np.ndarray:
    return np.asarray(-np.log(_ladder(chain).levels["beta"]))


def _swap_rates(chain: Host) -> np.ndarray:
    pairs = _ladder(chain).levels[:-1]
    return np.asarray((pairs["alpha"] + 0.5) / (pairs["offers"] + 1))
