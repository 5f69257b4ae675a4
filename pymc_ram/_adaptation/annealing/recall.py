"""Reusing an earlier run's solver calls, for `RAM(emulate=earlier_run)` and for a tuning that is resumed.

With the same data and the same solver, the earlier search of the prior still stands. Climbs then begin only
at its peaks, and in any part of the prior that is new.
"""

import math

import numpy as np

from ..._algebra import algebra
from ..._surrogate import memory
from ..._surrogate.memory import Earlier, Useless
from ..._surrogate.oracle import Call, Oracle
from ..._surrogate.seating import plausible_depth, seat
from ..checkpoint import CLIMBED, DRAWN, Checkpoint
from ..modes.newton import LocalGaussian, Peak, maximise
from ..modes.search import Survey

_PRIOR_DRAWS = 200  # draws that show which of the solver's inputs a search has had the chance to try
_FEWEST_PEAKS = 2  # peaks of an earlier run that are climbed again, however low they now are
_DRAWS_PER_CLIMB = 4  # draws in a new part of the prior for each climb that begins there
# The prior is searched again if the peak lies outside the earlier calls by this share of their range.
_BEYOND = 0.5
_PROFILING = 12  # maximisations, each within 2 scales, over the coordinates that do not feed the solver


class Recall:
    """The calls and the starts for climbs that an earlier run or a checkpoint provides.

    With no earlier run, or one that is of no use, all of its lists are empty.
    """

    def __init__(
        self, oracle: Oracle, survey: Survey, earlier: Earlier | None, checkpoint: Checkpoint
    ) -> None:
        self._oracle, self._survey = oracle, survey
        self._free = np.setdiff1d(np.arange(len(survey.start.x)), survey.dependencies.inputs)
        self.calls: list[Call] = []  # the earlier run's calls, with the outputs that its emulator stored
        self.best: list[Call] = []  # the best earlier call with its true outputs, if there is one
        self.distant: list[Call] = []  # earlier calls far from the posterior, made again
        self.hints: list[np.ndarray] = []  # starts for climbs
        self.low_peaks: list[np.ndarray] = []  # earlier peaks that are now too low to be worth a climb
        # Whether the earlier search makes a new one needless, and the error at which the earlier training
        # ended.
        self.stands, self.error = False, 0.0
        self.useless: str | None = None  # the reason why the earlier calls cannot be used
        # `DRAWN`, `CLIMBED` or 0 for each call of a checkpoint, by its point.
        self.kinds: dict[bytes, int] = {}
        self.draws: list[Call] = []  # the checkpoint's calls at draws of the prior
        self.made: list[Call] = []  # the checkpoint's calls that came from neither draws nor climbs
        try:
            if len(checkpoint.points):
                self._go_on(checkpoint)
            if earlier and not self.stands:
                self._recall(earlier)
        except Useless as reason:
            self.calls, self.useless = [], str(reason)

    def prior_draws(self) -> np.ndarray:
        """Return draws of the prior from a fixed seed, so that equal priors give equal draws."""
        return self._survey.prior.draws(np.random.default_rng(0), _PRIOR_DRAWS)

    def is_near(self, x: np.ndarray) -> bool:
        """Whether the point lies about where the earlier calls do."""
        if not self.calls:  # the model has not changed
            return True
        points = np.array([*(call.x for call in self.calls), x])
        points = self._oracle.domain.about(points[:1]).wrapped(points)[:, self._survey.dependencies.inputs]
        low, high = points[:-1].min(axis=0), points[:-1].max(axis=0)
        return bool((np.maximum(low - points[-1], points[-1] - high) < _BEYOND * (high - low)).all())

    def _go_on(self, checkpoint: Checkpoint) -> None:
        """Take over the calls and the peaks of a checkpoint."""
        oracle, others, x = self._oracle, self._survey.start.others, checkpoint.points
        if checkpoint.outputs.shape[1] != self._survey.start.size:
            raise Useless("the solver now has another number of outputs")
        outputs = [row if np.isfinite(row).all() else None for row in checkpoint.outputs]
        oracle.log += (
            log := [Call(point, others, row, -math.inf) for point, row in zip(x, outputs, strict=True)]
        )
        calls = seat(oracle, list(map(oracle.as_read, log)), self._survey.dependencies.inputs, (), 1.0)
        self.kinds = {call.x.tobytes(): kind for call, kind in zip(calls, checkpoint.kinds, strict=True)}
        self.made, self.draws = (
            [c for c in calls if self.kinds[c.x.tobytes()] == kind] for kind in (0, DRAWN)
        )
        if CLIMBED in checkpoint.kinds:
            self.best = [max(calls, key=lambda call: call.lp)]
        self.hints, self.stands = list(checkpoint.peaks), bool(len(checkpoint.peaks))

    def _recall(self, earlier: Earlier) -> None:
        oracle, (start, _, (inputs, _)) = self._oracle, self._survey
        self.calls, peaks, distant, is_same = memory.recall(oracle, start, inputs, earlier)
        self.best, self.distant, self.error = [self._best_recalled()], distant, earlier.memory.error
        self.hints, self.low_peaks = self._screened(peaks, _FEWEST_PEAKS)
        if (
            is_same
            and not oracle.noise  # a noisy solver can be climbed only after cooling
            and (new := memory.unsearched(oracle, start, self.prior_draws(), earlier.memory)) is not None
        ):
            self.hints += self._screened(new, round(len(new) / _DRAWS_PER_CLIMB))[0]
            self.stands = True

    def _screened(self, x: np.ndarray, fewest: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Call the solver at the points, and split them into those worth a climb and the rest.

        The highest `fewest` points are worth one, and so is any other that is plausible.
        """
        (first,) = self.best
        x[:, self._free] = first.x[self._free]
        calls = sorted(self._oracle.evaluate(x, is_venture=True), key=lambda call: -call.lp)
        count = max(fewest, sum(call.lp > first.lp - plausible_depth(len(first.x)) for call in calls))
        return [call.x for call in calls[:count]], [call.x for call in calls[count:]]

    def _best_recalled(self) -> Call:
        """Find the best recalled call, and make it again.

        The recalled calls have the start's noise parameters, which may be far off, so those are optimised
        first.
        """
        oracle, free = self._oracle, self._free
        x, outputs = (np.array([getattr(c, name) for c in self.calls]) for name in ("x", "outputs"))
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
