"""From a starting point to the calls for an emulator's first fit: by a search for modes, or from a memory."""

import math
from collections.abc import Sequence

import numpy as np

from .._algebra import algebra
from .._surrogate import design, memory
from .._surrogate.memory import Earlier, Useless
from .._surrogate.nodes import Nodes, plausible_depth
from .._surrogate.oracle import Call, Oracle
from .modes.climb import Mode
from .modes.ends import THOROUGH
from .modes.multistart import MultiStart, Survey
from .modes.newton import LocalGaussian, Peak, maximise

_RECHECK = 0.06  # of an earlier tuning's calls, for a look at the modes under a new model
_PRIOR_DRAWS = 200  # that show which inputs a search has had the chance to try
_PROFILING = 12  # searches, each of at most 2 scales, for the coordinates that feed no box
_DEVIATIONS = (-4.0, -2.0, 2.0, 4.0)  # of those, at which an earlier call may be plausible


class FirstFit:
    def __init__(
        self,
        oracle: Oracle,
        x: np.ndarray,
        starts: Sequence[np.ndarray],
        calls: float,
        earlier: Earlier | None,
    ) -> None:
        """`starts` are those of other chains. The search may make so many `calls`."""
        self._oracle, self._effort = oracle, THOROUGH._replace(calls=calls)
        self._survey = survey = Survey.at(oracle, x)
        self.recalled: list[Call] = []
        self.useless: str | None = None  # why the earlier calls are
        effort, first, peaks = self._effort, survey.start, np.zeros(0)
        fixed = np.random.default_rng(0)  # so that equal priors give equal draws
        self._prior_draws = np.array([survey.prior.draw(fixed, x) for _ in range(_PRIOR_DRAWS)])
        if earlier:
            try:
                self.recalled, peaks = memory.recall(
                    oracle, survey.start, survey.dependencies.inputs, earlier
                )
                first = self._best_recalled()
            except Useless as reason:
                self.recalled, self.useless = [], str(reason)
        if (
            earlier
            and self.recalled
            and memory.covers(oracle, survey.start, self._prior_draws, earlier.memory)
        ):
            short = _RECHECK * earlier.memory.calls
            effort = effort._replace(calls=short, is_firm=False) if short < calls else effort
        self.search = MultiStart(oracle, survey, effort, first, [*starts, survey.start.x], list(peaks))

    @property
    def searched(self) -> np.ndarray:
        """Draws of the prior, unless the search has been too short to speak for them."""
        is_inherited = self.search.effort is not self._effort
        return self._prior_draws[: len(self._prior_draws) * (is_inherited or self.search.is_thorough)]

    def advance(self) -> None:
        """A posterior that has moved away from the earlier calls gets the whole search."""
        self.search.advance()
        if (
            self.search.is_done
            and self.recalled
            and not self._are_enough(self._plausible(self.search.ends.best))
        ):
            self.search.effort = self._effort

    def nodes(self, is_alone: bool) -> tuple[Nodes, np.ndarray]:
        """Return them, and rows that are a standard deviation long."""
        best, dependencies = self.search.ends.best, self._survey.dependencies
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

    def _plausible(self, mode: Mode) -> list[Call]:
        """The recalled calls, each with the best of a few noise parameters near the mode's."""
        if not self.recalled:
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
