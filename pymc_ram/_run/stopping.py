"""The rule of `sample_until`: extend all chains, judge them, and decide how far to go next."""

import time

from .._diagnostics.convergence import FEWEST, Convergence, Goal, judge
from .bar import Bar
from .draws import common, stacked
from .pool import Pool
from .runner import Runner
from .sharing import SharedTuning

_DOUBTED = 500  # kept draws by which a chain has decided whether to warn of a problem that it suspects
_IF_BROKEN = 5000  # the most kept draws with an emulator that failed validation, which may never converge
_LINGERS = "lingers"  # an internal stop reason: discard the kept draws, and train the emulator on them
_LESSONS = 2  # lessons (rounds of further training) that lingering chains get unconditionally
_WORTH_A_LESSON = 2.0  # later lessons are given only if the draws must still grow by over this factor
_JUDGING = 2.0  # seconds past the deadline that a last check of convergence may take


class Stopping:
    """Extends the chains until they meet the goal for ESS and R-hat, or reach a limit."""

    def __init__(self, runner: Runner, pool: Pool, bar: Bar, tuning: SharedTuning) -> None:
        self._tuning = tuning
        self._runner, self._bar, self._model = runner, bar, pool.engine.model
        self._tune, self._deadline = pool.job.tune, pool.job.deadline
        self._judged: tuple[slice, Convergence] | None = None

    def run(self, goal: Goal, draws: int, most: int) -> str:
        """Draw, at first `draws` and at most `most` for each chain, and return the stop reason.

        If the draws reveal a tail that the emulator lacks, they are discarded, and the emulator is trained on
        them.
        """
        while (reason := self._draw(goal, draws, most)) == _LINGERS:
            self._judged = None
            if cut_short := self._tuning.train_again():
                return cut_short
        return reason

    def _draw(self, goal: Goal, draws: int, most: int) -> str:
        was_split, draws = False, self._in_batches(draws, most)
        self._bar.expect(self._tune + draws)
        while not (reason := self._runner.extend(self._tune + draws)):
            may_learn = self._runner.lingers and self._tuning.can_train_again
            if may_learn and self._tuning.lessons < _LESSONS:
                return _LINGERS
            if not (found := self.convergence()):
                return "max_draws"
            if not found.is_whole:
                return "max_time"
            if self._runner.is_doubted:
                most = min(most, _IF_BROKEN)
            if not goal.shortfalls(found):
                self._bar.show(found, self._tune + draws)
                is_in_doubt = any(chain.segments[-1].is_in_doubt for chain in self._runner.chains)
                wanted = min(2 * draws, _DOUBTED) * is_in_doubt
                if draws >= min(most, wanted):
                    return "converged"
                draws = min(wanted, most)
            elif may_learn and goal.growth(found) > _WORTH_A_LESSON:
                return _LINGERS
            elif found.split and was_split:
                return "modes"
            elif draws >= most:
                return "max_draws"
            else:
                self._bar.show(found, self._tune + min(round(draws * goal.growth(found)), most))
                was_split, draws = bool(found.split), min(goal.next_length(draws, found), most)
            draws = self._in_batches(draws, most)
        return reason

    def _in_batches(self, draws: int, most: int) -> int:
        """Round `draws` up to whole batches, so that no call is wasted, but not beyond `most`."""
        size = max((c.segments[-1].draws_at_once for c in self._runner.chains if c.segments), default=1)
        return min(-(-draws // size) * size, most)

    def convergence(self) -> Convergence | None:
        chains = self._runner.chains
        draws = common(chains, self._tune)[1]
        if draws.stop - draws.start < FEWEST:
            return None
        if not self._judged or self._judged[0] != draws:
            sets = self._model.free_RVs, self._model.continuous_value_vars
            values, free = (stacked(chains, self._tune, [v.name for v in each]) for each in sets)
            self._judged = draws, judge(values, free, max(self._deadline, time.time()) + _JUDGING)
        return self._judged[1]
