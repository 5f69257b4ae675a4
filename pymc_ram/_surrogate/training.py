"""The training of one emulator. Each round calls the solver where the regressor asks, and fits again.

The calls of a round test the emulator before it is fitted to them. Their errors choose between the
regressors, and say when a further call would cost more than it saves in the kept draws.
"""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._algebra import algebra
from .._kernels.target import UNDERVALUED, SurrogateFailure
from .._kernels.transport import TransportMap
from . import accuracy
from .accuracy import Exploration, HeldOut
from .design import PROBES, quadratic_terms
from .emulator import Emulator
from .network.regressor import NetworkRegressor
from .oracle import Call, Oracle, arguments_of
from .probe import Dependencies
from .protocol import Assessment, Design, Focus, Regressor, Surrogate
from .radial.regressor import RadialRegressor
from .seating import Seated, plausible_depth

REGRESSORS: list[type[Regressor]] = [RadialRegressor, NetworkRegressor]
"""Training begins with the first that can fit the solver, and tries the second as its calls grow."""

TOO_SHORT = "tuning ended before it was ready"  # the reason that the user is given for an unfinished emulator

FEW_INPUTS = 10
"""The number of solver inputs up to which a problem counts as low-dimensional.

With so few, a climb and a local fit take fewer calls than a network. With more, a lower acceptance rate still
beats a random walk on the solver.
"""

_ROUND = 0.15  # the calls of a round, as a share of all calls so far
_HOT_ROUND = 0.1  # the calls of a round while the likelihood is tempered, as a share of all so far
_HOT_ROUND_PER_INPUT = 4  # the fewest calls for each input, in a round with a tempered likelihood
_LARGEST_ROUND = 4096  # calls
_GIVEN = 0.8  # the share of the initial calls that `_ROUND` ignores, since an earlier run may have made many
_SAVING = 2000.0  # calls that a usual run's kept draws save, for each nat by which a small error is reduced
_FOR_RARE_ERRORS = 6  # a factor on `_SAVING` if random calls measure the error, since they miss the largest
_SLOWEST = 0.2  # the least exponent p that is assumed, if the error falls as calls^-p
_TRIED = 20  # calls for each term of a quadratic, after which the error's trend is measured
_TRIED_PER_INPUT = 300  # calls for each input, after which the trend is measured in any case
_WHEN_KNOWN = 0.5  # the exponent p until it is measured, if an earlier run learned the solver. Otherwise 1
_AS_BEFORE = 1.3  # an error within this factor of an earlier training's final error is small enough
_RECENT = 40  # the number of moves or calls from which the acceptance rate is estimated
_FEWEST_MOVES = 10  # the fewest moves or calls for an estimate of the acceptance rate
_LEAST_ACCEPTANCE = 0.25  # at a lower rate, the errors are so large that some would make the chain stick
_DOUBT = 0.6  # nats of error, above which the acceptance rate is measured and another regressor is tried
_OF_NOISE = 1.5  # the error that a noisy log density causes by itself, in standard deviations of the noise
_TERMS = 6  # a fit's effective number of parameters, as a multiple of a quadratic's
_MISSED = 0.003  # the share of the posterior that a round may find undervalued
_ROUNDS = 5  # the number of latest rounds by which `check_worth` judges the tails
# If the last round finds this share of the posterior undervalued, training goes on, since the chain would
# stick in that tail.
_STICKY = 1e-4
_MOST_EXTENSIONS = 2  # how often `_STICKY` may prolong training
_FIRST_TRIAL = 400  # the number of calls at which the other regressor is first tried
_NEXT_TRIAL = 1.6  # the factor by which the calls must grow before the other regressor is tried again
_MOST_APPROXIMATING = 2400  # calls: the least value for a regressor's `most_calls`, with `exact=False`
_AGAIN = 1.1  # the least factor by which the calls grow, if training resumes after kept draws
_MARGIN = 0.3  # the other regressor takes over if the mean logarithm of its errors is smaller by this much
_LEVELS = 10  # the level is the median of this many recent log densities, if other blocks move too


