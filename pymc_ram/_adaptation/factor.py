"""Adapting the random walk's factor S: first by the fast start, and then by the step's own rule."""

import numpy as np

from .chain import TuningChain
from .fast_start.schedule import FastStart
from .options import TuningOptions
from .report import Report, Walks, never_moved
from .rules import OFF

# The width of a coordinate's steps above which it is probed for a flat density. Narrower coordinates are not,
# so that a sound model is not evaluated at absurd points.
_SUSPICIOUSLY_WIDE = 1e6
_FAR = 1e4  # the probe's distance, in widths. A proper density has fallen by a nat there
# The ratio of the norm of a row of S to its diagonal entry, beyond which S S^T is singular in double
# precision.
_ENDLESS_RIDGE = 1e8
# The share of the logarithm at which a positive variable overflows, beyond which the coordinate counts as
# unbounded.
_NEAR_OVERFLOW = 0.5


class FactorAdaptation:
    """The part of a tuner that moves the chain, learns S, and reports whether that has succeeded."""

    def __init__(self, tuning: TuningChain, options: TuningOptions, first: np.ndarray) -> None:
        """`first` is the S that the step began with."""
        self._tuning, self._options, self._first = tuning, options, first
        self._has_own_rule = options.rule != options.start_rule
        self.fast_start: FastStart | None = None
        if options.fast_start and options.adapt != "never":
            self.fast_start = FastStart.of(tuning, options)
        else:
            self._start_own_rule(n=1)  # as in Vihola (2012)

    def _start_own_rule(self, n: int) -> None:
        """Go on as if the present S rested on `n` iterations."""
        state, rule = self._tuning.rule_state, self._options.rule
        state.rule = rule.frozen() if self._options.adapt == "never" else rule
        state.counters["n"] = state.counters["scale_n"] = n
        if state.means is not None:
            state.means[:] = self._tuning.state.x

    def move(self, iterations: int) -> None:
        if self.fast_start:
            self.fast_start.advance(iterations)
        else:
            self._tuning.iterate(iterations)

    def learn(self) -> None:
        if self._has_own_rule and self.fast_start and self.fast_start.has_settled:
            self._end_fast_start()

    def _end_fast_start(self) -> None:
        tuning = self._tuning
        if self.fast_start and tuning.draws:
            self.fast_start.finish()
            tuning.rule_state.counters["scale_n"] = OFF
            tuning.rule_state.rule = tuning.rule._replace(adapt_scale=False)
        if self.fast_start and (self._has_own_rule or not tuning.draws):
            self._start_own_rule(n=max(tuning.draws * tuning.iterations, 1))
        self.fast_start = None

    def finish(self, report: Report) -> None:
        tuning, options = self._tuning, self._options
        fast_start, stored = self.fast_start, self._tuning.stored
        self._end_fast_start()
        if options.adapt == "tune" and not options.is_warm:
            report.is_untuned = not tuning.draws or bool(fast_start and not fast_start.progress.cycles)
        count, acceptance, target = tuning.walks_since(tuning.recent)
        walks = Walks(count[:stored], acceptance[:stored], target)
        report.noisy_walks = walks if options.is_noisy else None
        if options.adapt == "never" or not tuning.draws:
            return
        # A member that never moved gets its first S back, since rejections alone say nothing about the scale.
        tuning.set_factor(self._first, np.flatnonzero(never_moved(tuning.state.members[:stored])))
        report.unbounded = self._unbounded()
        report.walks = walks if options.rule.has_target else None
        report.climbing = fast_start.climbing[:stored] if fast_start and not options.is_noisy else None

    def _unbounded(self) -> np.ndarray:
        """By member and coordinate, whether the log density seems never to fall in that direction."""
        tuning, stored, x = self._tuning, self._tuning.stored, self._tuning.state.x
        widths = tuning.kernel.walk.widths[:stored]
        endless = widths > _ENDLESS_RIDGE * np.diagonal(tuning.S[:stored], axis1=1, axis2=2)
        endless |= x[:stored] > _NEAR_OVERFLOW * tuning.kernel.domain.ceiling
        is_wide = (widths > _SUSPICIOUSLY_WIDE) & ~self._options.is_log
        for i in np.flatnonzero(is_wide.any(axis=0)):
            far = np.array([x, x])
            far[:, :stored, i] += np.outer([_FAR, -_FAR], widths[:, i] * is_wide[:, i])
            endless[:, i] |= (tuning.chain.gains(far)[:, :stored] > -1).any(axis=0) & is_wide[:, i]
        return np.asarray(endless)
