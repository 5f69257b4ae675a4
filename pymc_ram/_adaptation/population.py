"""Training the emulators of a population's solver, while the scan tunes on them.

    a few draws on the solver -> rounds of calls around the scan's path, each with a new fit -> checks

A call at one point of the model gives a node to every subject. Beyond its nodes an emulator falls away, so
the scan can come only a step nearer to the posterior in each round.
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
from .._surrogate.subjects.emulator import Emulators
from .._surrogate.subjects.fit import MOST_FEATURES
from .._surrogate.training import TOO_SHORT
from .options import Economy
from .report import Phase

_FIRST_SOLVES = 40  # for each feature, in which the subjects' proposals find their scales
_SHORTEST_WAIT, _WAIT, _WAIT_IF_SOUND = 8, 0.1, 0.5  # between rounds: in draws, and as shares of those so far
_ARRIVAL = 20  # draws, in which a chain comes to the posterior on earlier emulators
_HELD_OUT, _FAIR_SHARE = 80, 0.75  # calls at draws that vouch for approximate ones; their share of a round
_PATH, _MOST_POINTS = 1 / 3, 200  # of the draws so far, which show where the posterior is
_FOR_A_STAND_IN = 25  # of those
_WANTED = 128  # points that show that region to the fit. They take no call
_WALKS, _WALK, _POWER = 8, 8, 0.3  # half of them are from so many walks on the posterior to this power
_WIDEST, _NUDGE = 2.2, 0.4  # times the path's spread; and in the blocks' own steps, for a path that is short
_FAIR = 3  # calls in a round at draws of the emulated posterior
_FOR_A_SEARCH = 300  # solves for each feature
_FOR_PEAKS = 3  # a factor on a round, if subjects have several
_SOUND = 0.15  # nats of error in the sum over the subjects. Nine moves in ten are then accepted
_WIDE_MASS = 0.1  # the weight of the calls further out, beside those at draws
_OVERVALUED, _WORSE = 3.0, 6.0  # nats: an emulator's error at a place; and how far that is below the best
_MANY = 0.2  # a share of the subjects, which has taken the shared parameters along
_JUDGED = 15  # the latest calls, which show the acceptance rates
_PATIENCE = 300  # draws, by which the emulators must pay
_POOR, _GOOD = 0.3, 0.5  # acceptance rates
_STAY = 0.15  # the chance that a kept draw has no accepted move, if their number is the user's
_SELDOM = 1 / 4  # in a draw, for the moves that are there for the tails


class ScanOracle(Protocol):
    @property
    def rng(self) -> np.random.Generator: ...

    @property
    def features(self) -> int:
        """The most independent inputs that a subject has."""

    @property
    def subjects(self) -> int: ...

    @property
    def calls_each(self) -> int:
        """In a solve of all subjects."""

    def inputs_at(self, point: Point) -> np.ndarray: ...

    def solve(self, points: Sequence[Point]) -> list[tuple[np.ndarray, np.ndarray]]:
        """The outputs at each, and its true log densities by subject."""

    def emulated(self, emulators: Emulators, points: Sequence[Point]) -> np.ndarray:
        """Their log densities by subject."""

    def predicted(self, emulators: Emulators, point: Point) -> np.ndarray:
        """The outputs."""

    def coordinates(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The effects by subject, and all else."""

    def stand_in_for(self, path: Sequence[Point]) -> np.ndarray:
        """For each subject's likelihood, which interweaving follows. It is empty if no block takes one."""

    def spread(self, point: Point, centre: Point, factor: float, nudge: float) -> Point:
        """Further from the centre by the factor, and then moved by that share of each block's usual step."""

    def flattened(self, emulators: Emulators, point: Point, power: float, count: int) -> list[Point]:
        """Points of a walk of the subjects alone, on their emulated densities to this power."""

    def at_peaks(self, point: Point, peak_inputs: np.ndarray, choices: np.ndarray) -> Point:
        """With each subject carried to the peak that a number in [0, 1) chooses. 0 is the heaviest."""

    def mixed(self, point: Point, other: Point, is_other: np.ndarray) -> Point:
        """With some subjects as they are at the other point. The last flag is for all else."""

    def fit(self, wanted: np.ndarray, x: np.ndarray, y: np.ndarray) -> Emulators:
        """To calls with the inputs x and the outputs y."""


