"""Training the emulators of a population's solver, while the scan tunes on them.

    a few draws on the solver -> rounds of calls around the scan's path, each with a new fit -> checks

A call at one point of the model gives every subject's emulator a training point. Beyond its training points
an emulated density falls away, so the scan can come only a step nearer to the posterior in each round.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._algebra import algebra
from .._kernels.population import CorrectedScan, Point, Rates
from .._kernels.target import SurrogateFailure
from .._surrogate import accuracy, validation
from .._surrogate.design import quadratic_terms
from .._surrogate.member_fits import MemberFits
from .._surrogate.members import Emulators
from .._surrogate.training import TOO_SHORT
from .options import Economy
from .report import Phase

_FIRST_SOLVES = 40  # solves per feature before the first fit, in which the subjects' steps find their scales
_SHORTEST_WAIT = 8  # the fewest draws between two rounds
_WAIT = 0.1  # the wait between rounds, as a share of the draws so far
_WAIT_IF_SOUND = 0.5  # replaces `_WAIT` once the emulators are sound
_ARRIVAL = 20  # draws that a chain gets to reach the posterior on an earlier run's emulators
_HELD_OUT = 80  # calls at draws of the emulated posterior that validate the emulators for `exact=False`
_FAIR_SHARE = 0.75  # the share of a validating round's calls that are made at draws
_PATH = 1 / 3  # the latest share of the draws so far, which shows where the posterior is
_MOST_POINTS = 200  # the most draws of the path that are remembered
_FOR_A_STAND_IN = 25  # points of the path, above which a stand-in for the likelihood is fitted
_WANTED = 128  # points that show the fit where to be accurate. Only some get a call
_WALKS = 8  # walks on the flattened posterior, which give half of the wanted points
_WALK = 8  # points that are taken from each of those walks
_POWER = 0.3  # the power of the emulated posterior in those walks
_WIDEST = 2.2  # the greatest factor by which a wanted point is spread out from the path's centre
_NUDGE = 0.4  # a wanted point's random shift, in the blocks' own steps, which widens a short path
_FAIR = 3  # calls in an ordinary round that are made at draws of the emulated posterior
_FOR_A_SEARCH = 300  # solves per feature that must be left of a budget for a search for peaks
_FOR_PEAKS = 3  # a factor on the calls in a round, if any subject has several peaks
_SOUND = 0.15  # nats of error in the subjects' sum, below which about nine moves in ten are accepted
_WIDE_MASS = 0.1  # the weight in that error of the calls further out, where the calls at draws have 1
_OVERVALUED = 3.0  # nats by which an emulator must be too high at a point to have misled its subject
_WORSE = 6.0  # nats by which the point must also be below the subject's best true log density
_MANY = 0.2  # the share of misled subjects above which all go back, since the shared parameters have followed
_JUDGED = 15  # the number of latest calls at draws from which acceptance rates are estimated
_PATIENCE = 300  # draws after which the emulators are given up if they do not pay
_POOR = 0.3  # the acceptance rate of a subject's own moves below which its emulator does not pay
_GOOD = 0.5  # the acceptance rate from which the kernel relies on moves of all subjects together
_STAY = 0.15  # the chance of a kept draw with no accepted move, if the user has fixed the number of draws
_SELDOM = 1 / 4  # moves per draw, of the kinds that are there only for the tails


class ScanOracle(Protocol):
    """What a `PopulationTuner` needs of the model: the solver, the emulated densities, and new points."""

    @property
    def rng(self) -> np.random.Generator: ...

    @property
    def features(self) -> int:
        """The most independent inputs that a subject has."""

    @property
    def subjects(self) -> int: ...

    @property
    def calls_each(self) -> int:
        """The calls that one solve of all subjects takes."""

    def inputs_at(self, point: Point) -> np.ndarray: ...

    def solve(self, points: Sequence[Point]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each point, return the solver's outputs and the true log densities by subject."""

    def emulated(self, emulators: Emulators, points: Sequence[Point]) -> np.ndarray:
        """The emulated log densities, by point and subject."""

    def predicted(self, emulators: Emulators, point: Point) -> np.ndarray:
        """The solver's outputs at the point, as the emulators predict them."""

    def coordinates(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Split a point into the subjects' effects, by subject, and a vector of all other variables."""

    def stand_in_for(self, path: Sequence[Point]) -> np.ndarray:
        """Fit a Gaussian stand-in for each subject's likelihood, which interweaving moves follow.

        The result is empty if no block takes a stand-in.
        """

    def spread(self, point: Point, centre: Point, factor: float, nudge: float) -> Point:
        """Move the point out from `centre` by `factor`, then by `nudge` times a random step of each block."""

    def flattened(self, emulators: Emulators, point: Point, power: float, count: int) -> list[Point]:
        """Points of a walk of the subjects alone, on their emulated densities to this power."""

    def at_peaks(self, point: Point, peak_inputs: np.ndarray, choices: np.ndarray) -> Point:
        """Carry each subject to the peak that its number in [0, 1) chooses. 0 chooses the heaviest."""

    def mixed(self, point: Point, other: Point, is_other: np.ndarray) -> Point:
        """Take the flagged subjects from `other`. The last flag is for the variables of no subject."""

    def fit(self, fits: MemberFits, wanted: np.ndarray, x: np.ndarray, y: np.ndarray) -> Emulators:
        """Fit emulators to calls with inputs x and outputs y, to be accurate around the `wanted` inputs."""


class PopulationTuner:
    """Decides when and where to call the solver, refits the subjects' emulators, and judges them.

    Its `freeze` chooses how often the kept draws make each kind of move that corrects for the emulators.
    """

    def __init__(self, economy: Economy, fits: MemberFits, earlier: Emulators | None) -> None:
        """An `earlier` run's emulators count as sound until the first round has checked them."""
        self.emulators = earlier if economy.may_emulate else None
        self._earlier, self._fits = self.emulators, fits
        self.validation = validation.NONE  # of the emulators, for `exact=False`
        self.is_emulating, self.phase = economy.may_emulate, Phase.SEARCH
        self.failure: str | None = None
        self.valid: Point | None = None  # the latest point at which the solver has given a finite density
        self._economy, self._draws, self._solves = economy, 0, 0
        self.is_sound, self._due = bool(self.emulators), _ARRIVAL * bool(self.emulators)
        # `_since` counts the draws since the last round.
        self._path, self._since = deque[Point]([], _MOST_POINTS), 0
        self.peak_inputs = self.stand_in = np.zeros(0)  # see `CorrectedScan`
        self._peaks = np.ones(1, np.intp)  # the number of peaks of each subject
        self._calls: list[tuple[np.ndarray, np.ndarray]] = []  # the inputs and the outputs of each solve
        self._anchor: tuple[np.ndarray, np.ndarray]  # the inputs and the outputs at `valid`
        self._best = np.array(-np.inf)  # by subject: the highest true log density at any `valid` point so far
        # True less emulated log density by subject, at draws of the emulated posterior.
        self._errors = deque[np.ndarray]([], _JUDGED)

    def note_draw(self, point: Point, solves: int) -> None:
        self._draws, self._since, self._solves = self._draws + 1, self._since + 1, self._solves + solves
        self._path.append(point)

    def can_search(self, oracle: ScanOracle) -> bool:
        return self._economy.calls / oracle.calls_each - self._solves > _FOR_A_SEARCH * oracle.features

    def peaks_have_moved(self, counts: np.ndarray, peak_inputs: np.ndarray) -> None:
        """Record the subjects' peaks. A new one reopens training, however seldom the chain visits it."""
        if (counts > self._peaks).any():
            self.is_sound, self._due, self.validation = False, self._draws, validation.NONE
        self._peaks, self.peak_inputs = counts, peak_inputs

    def advance(self, oracle: ScanOracle, point: Point) -> Point:
        """Before a draw, make a round of calls if one is due. Return the point at which the scan goes on."""
        features, budget = oracle.features, self._economy.calls / oracle.calls_each
        if self.emulators and not self.valid:
            true, errors = self._call(oracle, [point])
            self._trusted(oracle, point, true[0], errors[0], 1)
        is_vouched_for = not self.validation.doubt
        if not self.is_emulating or is_vouched_for or (self.emulators and self._draws < self._due):
            self.phase = Phase.TUNING
        elif self.emulators or (self._path and self._solves >= min(_FIRST_SOLVES * features, budget / 3)):
            self.phase = Phase.CHECKING if self.is_sound else Phase.TRAINING
            is_judged = not self._economy.is_exact and self._since >= _HELD_OUT and bool(self.emulators)
            terms = quadratic_terms(features) * (_FOR_PEAKS if self._peaks.max() > 1 else 1)
            usual = max(terms + _FAIR + 1, self._economy.batch // oracle.calls_each)
            count = int(min(_HELD_OUT / _FAIR_SHARE if is_judged else usual, budget - self._solves))
            if count > _FAIR + 1:
                point = self._round(oracle, point, count, is_judged)
            wait = max(_SHORTEST_WAIT, (_WAIT_IF_SOUND if self.is_sound else _WAIT) * self._draws)
            if not self._economy.is_exact and (self.is_sound or self._draws >= _HELD_OUT):
                wait = max(wait, _HELD_OUT)
            self._due, self._since = self._draws + int(wait), 0
            if not self.emulators:
                raise SurrogateFailure("`max_calls` left too few calls to train it")
            if self._draws >= _PATIENCE:
                self._check_worth()
        return point

    def _round(self, oracle: ScanOracle, point: Point, count: int, is_judged: bool) -> Point:
        """Make `count` solves at and around the latest draws, and refit the emulators if they need it.

        If `is_judged`, the calls at draws also validate the emulators for `exact=False`.
        """
        latest = list(self._path)[-max(self._since, 1) :] if self.emulators else []
        draws = max(int(_FAIR_SHARE * count) * is_judged, _FAIR)
        fair = [point, *(latest[i * len(latest) // draws] for i in range(draws - 1) if latest)]
        true, errors = self._call(oracle, fair)
        if self.emulators:
            self._errors += list(errors)
        point = self._trusted(oracle, point, true[0], errors[0], len(fair))

        path = list(self._path)[-max(int(_PATH * self._draws), _SHORTEST_WAIT) :]
        path = [oracle.at_peaks(each, self.peak_inputs, np.zeros(oracle.subjects)) for each in path]
        if len(path) > _FOR_A_STAND_IN:
            self.stand_in = oracle.stand_in_for(path)
        wanted = self._around(oracle, path)
        # A validation needs to know the points' density, so it takes only those of the flattened walks.
        further = self._call(oracle, wanted[:: 1 + is_judged][: count - len(fair)])
        if self.emulators:
            true, errors = np.r_[true, further[0]], np.r_[errors, further[1]]
            self.is_sound = _error(true, errors, len(fair)) < _SOUND * (2 if self.is_sound else 1)
        if self.emulators and is_judged:
            outputs = [y for _, y in self._calls[-count:][: len(fair)]]
            both = np.array([outputs, [oracle.predicted(self.emulators, each) for each in fair]])
            effects, rest = map(np.array, zip(*map(oracle.coordinates, fair), strict=True))
            with algebra(), np.errstate(invalid="ignore"):
                self.validation = validation.of_subjects(effects, rest, true, errors, both, _POWER)
        if self.validation.doubt and not (self.is_sound and self.emulators is self._earlier):
            region = np.array(list(map(oracle.inputs_at, wanted)))
            calls = map(np.array, zip(self._anchor, *self._calls, strict=True))
            self.emulators = oracle.fit(self._fits, region, *calls)
        return point

    def _around(self, oracle: ScanOracle, path: Sequence[Point]) -> list[Point]:
        """Points all over the region in which the emulators are to be good."""
        rng, centre = oracle.rng, {name: np.mean([each[name] for each in path], axis=0) for name in path[0]}
        factors = rng.uniform(1.0, _WIDEST, _WANTED)
        wanted = [oracle.spread(path[int(rng.integers(len(path)))], centre, f, f * _NUDGE) for f in factors]
        wanted = [oracle.at_peaks(each, self.peak_inputs, rng.random(oracle.subjects)) for each in wanted]
        if self.emulators:  # straight lines would miss a tail that bends
            walks = [oracle.flattened(self.emulators, each, _POWER, _WALK) for each in wanted[:_WALKS]]
            wanted[::2] = [walk[-1 - i] for i in range(_WALK) for walk in walks]
        return wanted

    def _call(self, oracle: ScanOracle, points: Sequence[Point]) -> tuple[np.ndarray, np.ndarray]:
        """Return the true log densities by subject, and by how much they exceed the emulated ones."""
        outputs, true = map(np.array, zip(*oracle.solve(points), strict=True))
        self._calls += zip(map(oracle.inputs_at, points), outputs, strict=True)
        true = np.where(true < np.inf, true, -np.inf)
        with np.errstate(invalid="ignore"):
            errors = true - (oracle.emulated(self.emulators, points) if self.emulators else true)
        return true, np.where(true > -np.inf, np.nan_to_num(errors, nan=np.inf, posinf=np.inf), -np.inf)

    def _trusted(
        self, oracle: ScanOracle, point: Point, true: np.ndarray, errors: np.ndarray, back: int
    ) -> Point:
        """Return the point, with any subject that its emulator has lured to a far worse place put back.

        This is as in a trust-region method. Otherwise the next calls would be made around that place, and the
        next fit could lead further still. The point's own call is `self._calls[-back]`.
        """
        if self.valid and (is_misled := (errors < -_OVERVALUED) & (true < self._best - _WORSE)).any():
            valid, is_misled = self.valid, is_misled | is_misled[-1] | (is_misled[:-1].mean() > _MANY)
            for i in range(-min(self._since, len(self._path)), 0):
                self._path[i] = oracle.mixed(self._path[i], valid, is_misled)
            point = oracle.mixed(point, valid, is_misled)
            ((outputs, true),) = oracle.solve([point])
        else:
            outputs = self._calls[-back][1]
        if np.isfinite(true).all():
            self.valid, self._anchor = point, (oracle.inputs_at(point), outputs)
            self._best = np.maximum(self._best, true)
        elif not self.valid:
            raise SurrogateFailure("the solver failed at a point where it had succeeded")
        return point

    def is_astray(self, true: np.ndarray) -> np.ndarray:
        """By subject, whether its true log density shows a place to which only a poor emulator would lead."""
        return ~((true > self._best - 2 * _WORSE) & (true < np.inf))

    def give_up(self, reason: SurrogateFailure, may_train: bool = True) -> None:
        """Drop the emulators. If they were an earlier run's and `may_train` is set, train new ones."""
        if not (may_train and self.emulators and self.emulators is self._earlier):
            self.is_emulating, self.failure = False, str(reason)
        self.emulators, self.is_sound, self.phase = None, False, Phase.TUNING
        self._errors.clear()

    def _acceptance(self) -> tuple[float, np.ndarray]:
        """Estimate the acceptance rates of a move of all subjects together, and of each one's own move."""
        errors, masses = np.array(self._errors), np.full(len(self._errors), 1 / len(self._errors))
        with algebra():
            errors = np.nan_to_num(errors, nan=-np.inf, neginf=-np.inf)
            rates = [accuracy.acceptance(each, masses) for each in (errors.sum(axis=1), *errors.T[:-1])]
        return rates[0], np.array(rates[1:])

    def _check_worth(self) -> None:
        if not self._errors:
            raise SurrogateFailure(TOO_SHORT)
        if not (usual := np.median(self._acceptance()[1])) >= _POOR:
            raise SurrogateFailure(f"only {usual:.0%} of a usual subject's proposals were accepted")

    def freeze(self, free: tuple[int, ...]) -> CorrectedScan:
        """`free` are the blocks that leave the solver's inputs alone."""
        if self.is_emulating:
            try:
                self._check_worth()
            except SurrogateFailure as reason:
                self.give_up(reason, may_train=False)
        rates = self._rates() if self.emulators and self._economy.is_exact else Rates()
        return CorrectedScan(self.emulators, rates, free, self.peak_inputs, self.stand_in)

    def _rates(self) -> Rates:
        together, apart = self._acceptance()
        true = _SELDOM / 2 if apart.min() >= _POOR else 2.0
        if not together >= _GOOD:
            return Rates(2 * _SELDOM * (together > _POOR / 2), 1.0, 2.0, 2 * true)
        moves = math.ceil(math.log(_STAY) / math.log(max(1 - together, 0.01)))
        return Rates(1 if self._economy.is_shared else moves, 0.0, _SELDOM, true)


def _error(true: np.ndarray, errors: np.ndarray, draws: int) -> float:
    """The root mean square error of the emulated log density, summed over the subjects.

    The first `draws` rows are calls at draws of the emulated posterior. The others lie further out, and are
    weighted by the density there.
    """
    with np.errstate(invalid="ignore"):
        depths = np.nan_to_num(np.median(true[:draws], axis=0) - np.maximum(true, true - errors)).clip(0)
    sizes = np.where(np.isfinite(true), errors, 0.0).clip(-accuracy.LOST, accuracy.LOST)
    further = np.sum((sizes**2 * np.exp(-depths))[draws:]) / (len(true) - draws)
    return float(np.sqrt(np.sum(sizes[:draws] ** 2) / draws + _WIDE_MASS * further))
