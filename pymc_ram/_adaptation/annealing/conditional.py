"""The order of training for a block that is sampled beside other blocks.

Log densities compare only while those stay put, so the whole search is made within one draw. Then each mode
has a turn of many draws, in which the other blocks follow the chain there and its emulator is trained.
"""

from collections.abc import Sequence
from contextlib import suppress

from ..._kernels.target import SurrogateFailure
from ..modes.climb import Mode
from ..modes.distinct import Distinct
from ..modes.peaks import (
    DOUBTFUL_BESIDE_OTHERS,
    NEGLIGIBLE_BESIDE_OTHERS,
    PeakSearch,
    climbed_again,
    other_modes,
)
from ..report import OtherMode
from .course import Course
from .rounds import Rounds

_TURN = 80  # draws in a mode's turn


class ConditionalCourse(Course):
    """A `Course` whose refining is spread over the tuning draws."""

    _comparable = NEGLIGIBLE_BESIDE_OTHERS
    _has_one_mode = False  # no other mode matters, so the first one's turn lasts until tuning ends
    _rivals: list[OtherMode] | None = None  # in that case, the peaks that may matter all the same

    @property
    def _samples_modes(self) -> bool:
        return not self._has_one_mode and super()._samples_modes

    def draw(self) -> None:
        """Make one tuning draw. The first one makes the search."""
        if self.is_done:
            assert self.chain
            self.refined[0][1].watch(self.chain)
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

    def _keep(self, mode: Mode, rounds: Rounds) -> None:
        """Give up if other blocks feed the solver: one turn shows an emulator too few of their values."""
        super()._keep(mode, rounds)
        if len(self._oracle.others()) and len(self.heavy) > 1:
            raise SurrogateFailure(
                "there are several modes, and other steps move some of the solver's inputs"
            )

    def _go_to_another(self, mode: Mode, rounds: Rounds) -> bool:
        """Weigh the peaks again, now that the other blocks have settled, and return whether another matters.

        If one does, the first mode's turn ends.
        """
        oracle, peaks, distinct = self._oracle, self.peaks, self._distinct
        assert peaks
        if len(peaks.ends) > 1 and (again := self._climbed_again(mode, peaks.ends)):
            peaks, mode = again, again.ends[0]
            self._rivals = other_modes(peaks.ends, mode, False, DOUBTFUL_BESIDE_OTHERS)
        self.refined = [(mode, rounds)]
        self._distinct = Distinct(mode, oracle.domain, NEGLIGIBLE_BESIDE_OTHERS)
        if not (self._samples_modes and (other := self._new_mode(peaks))):
            self.refined, self._distinct = [], distinct
            return False
        self.peaks, self._mode, self._rivals = peaks, None, None
        rounds.finish()
        self._try(other, peaks)
        return True

    def _climbed_again(self, mode: Mode, ends: Sequence[Mode] = ()) -> PeakSearch | None:
        if self._oracle.noise:  # a noisy solver was climbed on a fit, which is gone
            return None
        return climbed_again(self._oracle, self._survey, mode.call.x, ends, self.left / 2)

    def _begin(self, mode: Mode, peaks: PeakSearch) -> None:
        """A later mode's peak is found again, since the other blocks have moved in the turns before."""
        again = self._climbed_again(mode) if self.refined else None
        super()._begin(again.ends[0] if again else mode, peaks)
        self._mode = mode

    def finish(self) -> None:
        """End the course. A mode whose turn is cut short is kept if its emulator is usable."""
        if self.refined and self._mode and self.current:
            with suppress(SurrogateFailure):
                self.current.finish()
                super()._keep(self._mode, self.current)
        super().finish()

    def other_modes(self) -> list[OtherMode]:
        return super().other_modes() if self._rivals is None else self._rivals
