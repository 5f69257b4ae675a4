"""An ordinary tuner that looks for other modes once its chain has settled, and then tunes in each."""

from collections.abc import Sequence

import numpy as np

from .._algebra import algebra
from .._kernels.metropolis import Metropolis
from .._surrogate.oracle import Call, Oracle, Unsuited
from .chain import TuningChain
from .checkpoint import Checkpoint
from .modes import check
from .modes.check import FoundModes
from .modes.climb import Mode
from .modes.peaks import DOUBTFUL_BESIDE_OTHERS, other_modes
from .multimodal import MultimodalTuner
from .options import TuningOptions
from .report import OtherMode, Phase, Tuned
from .tuner import MetropolisTuner

LARGEST = 200
"""The most dimensions in which a compiled density is searched for modes.

The finite differences of a climb grow with their square, and here cost three times as much as all the draws.
"""

LAST_DRAW = 400
"""The draw at which even an unsettled chain searches, so that most of the usual tuning is left."""

_CLIMBS_SHARE = 0.1  # the share of a budget of calls that the climb from the chain's point may use
_SETTLED = 3  # stationary cycles of the fast start, after which the search is made
_HIGHER = 3.0  # nats by which another mode's peak must be higher for the chain to give up its own mode
_HEAVIER = 6.0  # nats by which that mode's log mass must also be greater


class SearchingTuner:
    """A `MetropolisTuner` that makes one search for other modes.

    If there are several and the kernel may sample them, it hands over to a `MultimodalTuner`. Otherwise it
    moves the chain only if the chain's own mode is a false one.
    """

    phase, is_emulating, news = Phase.TUNING, False, None

    def __init__(
        self, tuning: TuningChain, options: TuningOptions, first: Metropolis, oracle: Oracle,
        ends: Sequence[Mode] = (),
    ) -> None:  # fmt: skip
        """If a solver has been searched already, `ends` are where its climbs ended.

        The tuner then only climbs from the chain's point, and sorts all the ends into modes.
        """
        self._options, self._first, self._ends = options, first, ends
        self._ordinary = MetropolisTuner(tuning, options, first)
        self._tuner: MetropolisTuner | MultimodalTuner = self._ordinary
        self._oracle: Oracle | None = oracle  # None once the search has been made
        self._others: list[OtherMode] = []
        self._left_out, self._is_open = 0, False

    @property
    def tuning(self) -> TuningChain:
        return self._tuner.tuning

    @property
    def metropolis(self) -> Metropolis:
        return self._tuner.metropolis

    @property
    def is_settled(self) -> bool:
        return not self._oracle and self._tuner.is_settled

    @property
    def may_rest(self) -> bool:
        return not self._oracle and self._tuner.may_rest

    def begin_at(self, call: Call, root: np.ndarray) -> None:
        self._ordinary.begin_at(call, root)

    def checkpoint(self) -> Checkpoint:
        return self._tuner.checkpoint()

    def compile(self) -> None:
        self._ordinary.compile()

    def move(self, iterations: int) -> None:
        self._tuner.move(iterations)

    def learn(self) -> None:
        self._tuner.learn()
        if (oracle := self._oracle) and self._is_due:
            self._oracle = None
            try:
                self._act(self._search(oracle))
            except Unsuited:
                pass
            finally:
                oracle.end()

    @property
    def _is_due(self) -> bool:
        start = self._ordinary.factor.fast_start
        has_settled = start and (start.stationary[0] >= _SETTLED or self.tuning.draws >= LAST_DRAW)
        return bool(has_settled and self._ordinary.windows.count)

    def _search(self, oracle: Oracle) -> FoundModes:
        tuning, path, options = self.tuning, self._ordinary.windows.path, self._options
        if not self._ends:
            with algebra():
                return check.everywhere(tuning, oracle, path, options.is_conditional)
        limit = _CLIMBS_SHARE * options.economy.calls
        return check.of_solver(tuning, oracle, path, self._ends, limit, options.is_conditional)

    def _act(self, found: FoundModes) -> None:
        """Tune in all the modes, or move to the best one, or stay.

        A curved mode is heavier than it looks, so the chain's own is given up only if it is far worse.
        """
        own, best = found.ends[0], found.modes[0]
        is_false = best.call.lp > own.call.lp + _HIGHER and best.log_mass > found.most_mass + _HEAVIER
        is_false &= not (self._options.has_modes and any(mode is own for mode in found.modes))
        modes = [own] * (not is_false) + [mode for mode in found.modes if mode is not own]
        self._is_open = found.is_open
        if len(modes) > 1 and self._options.has_modes:
            self._left_out = max(len(modes) - check.MOST_MODES, 0)
            self._tuner = MultimodalTuner(
                self.tuning.chain, self._options, self._first, modes[: check.MOST_MODES]
            )
            return
        if self._ends and self._options.is_conditional:
            self._others = other_modes(found.ends, modes[0], False, DOUBTFUL_BESIDE_OTHERS)
        else:
            self._others = other_modes(found.ends, modes[0])
        if is_false:
            self.begin_at(best.call, best.gaussian.root)

    def freeze(self) -> Tuned:
        report = (tuned := self._tuner.freeze()).report
        report.modes, report.modes_left_out = self._others, self._left_out
        report.has_open_search = self._is_open
        report.lacks_search = bool(self._oracle) and self._options.fast_start and not self._ends
        return tuned