class Aim(NamedTuple):
    """A training's budget of calls, and the accuracy at which it may stop."""

    calls: float  # the most that training may make
    enough: float = 0.0  # nats: an error that is always small enough, from an earlier training
    only: float | None = None  # nats: if given, training aims at this error and ignores what the calls cost
    spare: float = math.inf  # further calls, which may be spent on measuring the acceptance rate


class _Judged(NamedTuple):
    """A fit, its assessment, and the number of calls that had been made by then."""

    surrogate: Surrogate
    assessment: Assessment
    calls: int


def regressors(oracle: Oracle, dependencies: Dependencies, call: Call) -> list[Regressor]:
    """The regressors that can fit this solver. The first is the one that needs the fewest calls."""
    return [kind(oracle, dependencies) for kind in REGRESSORS if kind.can_fit(dependencies, call)]


class Training:
    """Trains one emulator round by round, and judges when it is good enough or should be given up.

    `is_sound` says that the fit is good enough to stop. `rivals` holds the regressors, the one in use first.
    """

    def __init__(
        self, oracle: Oracle, dependencies: Dependencies, seated: Seated, rivals: Sequence[Regressor],
        level: float, aim: Aim,
    ) -> None:  # fmt: skip
        """The first of the `rivals` makes the first fit. `level` is the posterior's typical log density."""
        self._oracle, self.seated, self.rivals, self._aim = oracle, seated, list(rivals), aim
        has_all = dependencies.is_likelihood or len(seated.inputs) == len(seated.calls[0].x)
        self.may_use_map = has_all and not len(seated.domain.circles)
        """Whether a transport map's residuals may be the features. They include the coordinates that feed no
        solver, which pays only if the outputs are a log likelihood.
        """
        self._levels = deque([level], 1 if seated.is_alone else _LEVELS)
        self._alphas, self._held_out = deque[float]([], _RECENT), HeldOut()
        self._missed, self._probed = deque[float]([], _ROUNDS), deque[float]([], _ROUNDS * PROBES)
        self._errors: list[tuple[int, float]] = []  # by round: the calls so far, and the median error
        self._calls = self._given = self._fitted = len(seated.calls)
        self._next_trial, self._is_on_trial = max(_FIRST_TRIAL, self._calls), False
        self._proven: _Judged | None = None  # the latest fit that a round of new calls has confirmed
        self._is_calm = aim.enough > 0  # whether the last round found no gross error
        self.is_sound, self._extensions, self._spent = False, 0, 0
        self._least_calls = 0.0
        self._is_sampled = False  # the last round's calls were random draws, and not a design
        self._fit(None)
        self._latest = _Judged(self.surrogate, Assessment(np.inf, 1.0, 0.0), self._calls)

    @property
    def regressor(self) -> Regressor:
        return self.rivals[0]

    @property
    def emulator(self) -> Emulator:
        oracle = self._oracle
        return Emulator(
            (self.surrogate,), oracle.script, oracle.noise_scale, self.usual_error, noise=oracle.noise
        )

    @property
    def error(self) -> float:
        return self._latest.assessment.error

    @property
    def usual_error(self) -> float:
        return self._latest.assessment.usual_error

    @property
    def acceptance(self) -> float:
        is_measured = len(self._alphas) >= _FEWEST_MOVES
        return float(np.mean(self._alphas)) if is_measured else self._latest.assessment.acceptance

    @property
    def level(self) -> float:
        return float(np.median(self._levels))

    @property
    def left(self) -> float:
        """The number of calls that training may still make."""
        most = (
            self.regressor.most_calls
            if self._aim.only is None
            else max(self.regressor.most_calls, _MOST_APPROXIMATING)
        )
        return min(self._aim.calls, most) - self._spent

    @property
    def _least_acceptance(self) -> float:
        ceiling = math.erfc(self._oracle.noise / 2)  # a perfect emulator's rate, given the noise
        return _LEAST_ACCEPTANCE * ceiling * min(FEW_INPUTS / len(self.seated.inputs), 1.0) ** 0.5

    @property
    def is_hopeless(self) -> bool:
        """Whether the emulator has never been accepted often enough, and has stopped getting better."""
        is_poor = self.acceptance < self._least_acceptance and not self._proven
        return is_poor and self._power() < _SLOWEST / 2

    @property
    def round(self) -> int:
        """The number of calls in the next round, which is a whole number of batches."""
        calls, batch = _ROUND * (self._calls - _GIVEN * self._given), self._oracle.batch
        if self.seated.power < 1:
            calls = max(_HOT_ROUND * self._calls, _HOT_ROUND_PER_INPUT * (len(self.seated.inputs) + 1))
        return batch * max(int(np.clip(calls, self.regressor.least_round, _LARGEST_ROUND)) // batch, 1)

    def plausible(self) -> list[Call]:
        floor = self._focus(None).floor
        return [call for call in self.seated.calls if call.outputs is not None and call.lp > floor]

    def add_move(self, call: Call, alpha: float, level: float) -> None:
        """Record one move of delayed acceptance. `level` is the chain's true log density."""
        self._alphas.append(alpha)
        self._levels.append(level)
        self.seated.add([call], self.level)

    # Rounds

    def review(self, explored: Exploration, transport: TransportMap | None, is_last: bool) -> None:
        """Make one round of calls, and fit again if need be.

        A fit that is sound after a round of designed calls is kept, unless many calls have come in since it
        was made and the round is not the last.
        """
        with algebra():
            self._note_level(explored)
            focus = self._focus(None)
            self._judge(explored, focus)
            count = self._oracle.batch if self.is_sound and not self._is_sampled else self.round
            design = self.regressor.design(explored, focus, count, is_last)
        errors, self._is_sampled = self._call(explored, design), design.is_fair
        self._is_calm = self._missed[-1] <= _MISSED and np.median(np.r_[0.0, errors[PROBES:]]) > -UNDERVALUED
        if design.is_fair:  # these random calls are a held-out test of the present fit
            with algebra():
                self._judge(explored, focus)
        assessment = self._latest.assessment
        self.is_sound &= self._is_calm
        if is_last and self.is_sound and self._missed[-1] > _STICKY and self._extensions < _MOST_EXTENSIONS:
            self.is_sound, self._extensions = False, self._extensions + 1
        if self._is_calm and assessment.is_covered and assessment.acceptance >= self._least_acceptance:
            self._proven = self._latest if focus.power == 1 and not design.is_fair else None
        if self._is_outgrown:
            self.rivals, self._errors, self._proven = self.rivals[1:], self._errors[-1:], None
            self.is_sound = False
        if (
            not self.is_sound
            or design.is_fair
            or (len(self.seated.calls) - self._fitted > 2 * self.round and not is_last)
        ):
            self._note_level(explored)
            self._fit(transport)

    @property
    def _is_outgrown(self) -> bool:
        """Whether a regressor that ends with large errors on many inputs should yield to a larger one."""
        if len(self.seated.inputs) <= FEW_INPUTS or self.rivals[-1].most_calls <= self.regressor.most_calls:
            return False
        is_ending = self.is_sound or self.is_hopeless or self._spent >= self.regressor.most_calls
        return is_ending and self.error > _DOUBT and self._aim.calls > 2 * self._spent

    def _judge(self, explored: Exploration, focus: Focus) -> None:
        assessment = self.regressor.assess(explored, focus, self._held_out)
        self._latest = _Judged(self.surrogate, assessment, self._calls)
        self._errors.append((self._calls, assessment.usual_error))
        is_ready = focus.power == 1 and self._calls >= self._least_calls and assessment.is_covered
        self.is_sound = is_ready and self._is_calm and self._is_enough()

    def _note_level(self, explored: Exploration) -> None:
        if self.seated.is_alone:
            self._levels.append(min(accuracy.median(explored.lp, explored.masses), self.seated.highest))

    def _focus(self, transport: TransportMap | None) -> Focus:
        """The region to fit, made deep enough to hold as many calls as a fit needs."""
        seated, level = self.seated, self.level
        lp = np.sort([call.lp for call in seated.calls if call.outputs is not None and call.lp > -np.inf])
        needed = min(quadratic_terms(len(seated.inputs)) + 2, 4 * len(seated.inputs) + 100)
        depth = max(plausible_depth(len(seated.calls[0].x)), level - lp[-needed:][0] + 1e-6 if len(lp) else 0)
        return Focus(seated.power, level, depth, transport)

    def _fit(self, transport: TransportMap | None) -> None:
        """Fit the regressor in use. If the error is large, now and then fit its rival too.

        The next round's calls then choose between the two.
        """
        with algebra():
            calls, focus = self.seated.up_to_date(self.level), self._focus(transport)
            self.regressor.fit(calls, focus)
            self._is_on_trial = False
            if (
                len(self.rivals) > 1
                and self._errors
                and self._calls >= self._next_trial
                and self.error > _DOUBT + _OF_NOISE * self._oracle.noise
            ):
                self._next_trial = round(_NEXT_TRIAL * self._calls)
                with suppress(SurrogateFailure):
                    self.rivals[1].fit(calls, focus)
                    self._is_on_trial = True
        self.surrogate, self._fitted = self.regressor.surrogate, len(calls)

    def _call(self, explored: Exploration, design: Design) -> np.ndarray:
        """Make the design's calls, and return the emulator's errors at its picks.

        Where the solver fails, the error counts as 0, since a failure says nothing of the fit's accuracy.
        """
        left = int(min(max(self.left, PROBES * (not self.seated.is_alone)), 2 * _LARGEST_ROUND))
        picks = np.array(design.picks[:left], int)
        points = np.vstack([explored.points[picks], design.beyond[: left - len(picks)]])
        is_venture = self.seated.power < 1 or len(points) > len(picks)
        calls = self.seated.add(self._oracle.evaluate(points, is_venture=is_venture), self.level)
        self._calls, self._spent = self._calls + len(calls), self._spent + max(len(calls), PROBES)
        lp, errors = np.array([call.lp for call in calls[: len(picks)]]), np.zeros(len(picks))
        has_outputs = np.array([call.outputs is not None for call in calls[: len(picks)]], bool)
        with algebra():
            errors[has_outputs] = (lp - explored.lp[picks])[has_outputs]
            masses = explored.masses[picks]
            self._held_out = HeldOut(lp - explored.lp[picks], masses / masses.sum())
            is_missed = (errors > self.emulator.undervalued) & (not design.is_fair)
            self._missed.append(sum(explored.true_mass(picks[i], lp[i]) for i in np.flatnonzero(is_missed)))
            self._probed += np.abs(errors[:PROBES]).tolist()
            if self._is_on_trial and has_outputs.sum() > PROBES:
                self._choose([call for call in calls[: len(picks)] if call.outputs is not None])
        return errors

    def _choose(self, calls: list[Call]) -> None:
        """Switch to the rival regressor if it predicts these new calls clearly better."""
        x, others = arguments_of(calls)
        lp = np.array([call.lp for call in calls])

        def usual_error(rival: Regressor) -> float:
            errors = lp - self._oracle.replay(x, rival.surrogate.predict(x, others), self.seated.power)
            return float(np.log(np.nan_to_num(np.abs(errors), nan=np.inf).clip(0.01, 1e6)).mean())

        if usual_error(self.rivals[1]) < usual_error(self.rivals[0]) - _MARGIN:
            self.rivals.reverse()

    def _is_enough(self) -> bool:
        """Whether a further call would save less than it costs, if the error goes on falling as it has."""
        error, aim = self.error, self._aim
        if aim.only:
            return error < aim.only
        if (noise := self._oracle.noise) and self.usual_error < noise:
            # The noise masks the errors. A fit of p terms to n calls adds p / n of the noise's variance.
            terms = _TERMS * quadratic_terms(len(self.seated.inputs))
            return self._calls**2 > _SAVING * math.exp(min(noise, 3.0) ** 2) * noise**2 * terms
        if self._is_sampled and self._power(since=4) < _SLOWEST / 2:  # no longer falling, as with noise
            return True
        saving = _SAVING * error * (1 + error**2)
        saving *= _FOR_RARE_ERRORS if self._is_sampled else 1
        return error < _AS_BEFORE * aim.enough or saving * np.clip(self._power(), _SLOWEST, 1.0) < self._calls

    def _power(self, since: float = 2) -> float:
        """The exponent p in error ~ calls^-p, over the rounds in which the calls grew `since`-fold."""
        (calls, error), inputs = self._errors[-1], len(self.seated.inputs)
        earlier = [each for each in self._errors if each[0] <= calls / since and each[1] < np.inf]
        if not (
            earlier and error > 0 and calls > min(_TRIED * quadratic_terms(inputs), _TRIED_PER_INPUT * inputs)
        ):
            return _WHEN_KNOWN if self._aim.enough else 1.0
        return math.log(max(earlier[-1][1] / error, 1.0)) / math.log(calls / earlier[-1][0])

    # Ending and resuming

    def aim_higher(self, transport: TransportMap | None) -> None:
        """Set the aim to half of the present aim or error, whichever is smaller, and fit again."""
        assert self._aim.only
        self._aim, self.is_sound = self._aim._replace(only=min(self._aim.only, self.error) / 2), False
        self._fit(transport)

    def go_on(self, calls: Sequence[Call], budget: float) -> None:
        """Resume training with a new budget, after the kept draws have found these calls undervalued."""
        self.seated.add(calls, self.level)
        self._aim, self._spent, self._least_calls = Aim(budget), 0, _AGAIN * self._calls
        self._proven, self.is_sound, self._extensions = None, False, 0
        self._fit(None)

    def spend(self, calls: int) -> None:
        """Charge the budget for calls that were made elsewhere."""
        self._spent += calls

    def fall_back(self) -> None:
        """Return to a recent fit that new calls have confirmed. A newer one may have invented a mode."""
        if self._proven and self._proven.calls > self._calls / 2:
            self._latest, self.surrogate = self._proven, self._proven.surrogate
            self._missed, self._probed = deque([0.0]), deque([0.0])

    def measure(self, explored: Exploration) -> None:
        """Find the acceptance rate from calls at draws of the emulated posterior, if it is in doubt."""
        count = int(min(_RECENT, self._aim.spare + max(self._aim.calls - self._spent, 0)))
        is_known = self._is_sampled and len(self._held_out.errors) >= _RECENT
        if (self.error > _DOUBT or not self.is_sound) and not is_known and count >= _FEWEST_MOVES:
            picks = accuracy.systematic(explored.masses, count, self._oracle.rng)
            true = np.array([call.lp for call in self._oracle.evaluate(explored.points[picks])])
            with algebra():
                rate = accuracy.acceptance(true - explored.lp[picks], np.full(count, 1 / count))
            self._latest = self._latest._replace(assessment=self._latest.assessment._replace(acceptance=rate))

    def check_worth(self, is_final: bool) -> None:
        """Raise `SurrogateFailure` if the emulator is too poor to be used."""
        if not self.acceptance >= self._least_acceptance:
            raise SurrogateFailure(f"only {self.acceptance:.0%} of its proposals were accepted")
        if np.median(self._missed) > _MISSED:
            raise SurrogateFailure("it kept giving far too little mass to parts of the posterior")
        if is_final and np.median([*self._probed] or 0) > plausible_depth(len(self.seated.calls[0].x)):
            raise SurrogateFailure("it stayed far off in the posterior's tails")  # their extent is unknown
