"""The rule of `sample_until`: extend all chains, judge them, and decide how far to go next."""

import time

from .._diagnostics.convergence import FEWEST, Convergence, Goal, judge
from .bar import Bar
from .draws import common, stacked
from .pool import Pool
from .runner import Runner
from .sharing import SharedTuning

_DOUBTED = 500  # draws, by which a chain has decided whether to warn of what it suspects
_IF_BROKEN = 5000  # draws: an emulator that is not vouched for may never let the chains converge
_LINGERS = "lingers"
_LESSONS, _WORTH_A_LESSON = 2, 2.0  # after so many, the draws must still have to grow by this factor
_JUDGING = 2.0  # seconds after the deadline for a last judgement


class Stopping:
    def __init__(self, runner: Runner, pool: Pool, bar: Bar, tuning: SharedTuning) -> None:
        self._tuning = tuning
        self._runner, self._bar, self._model = runner, bar, pool.engine.model
        self._tune, self._deadline = pool.job.tune, pool.job.deadline
        self._judged: tuple[slice, Convergence] | None = None

    def run(self, goal: Goal, draws: int, most: int) -> str:
        """Return why it stopped.

        Draws that show a tail which the emulator lacks are given up for more training.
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
        """So that no call of a batch goes to waste."""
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
