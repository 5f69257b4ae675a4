"""Which phase runs when, and what is done with its result.

The schedule does not need the length of tuning, which PyMC 5 never tells. After the axis search it
repeats rounds of growing length, and S is fit for use whenever tuning stops:

    window of the paper's rule -> curvature (early rounds) -> trial (if a suggestion differs from S)

A lane is *climbing* while it keeps finding much higher log densities. Then its draws are forgotten
after each round, and its scale adapts quickly.
"""

from typing import Any, Self

import numpy as np

from .._kernel.driver import Driver, Kernel
from .._kernel.state import OFF, Moments
from . import suggestions
from .phases import RESCALE_FROM, AxisSearch, Curvature, Phase, Trial, Window
from .tails import ScaleHistory

_CURVATURE_ROUNDS = 3  # after the last sign of progress
_SHORT_REACH, _LONG_REACH = 0.25, 1.5  # the long differences average over kinks and steps


class FastStart:
    """`warm`: S was given and is probably good. `conditional`: other blocks move. `noisy`: lp is random."""

    def __init__(self, kernel: Kernel, *, warm: bool, conditional: bool, noisy: bool) -> None:
        lanes, d = kernel.walkers.x.shape
        self._conditional, self._noisy = conditional, noisy
        self._given = kernel.proposal.S if warm else None
        self._length = max(20 * d, 50)
        self._first_n = (5.0 * d) ** 1.5  # the gain starts at 0.2: more would only add noise to the shape
        self._quiet_n = float(d) ** 3  # before this, the rule's noise outweighs what it learns
        kernel.proposal.gains["n"] = max(self._first_n, self._quiet_n, 500.0 * d) if warm else self._first_n

        self.calm = np.zeros(lanes, int)  # rounds since each lane last climbed
        self.halves = [Moments.about(kernel.walkers.x, conditional) for _ in range(2)]
        self._draws_since_record = np.zeros(lanes)
        self._draws = 0
        self._climbs = np.zeros(lanes, int)  # rounds in a row
        self._has_climbed = np.zeros(lanes, bool)
        self._curvature_left = np.full(lanes, _CURVATURE_ROUNDS)
        self._promised = np.zeros(lanes)  # the growth in log scale that the spikes should bring
        self._is_smooth = np.zeros(lanes, bool)
        self._reach = np.full(lanes, _SHORT_REACH)
        self._offers: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._unproven: tuple[np.ndarray, np.ndarray] | None = None
        self._is_exploring = False
        self._history = ScaleHistory(lanes)
        self.rounds = 0
        e, w = kernel.walkers.extent, kernel.proposal.widths
        e["low"], e["high"] = (
            np.minimum(e["low"], kernel.walkers.x - w),
            np.maximum(e["high"], kernel.walkers.x + w),
        )
        self.phase: Phase = self._window(kernel) if warm else AxisSearch(kernel, noisy)

    @classmethod
    def of(cls, kernel, is_warm, is_conditional, is_noisy):
        return cls(kernel, warm=is_warm, conditional=is_conditional, noisy=is_noisy)

    @classmethod
    def afresh(cls, kernel: Kernel, *, is_noisy: bool) -> Self:
        """Start again from a rough S, after the lanes' targets have changed."""
        start = cls(kernel, warm=False, conditional=False, noisy=is_noisy)
        start._forget(kernel, slice(None))
        start.rounds, start.phase = 1, start._window(kernel)
        kernel.proposal.gains["scale_n"][1:] = RESCALE_FROM
        return start

    @property
    def needs_fixed_context(self) -> bool:
        """Differences of log densities mean nothing if other blocks move between them."""
        return isinstance(self.phase, Curvature)

    @property
    def climbing(self) -> np.ndarray:
        """The lanes that climbed in each of the last two rounds. Once can be a return from a long tail."""
        return self._climbs >= min(2, max(1, self.rounds))

    @property
    def has_settled(self) -> bool:
        return isinstance(self.phase, Window) and self.phase.done > 0 and bool((self.calm >= 5).mean() >= 0.9)

    def advance(self, driver: Driver, budget: int) -> None:
        """Spend one draw's evaluations."""
        self._draws += 1
        driver.kernel.walkers.origin[:] = driver.kernel.walkers.x
        if self.rounds and not self._conditional and self._history.is_due():
            self._history.add(suggestions.log_volume(driver.kernel.proposal.S))
        while budget:
            budget -= self.phase.advance(driver, budget)
            if self.phase.done == self.phase.length:
                with np.errstate(all="ignore"):  # non-finite suggestions are discarded
                    self.phase = self._next(driver.kernel)

    def finish(self, kernel: Kernel) -> None:
        """Withdraw a shape that the paper's rule has had no time to check, and a scale learned in a tail."""
        if self._unproven and isinstance(self.phase, Window) and self.phase.done < self.phase.length / 8:
            kernel.proposal.set_factor(*self._unproven)
        S = kernel.proposal.S
        self._adopt(kernel, S / np.exp(self._history.excess(suggestions.log_volume(S)))[:, None, None])

    def _next(self, kernel: Kernel) -> Phase:
        phase, d = self.phase, kernel.walkers.x.shape[1]
        if isinstance(phase, AxisSearch):
            self._adopt(kernel, kernel.rule.spread * phase.deviations()[:, :, None] * np.eye(d))
            kernel.proposal.gains["scale_n"] = RESCALE_FROM
            self._forget(kernel, slice(None))
        elif isinstance(phase, Trial):
            self._judge(kernel, phase)
        else:
            if isinstance(phase, Window):
                self._review(kernel, phase)
                if self._wants_curvature(d):
                    return Curvature(kernel, self._reach.copy())
            elif isinstance(phase, Curvature):
                self._curvature_left -= 1
                precision, self._is_smooth = phase.result()
                self._offer(kernel, "curvature", suggestions.from_curvature(precision))
            if any(wanted.any() for _, wanted in self._offers.values()):
                return self._trial(kernel)
        return self._window(kernel)

    def _wants_curvature(self, d: int) -> bool:
        return d > 1 and not self._noisy and bool((self._curvature_left > 0).any())

    def _window(self, kernel: Kernel) -> Window:
        d = kernel.walkers.x.shape[1]
        length = max(self._length, Curvature.cost(d) // 2) if self._wants_curvature(d) else self._length
        return Window(length, kernel, self.halves, self._conditional)

    def _trial(self, kernel: Kernel) -> Trial:
        self._offers = {name: offer for name, offer in self._offers.items() if offer[1].any()}
        factors = [kernel.proposal.S, *(S for S, _ in self._offers.values())]
        return Trial(kernel, factors, turns=10, turn=max(5, self._length // 100))

    def _forget(self, kernel: Kernel, lanes: np.ndarray | slice) -> None:
        """Start afresh from the present level."""
        for half in self.halves:
            half.restart(kernel.walkers.x, lanes)
        totals = kernel.walkers.lanes  # heights count from the peak, or a long climb would swamp them
        totals["height"][lanes] -= totals["peak"][lanes]
        totals["peak"][lanes] = 0.0
        self._draws_since_record[lanes] = 0

    def _review(self, kernel: Kernel, window: Window) -> None:
        """See which lanes are climbing, set the gains for the next round, and collect suggestions."""
        d, gains, S = kernel.walkers.x.shape[1], kernel.proposal.gains, kernel.proposal.S
        # At equilibrium, two values of lp differ by about sqrt(d). Each change of context adds as much.
        self._draws_since_record += self._draws * self._conditional
        margin = 3 + 3 * np.sqrt(d * (1 + self._draws_since_record))
        climbing = kernel.walkers.lanes["peak"] > margin
        self.calm = np.where(climbing, 0, self.calm + 1)
        self._climbs = np.where(climbing, self._climbs + 1, 0)
        self._has_climbed |= climbing
        self._history.forget(climbing | (self.rounds < 2))
        self._curvature_left[climbing] = _CURVATURE_ROUNDS

        # A late stretch of easy acceptance is a visit to a heavy tail, and must not inflate S.
        acceptance = window.relative_acceptance(kernel)
        off_target = (acceptance < 0.5) | ((acceptance > 1.6) & (self._curvature_left > 0) & (self.calm < 6))
        self._curvature_left[off_target & (self.calm < 6)] = _CURVATURE_ROUNDS
        gains["scale_n"] = np.where(climbing | off_target, RESCALE_FROM, OFF)
        gains["n"][climbing] = np.maximum(gains["n"][climbing] / 4, self._first_n)

        self._offers, self._unproven, self._draws = {}, None, 0
        self._offer(kernel, "draws", suggestions.from_draws(self.halves, S, self._conditional))
        if not self._conditional:
            effective = 0.5 / d * window.stride * sum(half.weight for half in self.halves)
            spikes = suggestions.from_spikes(self.halves, S / kernel.rule.spread, effective)
            self._promised = np.linalg.slogdet(spikes)[1] / (2 * d)
            self._offer(kernel, "spikes", np.where((self.calm < 6)[:, None, None], spikes, np.eye(d)))
        if self._given is not None:  # the way to the mode has bent S, so the given one gets its turn again
            self._offers["given"] = self._given, self._has_climbed & (self.calm == 1)
        self._forget(kernel, climbing)
        if climbing.mean() > 0.05 or self._is_exploring:
            # Short rounds compound faster, once they are long enough to tell a spike from noise.
            self._length = int(self._length * (1.15 if self._length < 5 * d * d + 200 else 1.03))
        else:
            self._length = int(self._length * 1.4)
        self._is_exploring = False
        self.rounds += 1

    def _offer(self, kernel: Kernel, name: str, relative: np.ndarray) -> None:
        current = kernel.proposal.S
        factor, differs = suggestions.factor_of(relative)
        S = current @ factor
        S *= np.exp(suggestions.log_volume(current) - suggestions.log_volume(S))[:, None, None]
        limit = kernel.rule.limit
        fits = (np.abs(S).max(axis=(1, 2)) < limit) & (
            np.diagonal(S, axis1=1, axis2=2).min(axis=1) > 1 / limit
        )
        wanted = differs & fits
        if name == "curvature":
            wanted &= self._curvature_left >= 0
            self._trust(kernel, ~differs & self._is_smooth)
        self._offers[name] = np.where(wanted[:, None, None], S, current), wanted

    def _trust(self, kernel: Kernel, lanes: np.ndarray) -> None:
        """Lower the rule's gain where the curvature at equilibrium vouches for the shape."""
        n, lanes = kernel.proposal.gains["n"], lanes & (self.calm > 0)
        n[lanes] = np.maximum(n[lanes], self._quiet_n)

    def _judge(self, kernel: Kernel, trial: Trial) -> None:
        """Adopt the most trusted shape that did not clearly lose.

        A trial exposes a bad shape, but in many dimensions it cannot see one direction mended.
        """
        names, growth = ["current", *self._offers], trial.log_scales()
        entered = np.array([np.ones_like(self.calm, bool), *(wanted for _, wanted in self._offers.values())])
        sound = entered & (growth >= np.where(entered, growth, -np.inf).max(axis=0) - 1.5 * trial.error)
        if "spikes" in names:  # widening should have cost nothing; a heavy tail's spikes do
            index = names.index("spikes")
            sound[index] &= growth[index] - growth[0] > self._promised / 2 - trial.error
        trusted = self._is_smooth & (self._given is None)
        ranks: dict[str, Any] = {
            "given": 0,
            "curvature": np.where(trusted, 1, 5),
            "spikes": 2,
            "draws": 3,
            "current": 4,
        }
        winner = np.argmin([np.where(sound[i], ranks[name], 6) for i, name in enumerate(names)], axis=0)

        lanes, before = np.arange(len(winner)), kernel.proposal.S
        advantage = growth[winner, lanes] - growth[0]
        # What the shapes have in common is the luck of where the chain was, unless it is still on its way.
        settled = kernel.proposal.gains["scale_n"] == OFF
        kept = np.where(settled, np.maximum(advantage - trial.error / 2, 0.0), growth[winner, lanes])
        shapes = np.array([proposal.S for proposal in trial.proposals])[winner, lanes]
        self._adopt(kernel, shapes * np.exp(kept - growth[winner, lanes])[:, None, None])

        self._history.credit(np.maximum(advantage - trial.error, 0.0))
        proven = advantage > 3 * trial.error
        self._unproven = before, (winner > 0) & ~proven & (self.calm > _CURVATURE_ROUNDS)
        self._curvature_left[proven] = _CURVATURE_ROUNDS
        if "spikes" in names:  # S was too narrow, so the draws so far are not a fair sample
            widened = winner == names.index("spikes")
            self._forget(kernel, widened)
            self.calm[widened] = np.minimum(self.calm[widened], 1)
            self._is_exploring = bool(widened.mean() > 0.05)
        if "curvature" in names:
            index = names.index("curvature")
            self._trust(kernel, (winner == index) & self._is_smooth)
            lost = entered[index] & (winner != index)
            self._reach[lost] = _SHORT_REACH + _LONG_REACH - self._reach[lost]

    @staticmethod
    def _adopt(kernel: Kernel, S: np.ndarray) -> None:
        kernel.proposal.set_factor(suggestions.clip_eigenvalues(S, kernel.rule.lowest, kernel.rule.highest))
