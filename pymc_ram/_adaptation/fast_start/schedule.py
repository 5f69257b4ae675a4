"""The order of the fast start's phases.

The schedule does not need the length of tuning, which PyMC 5 never tells. It repeats one cycle, ever longer,
and S is fit for use whenever tuning stops.
"""

from typing import Self

import numpy as np

from ..chain import TuningChain
from ..options import TuningOptions
from .axes import AxisSearch
from .curvature import CurvaturePhase
from .phase import RESCALE_FROM, Progress, StartPhase, trusting_counter
from .rule_phase import RulePhase, first_counter
from .tails import TailGuard
from .trial import Trial

_FIRST_LENGTH = 20  # iterations per dimension in the rule's first phase
_SHORTEST = 50  # the fewest iterations in the rule's first phase
_SETTLED = 5  # cycles without a climb, after which a member has settled
_MOST = 0.9  # the share of members that must have settled before another rule may take over


class FastStart:
    """Runs the cycle of phases, one draw's evaluations at a time."""

    def __init__(self, tuning: TuningChain, options: TuningOptions, has_scales: bool) -> None:
        members, d = tuning.state.x.shape
        self.progress = progress = Progress(
            np.zeros(members, int), np.zeros(members), max(_FIRST_LENGTH * d, _SHORTEST)
        )
        self._tuning, self._is_conditional, is_noisy = tuning, options.is_conditional, options.is_noisy
        self._rule_phase = RulePhase(tuning, progress, options.is_conditional, is_noisy)
        cycle: list[tuple[StartPhase, bool]] = [
            # Phase                                   Runs if
            (AxisSearch(tuning, progress, is_noisy),  not has_scales),
            (self._rule_phase,                        True),
            (CurvaturePhase(tuning, progress),        d > 1 and not is_noisy),
            (Trial(tuning, progress),                 d > 1),
        ]  # fmt: skip
        self._phases = [phase for phase, runs in cycle if runs]
        self._guard = None if options.is_conditional or is_noisy else TailGuard(tuning, progress)
        # The scale adapts only for the members whose counter `scale_n` is not OFF.
        tuning.rule_state.rule = tuning.rule._replace(adapt_scale=True)
        tuning.restraint.see(tuning.state.x, tuning.kernel.walk.widths)
        self._begin(0)

    @classmethod
    def of(cls, tuning: TuningChain, options: TuningOptions) -> Self:
        d = tuning.state.x.shape[1]
        tuning.rule_state.counters["n"] = trusting_counter(d) if options.is_warm else first_counter(d)
        return cls(tuning, options, has_scales=options.is_warm)

    @classmethod
    def afresh(cls, tuning: TuningChain, options: TuningOptions) -> Self:
        """Start again from a rough S, after all members but the first have been given new targets."""
        tuning.rule_state.counters["n"] = first_counter(tuning.state.x.shape[1])
        tuning.rule_state.counters["scale_n"][1:] = RESCALE_FROM
        start = cls(tuning, options, has_scales=True)
        start.progress.cycles = 1
        return start

    def _begin(self, index: int) -> None:
        while not (length := self._phases[index % len(self._phases)].begin()):
            index += 1
        self._index, self._length, self._done = index % len(self._phases), length, 0

    def advance(self, budget: int) -> None:
        """Spend one draw's evaluations."""
        if self._is_conditional:
            self._tuning.chain.origin[:] = self._tuning.state.x
        if self._guard:
            self._guard.watch()
        while budget:
            phase = self._phases[self._index]
            spent = phase.run(self._done, min(budget, self._length - self._done))
            self._done, budget = self._done + spent, budget - spent
            if self._done == self._length:
                with np.errstate(all="ignore"):  # non-finite suggestions are discarded
                    phase.end()
                self._begin(self._index + 1)

    @property
    def deferrable(self) -> int:
        """How many of the next evaluations need no look at their results, and so can be deferred."""
        return self._length - self._done - 1 if self._phases[self._index].only_iterates else -1

    def finish(self) -> None:
        """Cap any scale that grew in a heavy tail. Tuning may have ended in any phase."""
        if self._guard:
            self._guard.cap()

    @property
    def stationary(self) -> np.ndarray:
        return self.progress.stationary

    @property
    def climbing(self) -> np.ndarray:
        return self._rule_phase.still_climbing

    @property
    def has_settled(self) -> bool:
        is_under_the_rule = self._phases[self._index] is self._rule_phase and self._done > 0
        return is_under_the_rule and bool((self.stationary >= _SETTLED).mean() >= _MOST)
