"""Which phase runs when.

The schedule does not need the length of tuning, which PyMC 5 never tells. It repeats one round, ever longer,
and S is fit for use whenever tuning stops.
"""

from typing import Self

import numpy as np

from ..._kernels.driver import Driver, Kernel
from .axes import AxisSearch
from .curvature import Curvature
from .phase import RESCALE_FROM, Phase, Progress, trusting_counter
from .tails import TailGuard
from .trial import Trial
from .window import Window, first_counter

_FIRST_WINDOW, _SHORTEST_WINDOW = 20, 50  # iterations per dimension, and in all
_SETTLED, _MOST = 5, 0.9  # another rule may take over after so many calm rounds in this share of the lanes


class FastStart:
    def __init__(self, kernel: Kernel, *, has_scales: bool, is_conditional: bool, is_noisy: bool) -> None:
        """`is_conditional`: other blocks move. `is_noisy`: the log density is random."""
        lanes, d = kernel.walkers.x.shape
        self._window = Window(kernel, is_conditional, is_noisy)
        a_round: list[tuple[Phase, bool]] = [
            # Phase                 Runs if
            (AxisSearch(is_noisy),  not has_scales),
            (self._window,          True),
            (Curvature(d),          d > 1 and not is_noisy),
            (Trial(),               d > 1),
        ]  # fmt: skip
        self._phases = [phase for phase, runs in a_round if runs]
        self.progress = Progress(
            np.zeros(lanes, int), np.zeros(lanes), max(_FIRST_WINDOW * d, _SHORTEST_WINDOW)
        )
        self._guard = None if is_conditional or is_noisy else TailGuard(lanes)
        kernel.walkers.see(kernel.proposal.widths)
        self._begin(kernel, 0)

    @classmethod
    def of(cls, kernel: Kernel, *, is_warm: bool, is_conditional: bool, is_noisy: bool) -> Self:
        """`is_warm`: S was given, and is probably good."""
        d = kernel.walkers.x.shape[1]
        kernel.proposal.gains["n"] = trusting_counter(d) if is_warm else first_counter(d)
        return cls(kernel, has_scales=is_warm, is_conditional=is_conditional, is_noisy=is_noisy)

    @classmethod
    def afresh(cls, kernel: Kernel, *, is_noisy: bool) -> Self:
        """Start again from a rough S, after all lanes but the first have been given new targets."""
        kernel.proposal.gains["n"] = first_counter(kernel.walkers.x.shape[1])
        kernel.proposal.gains["scale_n"][1:] = RESCALE_FROM
        start = cls(kernel, has_scales=True, is_conditional=False, is_noisy=is_noisy)
        start.progress.rounds = 1
        return start

    def _begin(self, kernel: Kernel, index: int) -> None:
        while not (length := self._phases[index % len(self._phases)].begin(kernel, self.progress)):
            index += 1
        self._index, self._length, self._done = index % len(self._phases), length, 0

    def advance(self, driver: Driver, budget: int) -> None:
        """Spend one draw's evaluations."""
        kernel = driver.kernel
        kernel.walkers.origin[:] = kernel.walkers.x
        if self._guard:
            self._guard.watch(kernel, self.progress)
        while budget:
            phase = self._phases[self._index]
            spent = phase.run(driver, self._done, min(budget, self._length - self._done))
            self._done, budget = self._done + spent, budget - spent
            if self._done == self._length:
                with np.errstate(all="ignore"):  # non-finite suggestions are discarded
                    phase.end(kernel, self.progress)
                self._begin(kernel, self._index + 1)

    def finish(self, kernel: Kernel) -> None:
        """Tuning has ended, in whatever phase."""
        if self._guard:
            self._guard.cap(kernel, self.progress)

    @property
    def calm(self) -> np.ndarray:
        return self.progress.calm

    @property
    def rounds(self) -> int:
        return self.progress.rounds

    @property
    def climbing(self) -> np.ndarray:
        return self._window.still_climbing(self.rounds)

    @property
    def has_settled(self) -> bool:
        is_in_window = self._phases[self._index] is self._window and self._done > 0
        return is_in_window and bool((self.calm >= _SETTLED).mean() >= _MOST)
