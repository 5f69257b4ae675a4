"""The kept draws of a chain that has an emulator: moves that are proposed on it, and some true steps."""

from contextlib import suppress

from .._chain.learner import Host
from .._results.stored_emulator import Frozen
from .._surrogate.oracle import Oracle
from .._surrogate.probe import Poor
from .rehearsal import UNDERVALUED, Rehearsal

_CYCLE = 9  # evaluations, the last of which is a step on the true density
_STRAYS, _FEWEST_STRAYS = 0.01, 12  # the share of moves that may begin in undervalued places; and a count
_OF_THE_EMULATOR = ("invalid", "stuck", "plateau")  # kinds of trouble that only the host can tell truly


class DelayedAcceptance:
    def __init__(self, rehearsal: Rehearsal, frozen: Frozen, evaluations: int | None) -> None:
        """`evaluations` is the user's number for a draw, true steps included."""
        self.rehearsal, self.frozen, self._evaluations = rehearsal, frozen, evaluations
        rehearsal.chain.iterations = frozen.iterations
        self._turn = self._strays = 0

    def draw(self, chain: Host, oracle: Oracle) -> list[float]:
        """Return the alpha of each emulated move."""
        self.rehearsal.join(oracle)
        alphas, left = [], self._evaluations or self.frozen.moves
        while left:
            self._turn += 1
            if self._turn % _CYCLE:
                alphas.append(self._move(chain, oracle))
                left -= 1
            else:
                self.rehearsal.step_truly(oracle, may_jump=bool(self._turn % 2))
                left -= bool(self._evaluations)
        chain.monitor.take_over(self.rehearsal.chain.monitor, but=_OF_THE_EMULATOR)
        return alphas

    def check(self, chain: Host) -> None:
        own = self.rehearsal.chain
        own.check()
        chain.monitor.take_over(own.monitor, but=_OF_THE_EMULATOR)
        if own.monitor.doubts or 2 * _STRAYS * self._turn < self._strays <= self._most_strays:
            chain.monitor.doubt("emulator")

    @property
    def _most_strays(self) -> float:
        return _FEWEST_STRAYS + _STRAYS * self._turn

    def _move(self, chain: Host, oracle: Oracle) -> float:
        """A path on which the model raises is rejected, and so would its reverse be."""
        with suppress(Poor):
            proposal = self.rehearsal.propose(oracle)
            self._watch(chain, chain.kernel.walkers.first_total - proposal.before)
            return self.rehearsal.judge(oracle, proposal).alpha
        return 0.0

    def _watch(self, chain: Host, shortfall: float) -> None:
        self._strays += shortfall > UNDERVALUED
        if self._strays > self._most_strays:
            chain.monitor.note(
                "emulator",
                "The chain lingers in places to which the emulator gives far too little mass. It seldom gets "
                "there, so those tails may be wrong, whatever the ESS and R-hat say. Raise `tune`, or pass "
                "emulate=False.",
            )
