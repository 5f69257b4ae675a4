"""From a starting point to the calls for an emulator's first fit: by a search for modes, or from a memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._algebra import algebra
from .._surrogate import design, memory
from .._surrogate.memory import Earlier, Searched, Useless
from .._surrogate.nodes import Nodes, plausible_depth
from .._surrogate.oracle import Call, Oracle
from .modes.climb import Mode
from .modes.ends import THOROUGH, Effort, other_modes
from .modes.multistart import DRAWS, MultiStart, Survey
from .modes.newton import LocalGaussian, Peak, maximise
from .report import OtherMode

_PRIOR_DRAWS = 200  # that show which inputs a search has had the chance to try
_FEWEST_PEAKS = 2  # of an earlier run that are climbed again, however low they now are
_BEYOND = 1.5  # times as far as the earlier calls reach, a mode may lie and still be theirs
_PROFILING = 12  # searches, each of at most 2 scales, for the coordinates that feed no box
_DEVIATIONS = (-4.0, -2.0, 2.0, 4.0)  # of those, at which an earlier call may be plausible


class Summary(NamedTuple):
    """Of a search, as seen from the mode that the emulator is trained on."""

    others: list[OtherMode]
    is_in_doubt: bool
    ends: list[Call | None]  # of the other chains' climbs, if those are modes that matter
    searched: Searched


class FirstFit:
    """With the same data and solver, an earlier search stands: only its peaks and new places are climbed."""

    def __init__(
        self, oracle: Oracle, x: np.ndarray, starts: Sequence[np.ndarray], effort: Effort,
        earlier: Earlier | None,
    ) -> None:  # fmt: skip
        """`starts` are those of other chains."""
        self._oracle, self._starts = oracle, len(starts)
        self._survey = survey = Survey.at(oracle, x)
        survey.prior.rule_out_logarithms(oracle, survey.start, survey.dependencies.inputs)
        fixed = np.random.default_rng(0)  # so that equal priors give equal draws
        self._prior_draws = np.array([survey.prior.draw(fixed, x) for _ in range(_PRIOR_DRAWS)])
        self.recalled: list[Call] = []
        self._distant: list[Call] = []
        self._low_peaks: list[np.ndarray] = []  # of the earlier run, which this model has no reason to climb
        self.useless: str | None = None  # why the earlier calls are
        first, hints, stands = self._recall(earlier) if earlier else (survey.start, [], False)
        effort = effort._replace(if_easy=0, if_hard=0) if stands else effort
        self.search = MultiStart(oracle, survey, effort, first, [*starts, survey.start.x], hints)

    def _recall(self, earlier: Earlier) -> tuple[Call, list[np.ndarray], bool]:
        """Return the first climb's start, those of others, and whether the earlier search stands."""
        oracle, (start, _, dependencies) = self._oracle, self._survey
        try:
            self.recalled, peaks, distant, is_same = memory.recall(
                oracle, start, dependencies.inputs, earlier
            )
            first, self._distant = self._best_recalled(), distant
        except Useless as reason:
            self.recalled, self.useless = [], str(reason)
            return start, [], False
        new = memory.unsearched(oracle, start, self._prior_draws, earlier.memory) if is_same else None
        hints, self._low_peaks = self._screened(peaks, first, _FEWEST_PEAKS)
        if new is not None:
            hints += self._screened(new, first, round(len(new) / DRAWS))[0]
        return first, hints, new is not None

    def _screened(self, x: np.ndarray, first: Call, fewest: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the highest points and any others that are plausible, and then the rest."""
        x[:, self._free()] = first.x[self._free()]
        calls = sorted(self._oracle.evaluate(x, is_venture=True), key=lambda call: -call.lp)
        count = max(fewest, sum(call.lp > first.lp - plausible_depth(len(first.x)) for call in calls))
        return [call.x for call in calls[:count]], [call.x for call in calls[count:]]

    def advance_by(self, rounds: float) -> None:
        last = self.search.calls + rounds * max(self._oracle.batch, self.search.step)
        while not self.search.is_done and self.search.calls < last:
            self._advance()

    def _advance(self) -> None:
        """A posterior that has moved away from the earlier calls gets the whole search."""
        (search := self.search).advance()
        if search.is_done and self.recalled and not self._are_enough(self._plausible(search.ends.best)):
            search.effort = search.effort._replace(if_easy=THOROUGH.if_easy, if_hard=THOROUGH.if_hard)

    def summary(self, mode: Mode, is_alone: bool) -> Summary:
        search, ends = self.search, self.search.ends
        draws = self._prior_draws[: len(self._prior_draws) * search.is_thorough]
        distant = memory.distant([*self._distant, *search.candidates.calls], mode.call)
        return Summary(
            other_modes(ends.modes, mode, are_comparable=is_alone),
            search.is_in_doubt,
            ends.others_of(search.numbers[: self._starts]),
            Searched(ends.other_peaks(mode) + self._low_peaks, draws, distant),
        )

    def nodes(self, best: Mode, is_alone: bool) -> tuple[Nodes, np.ndarray]:
        """Return them, and rows that are a standard deviation long."""
        dependencies = self._survey.dependencies
        with algebra():
            root = design.feeding_first(best.gaussian.root, best.gaussian.scale, dependencies.inputs)
        calls = self._plausible(best)
        if not self._are_enough(calls):
            axes = design.Axes(self._oracle, best.call, root[: len(dependencies.inputs)])
            widths = self._survey.prior.widths
            axes.lengthen(np.where(np.isinf(widths), 1 + best.gaussian.scale, widths))
            calls += axes.first_calls()
        return Nodes(self._oracle, dependencies, [best.call, *calls], is_alone), root

    def _are_enough(self, calls: list[Call]) -> bool:
        return len(calls) >= 2 * design.quadratic_terms(len(self._survey.dependencies.inputs))

    def _free(self) -> np.ndarray:
        """The coordinates that may change while the outputs stay."""
        return np.setdiff1d(np.arange(len(self._survey.start.x)), self._survey.dependencies.inputs)

    def _best_recalled(self) -> Call:
        """The recalled calls have the start's noise parameters, which may be far off."""
        oracle, free = self._oracle, self._free()
        x, outputs = (np.array([getattr(c, name) for c in self.recalled]) for name in ("x", "outputs"))
        for _ in range(_PROFILING * bool(len(free))):
            best = int((lp := oracle.replay(x, outputs)).argmax())

            def implied(values: np.ndarray, best: int = best) -> np.ndarray:
                points = np.tile(x[best], (len(values), 1))
                points[:, free] = values
                return oracle.replay(points, outputs[best])

            gaussian = LocalGaussian.unknown(self._survey.prior.scale_at(x[best])[free])
            with algebra():
                x[:, free] = maximise(implied, Peak(x[best, free], lp[best], gaussian), 2.0).x
        (call,) = oracle.evaluate(x[[oracle.replay(x, outputs).argmax()]], is_venture=True)
        if call.outputs is None or not call.lp > -math.inf:
            raise Useless("this model rules out their outputs")
        return call

    def _is_among_recalled(self, mode: Mode) -> bool:
        """If they are of another mode, they are plausible all the same."""
        inputs = self._survey.dependencies.inputs
        x = np.array([call.x for call in self.recalled])
        x = self._oracle.domain.about(x[:1]).wrapped(np.vstack([x, mode.call.x]))[:, inputs]
        with algebra():
            offsets = (x - x[:-1].mean(axis=0)) / (x[:-1].std(axis=0) + 1e-300)
            along = offsets @ np.linalg.lstsq(offsets[:-1].T @ offsets[:-1], offsets[-1])[0]
        return bool(along[-1] <= _BEYOND * along[:-1].max())

    def _plausible(self, mode: Mode) -> list[Call]:
        """The recalled calls, each with the best of a few noise parameters near the mode's."""
        if not (self.recalled and self._is_among_recalled(mode)):
            return []
        free, outputs = self._free(), np.array([call.outputs for call in self.recalled])
        with algebra():
            root = mode.gaussian.given(free).root if len(free) else np.zeros((0, 0))
        x = np.array([call.x for call in self.recalled])
        found, lp = x.copy(), np.full(len(x), -np.inf)
        for offset in [np.zeros(len(free)), *(size * row for row in root for size in _DEVIATIONS)]:
            x[:, free] = mode.call.x[free] + offset
            is_higher = (there := self._oracle.replay(x, outputs)) > lp
            found[is_higher], lp[is_higher] = x[is_higher], there[is_higher]
        kept = np.flatnonzero(lp > mode.call.lp - plausible_depth(x.shape[1]))
        return [self.recalled[i]._replace(x=found[i], lp=float(lp[i])) for i in kept]
