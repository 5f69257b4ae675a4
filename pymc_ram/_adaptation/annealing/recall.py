"""What the calls of an earlier run save, for `RAM(emulate=earlier_run)` and for a tuning that goes on.

With the same data and the same solver, the earlier search stands. Only its peaks, and any part of the prior
that is new, are then climbed from.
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

_PRIOR_DRAWS = 200  # that show which inputs a search has had the chance to try
_FEWEST_PEAKS = 2  # of an earlier run that are climbed again, however low they now are
_DRAWS_PER_CLIMB = 4  # in a part of the prior that is new
_BEYOND = 0.5  # of the earlier calls' range: a posterior that has moved further gets the whole search
_PROFILING = 12  # searches, each of at most 2 scales, for the coordinates that feed no box


class Recall:
    """With no earlier run, or one that is of no use, all of its lists are empty."""

    def __init__(
        self, oracle: Oracle, survey: Survey, earlier: Earlier | None, checkpoint: Checkpoint
    ) -> None:
        self._oracle, self._survey = oracle, survey
        self._free = np.setdiff1d(np.arange(len(survey.start.x)), survey.dependencies.inputs)
        self.calls: list[Call] = []  # with outputs as the earlier emulator has them
        self.best: list[Call] = []  # the best of those, made again
        self.distant: list[Call] = []
        self.hints: list[np.ndarray] = []  # starts for climbs
        self.low_peaks: list[np.ndarray] = []  # of the earlier run, which this model has no reason to climb
        self.stands, self.error = False, 0.0  # the second is where the earlier training ended
        self.useless: str | None = None  # why the earlier calls are
        self.kinds: dict[bytes, int] = {}  # of a checkpoint's calls, by their points
        self.draws: list[Call] = []  # those that its search drew from the prior
        self.made: list[Call] = []  # the rest, but for the climbs'
        try:
            if len(checkpoint.points):
                self._go_on(checkpoint)
            if earlier and not self.stands:
                self._recall(earlier)
        except Useless as reason:
            self.calls, self.useless = [], str(reason)

    def prior_draws(self) -> np.ndarray:
        """The same for equal priors."""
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
            and not oracle.noise  # which only a cooled population can climb
            and (new := memory.unsearched(oracle, start, self.prior_draws(), earlier.memory)) is not None
        ):
            self.hints += self._screened(new, round(len(new) / _DRAWS_PER_CLIMB))[0]
            self.stands = True

    def _screened(self, x: np.ndarray, fewest: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the highest points and any others that are plausible, and then the rest."""
        (first,) = self.best
        x[:, self._free] = first.x[self._free]
        calls = sorted(self._oracle.evaluate(x, is_venture=True), key=lambda call: -call.lp)
        count = max(fewest, sum(call.lp > first.lp - plausible_depth(len(first.x)) for call in calls))
        return [call.x for call in calls[:count]], [call.x for call in calls[count:]]

    def _best_recalled(self) -> Call:
        """The recalled calls have the start's noise parameters, which may be far off."""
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