class PopulationTuner:
    def __init__(self, economy: Economy, earlier: Emulators | None = None) -> None:
        """It takes `earlier` emulators to be sound, until its first round has checked them."""
        self.emulators = earlier if economy.may_emulate else None
        self._earlier = self.emulators
        self.validation = validation.NONE  # for approximate draws
        self.is_emulating, self.phase = economy.may_emulate, Phase.SEARCH
        self.failure: str | None = None
        self.valid: Point | None = None  # the latest point at which the solver has given a finite density
        self._economy, self._draws, self._solves = economy, 0, 0
        self.is_sound, self._due = bool(self.emulators), _ARRIVAL * bool(self.emulators)
        self._path, self._since = deque[Point]([], _MOST_POINTS), 0  # the second counts draws since a round
        self.peak_inputs = self.stand_in = np.zeros(0)  # as a `CorrectedScan` has them
        self._peaks = np.ones(1, np.intp)  # their number, by subject
        self._calls: list[tuple[np.ndarray, np.ndarray]] = []  # inputs and outputs
        self._anchor: tuple[np.ndarray, np.ndarray]  # those at the valid point
        self._best = np.array(-np.inf)  # by subject: the highest true log density at any such point
        self._errors = deque[np.ndarray]([], _JUDGED)  # by subject, at draws of the emulated posterior

    def note_draw(self, point: Point, solves: int) -> None:
        self._draws, self._since, self._solves = self._draws + 1, self._since + 1, self._solves + solves
        self._path.append(point)

    def can_search(self, oracle: ScanOracle) -> bool:
        return self._economy.calls / oracle.calls_each - self._solves > _FOR_A_SEARCH * oracle.features

    def peaks_have_moved(self, counts: np.ndarray, peak_inputs: np.ndarray) -> None:
        """The emulators must cover them all, however seldom the chain has been there."""
        if (counts > self._peaks).any():
            self.is_sound, self._due, self.validation = False, self._draws, validation.NONE
        self._peaks, self.peak_inputs = counts, peak_inputs

    def advance(self, oracle: ScanOracle, point: Point) -> Point:
        """Before a draw. Return the point from which the scan is to go on."""
        features, budget = min(oracle.features, MOST_FEATURES), self._economy.calls / oracle.calls_each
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
        """If it `is_judged`, its calls are to vouch for approximate draws."""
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
        further = self._call(oracle, wanted[: count - len(fair)])
        if self.emulators:
            true, errors = np.r_[true, further[0]], np.r_[errors, further[1]]
            self.is_sound = _error(true, errors, len(fair)) < _SOUND * (2 if self.is_sound else 1)
        if self.emulators and is_judged:
            outputs = [y for _, y in self._calls[-count:][: len(fair)]]
            both = np.array([outputs, [oracle.predicted(self.emulators, each) for each in fair]])
            effects, rest = map(np.array, zip(*map(oracle.coordinates, fair), strict=True))
            with algebra(), np.errstate(invalid="ignore"):
                self.validation = validation.of_subjects(effects, rest, true, errors, both)
        if self.validation.doubt and not (self.is_sound and self.emulators is self._earlier):
            region = np.array(list(map(oracle.inputs_at, wanted)))
            with algebra():
                calls = map(np.array, zip(self._anchor, *self._calls, strict=True))
                self.emulators = oracle.fit(region, *calls)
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
        """As in a trust-region method, a subject goes back if its emulator has lured it to a far worse place.

        Otherwise the next calls would be made around that place, and the next fit could lead further still.
        The point's own call is so many `back`.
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
        """By subject: its log density shows a place to which only a poor emulator would have led."""
        return ~((true > self._best - 2 * _WORSE) & (true < np.inf))

    def give_up(self, reason: SurrogateFailure, may_train: bool = True) -> None:
        """If the emulators were an earlier run's, it begins afresh."""
        if not (may_train and self.emulators and self.emulators is self._earlier):
            self.is_emulating, self.failure = False, str(reason)
        self.emulators, self.is_sound, self.phase = None, False, Phase.TUNING
        self._errors.clear()

    def _acceptance(self) -> tuple[float, np.ndarray]:
        """Of a move of all subjects together, and of each one's own."""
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
    """Of the sum over the subjects. The first calls are at draws. The others count by the mass near them."""
    with np.errstate(invalid="ignore"):
        depths = np.nan_to_num(np.median(true[:draws], axis=0) - np.maximum(true, true - errors)).clip(0)
    sizes = np.where(np.isfinite(true), errors, 0.0).clip(-accuracy.LOST, accuracy.LOST)
    further = np.sum((sizes**2 * np.exp(-depths))[draws:]) / (len(true) - draws)
    return float(np.sqrt(np.sum(sizes[:draws] ** 2) / draws + _WIDE_MASS * further))
