"""The order of training for a block that is sampled beside other blocks.

Log densities compare only while those stay put, so the whole search is made within one draw. Then each mode
has a turn of many draws, in which the other blocks follow the chain there and its emulator is trained.
"""

from contextlib import suppress

from ..._kernels.target import SurrogateFailure
from ..modes.climb import Mode
from ..modes.distinct import Distinct
from ..modes.peaks import NEGLIGIBLE_BESIDE_OTHERS, climbed_again, other_modes
from ..report import OtherMode
from .course import Course
from .rounds import Rounds

_TURN = 80  # draws in a mode's turn


class ConditionalCourse(Course):
    """A `Course` whose refining is spread over the tuning draws."""

    _has_one_mode = False  # no other mode matters, so the first one's turn lasts until tuning ends
    _rivals: list[OtherMode] | None = None  # in that case, the peaks that may matter all the same

    @property
    def _samples_modes(self) -> bool:
        return not self._has_one_mode and super()._samples_modes

    def draw(self) -> None:
        """Make one tuning draw. The first one makes the search."""
        if self.is_done:
            assert self.chain
            self.chain.tune_beside_others()
            self.chain.move_true_chain(None)
        elif (mode := self._mode) and (rounds := self.current):
            try:
                rounds.draw_beside_others()
                if rounds.training.seated.draws == _TURN and self.refined:
                    rounds.finish()
                    self._keep(mode, rounds)
            except SurrogateFailure as failure:
                self._fail(mode, failure)
            if rounds.training.seated.draws == _TURN and not self.refined:
                self._has_one_mode = not self._go_to_another(mode, rounds)
        while not (self._mode or self.is_done or self.is_over):
            self.advance()

    def _go_to_another(self, mode: Mode, rounds: Rounds) -> bool:
        """Weigh the peaks again, now that the other blocks have settled, and return whether another matters.

        If one does, the first mode's turn ends.
        """
        oracle, peaks, distinct = self._oracle, self.peaks, self._distinct
        assert peaks
        if not oracle.noise:  # a noisy solver was climbed on a fit, and cannot be climbed again
            peaks = climbed_again(oracle, self._survey, mode.call.x, peaks.ends, self.left / 2)
            mode = peaks.ends[0] if peaks else mode
            self._rivals = other_modes(peaks.ends, mode, False, 2 * NEGLIGIBLE_BESIDE_OTHERS) if peaks else []
        self.refined = [(mode, rounds)]
        self._distinct = Distinct(mode, oracle.domain, NEGLIGIBLE_BESIDE_OTHERS)
        if not (peaks and self._samples_modes and (other := self._new_mode(peaks))):
            self.refined, self._distinct = [], distinct
            return False
        self.peaks, self._mode, self._rivals = peaks, None, None
        rounds.finish()
        self._try(other, peaks)
        return True

    def finish(self) -> None:
        """End the course. A mode whose turn is cut short is kept if its emulator is usable."""
        if self.refined and self._mode and self.current:
            with suppress(SurrogateFailure):
                self.current.finish()
                self._keep(self._mode, self.current)
        super().finish()

    def other_modes(self) -> list[OtherMode]:
        return super().other_modes() if self._rivals is None else self._rivals
