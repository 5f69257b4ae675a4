"""Training an emulator: check it with true calls, and call where it has seen least."""

import math
import sys
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._algebra import algebra
from .._kernels.target import SurrogateFailure
from .._kernels.transport import TransportMap
from .design import MOST_NODES, quadratic_terms, spaced
from .emulator import Surrogate
from .fit import EmulatorFit, Fitter, Settings
from .oracle import Call, Oracle
from .probe import Dependencies

TOO_SHORT = "tuning ended before it was ready"

UNDERVALUED = 2.5
"""Where the emulated log density is lower by these nats, a chain seldom arrives, and then stays long."""

# Calls in every review: at the surrogate chain's draws, and at the edge of what was seen:
_CHECKS, _PROBES = 2, 3
_SOUND, _SOUND_EDGE = 0.15, 0.7  # nats of error at each
_BATCH, _SMALLEST_BATCH = 0.1, 8  # more calls at the edge after a failed review, as a share of all
_BUDGET = 300  # calls for each feature, after which the emulator must pay
_LATER = 0.3  # of the draws so far: the longest wait for a review
_MOST_FAILURES, _MOST_NUMBERS = 300, 15_000_000  # the last counts the outputs of all nodes
_EFFORT = 3e8  # over the cube of the size of a fit: how many other settings it is compared with
_RECENT = 40  # moves
_LEAST_ACCEPTANCE = 0.25  # with less, the errors are so large that some would make the chain stick
_FEWEST_MOVES = 10  # that can show it
_PATIENCE = 300  # draws, after which the emulator must pay too, so that most of the usual tuning is left
_OUT_OF_REACH = 0.02  # the share of explored points that may lie beyond the emulator's reach
_MISSED, _REVIEWS = 0.003, 5  # the share of the posterior that may be undervalued, in most of these reviews
_DEPTH, _DEPTH_PER_ROOT = 12.0, 4.0  # nats by which a plausible point may be low; and for each root of d
_REMEMBERED = 0.25  # of the draws so far: from then on, other blocks are taken to have settled
_STAY = 0.1  # the chance that a kept draw has no accepted move


class Exploration(NamedTuple):
    """Draws of a flattened emulated posterior."""

    points: np.ndarray
    lp: np.ndarray  # as emulated
    flat_lp: np.ndarray  # which they were drawn from

    def mass(self, i: int, lp: float) -> float:
        """The share of the posterior that a point stands for, if this is its true log density."""
        with np.errstate(all="ignore"):
            share = np.exp(lp - self.flat_lp[i]) / np.nansum(np.exp(self.lp - self.flat_lp))
        return float(np.fmin(share, 1.0))


class Training:
    fit: EmulatorFit

    def __init__(self, oracle: Oracle, dependencies: Dependencies, calls: list[Call], is_alone: bool) -> None:
        """The first call is at a mode."""
        self._oracle, self._dependencies, self._calls, self.is_alone = oracle, dependencies, calls, is_alone
        features, outputs = len(dependencies.inputs) + len(calls[0].others), calls[0].size
        self._most = min(MOST_NODES, _MOST_NUMBERS // outputs)
        if self._most < 2 * quadratic_terms(features):
            raise SurrogateFailure(f"{outputs:,} outputs of {features} parameters would take too much memory")
        self._budget, self._spent = min(_BUDGET * features, 2 * MOST_NODES), 0
        self._levels, self._alphas = deque([calls[0].lp], _RECENT // 4), deque[float]([], _RECENT)
        self._depth = _DEPTH + _DEPTH_PER_ROOT * math.sqrt(len(calls[0].x))
        self._errors: list[float] = []
        self._missed, self._probed = deque[float]([], _REVIEWS), deque[float]([], _REVIEWS * _PROBES)
        self._out_of_reach, self._fresh = 1.0, 0
        self._draws = self._due = self._wait = self._turn = self._reviews_spent = 0
        self._refit(Settings(0.0 if dependencies.is_likelihood else 0.5), None)

    @property
    def acceptance(self) -> float:
        return float(np.mean(self._alphas)) if self._alphas else 0.0

    @property
    def _level(self) -> float:
        return float(np.median(self._levels))

    @property
    def moves(self) -> int:
        """How many make a kept draw."""
        return math.ceil(math.log(_STAY) / math.log(1 - min(max(self.acceptance, _LEAST_ACCEPTANCE), 0.99)))

    @property
    def surrogate(self) -> Surrogate:
        return Surrogate(self.fit.emulator, self.fit.anchors, self._oracle.script)

    @property
    def is_review_due(self) -> bool:
        return self._draws >= self._due

    def begin_draw(self) -> int:
        """Return how many moves of delayed acceptance it wants to hear of."""
        self._draws += 1
        return _CHECKS if self.is_review_due else int(not self.is_alone)

    def add_check(self, call: Call, alpha: float, error: float, level: float) -> None:
        """`error` is of the emulated change in the log density, and `level` the chain's true one."""
        self._alphas.append(alpha)
        self._levels.append(level)
        self._errors.append(error if call.outputs is not None else 0.0)
        self._add(call)

    def _add(self, call: Call) -> None:
        """A model may do without a box's outputs in places. Those must not count as failures."""
        if call.outputs is not None or not call.lp > self._level - self._depth:
            is_plausible = call.lp > self._level - self._depth
            self._calls.append(call._replace(plausible_at=self._draws) if is_plausible else call)
            self._fresh += 1

    def review(self, explored: Exploration, transport: TransportMap | None) -> bool:
        """Probe the edge of what was seen. If that or the checks show errors, call more, and fit again.

        Return whether there is a new fit.
        """
        before = self.fit
        batch = max(_SMALLEST_BATCH, int(_BATCH * min(len(self._calls), self._most)))
        picks = self._edge(explored, batch)
        self._missed.append(0.0)
        errors = self._call(explored, picks[:_PROBES])
        self._probed += errors
        is_sound = np.mean(np.abs(self._errors)) < _SOUND and max(errors, default=0.0) < _SOUND_EDGE
        is_spent, self._errors = self._spent > self._budget, []
        self._reviews_spent += is_spent
        if not (is_spent and self.is_alone and max(errors, default=0.0) < self._depth):  # it may get worse
            self._call(explored, [] if is_sound else picks[_PROBES:])
            if not is_sound or self._out_of_reach > _OUT_OF_REACH or self._fresh > 2 * batch:
                self._refit(self.fit.settings, transport)
        longest = max(1, int(_LATER * self._draws))
        self._wait = longest if is_spent else min(max(2 * self._wait, 1), longest) if is_sound else 1
        self._due = self._draws + self._wait
        if is_spent or self._draws > _PATIENCE:
            self.check_worth(is_final=self._reviews_spent > _REVIEWS or self._draws > _PATIENCE)
        if is_spent and self.is_alone and self._due > _PATIENCE:  # later, too little tuning would be left
            self.check_worth(is_final=True)
            self._due = sys.maxsize
        return self.fit is not before

    def _edge(self, explored: Exploration, count: int) -> list[int]:
        """The points that are farthest from all calls so far. The probes come first, however improbable."""
        features, others, points = self.fit.features, self._oracle.others(), explored.points
        with algebra():
            places = features.places(points, np.tile(others, (len(points), 1)))
            gaps = cdist(places, self.fit.emulator.nodes.T).min(axis=1)
            self._out_of_reach = float(np.mean(gaps > self.fit.emulator.reach))
            taken, drops = self._places(self._calls), self._level - explored.lp
            probes = spaced(places, np.zeros(len(places)), taken, _PROBES)
            return probes + spaced(places, drops, np.vstack([taken, places[probes]]), count - _PROBES)

    def _places(self, calls: list[Call]) -> np.ndarray:
        return self.fit.features.places(np.array([c.x for c in calls]), np.array([c.others for c in calls]))

    def _call(self, explored: Exploration, picks: list[int]) -> list[float]:
        """Return the sizes of the emulator's errors. A failure of the box is none: it teaches nothing."""
        errors = []
        for i, call in zip(picks, self._oracle.evaluate(explored.points[picks]), strict=True):
            self._add(call)
            if call.lp > explored.lp[i] + UNDERVALUED:
                self._missed[-1] += explored.mass(i, call.lp)
            errors.append(0.0 if call.outputs is None else abs(call.lp - float(explored.lp[i])))
        self._spent += len(picks)
        return errors

    def check_worth(self, is_final: bool) -> None:
        if len(self._alphas) < _FEWEST_MOVES:
            raise SurrogateFailure(TOO_SHORT)
        if self.acceptance < _LEAST_ACCEPTANCE:
            raise SurrogateFailure(f"only {self.acceptance:.0%} of its proposals were accepted")
        if np.median(self._missed) > _MISSED:
            raise SurrogateFailure("it kept giving far too little mass to parts of the posterior")
        if is_final and np.median(self._probed) > self._depth:  # so the posterior's edge is unknown
            raise SurrogateFailure("it stayed far off in the posterior's tails")

    def _refit(self, settings: Settings, transport: TransportMap | None) -> None:
        """Compare the last settings with some of their neighbours, which take turns."""
        d, floor = len(self._calls[0].x), self._level - self._depth
        if not self._dependencies.is_likelihood and len(self._dependencies.inputs) < d:
            transport = None
        with algebra():
            if not self.is_alone:
                self._bring_up_to_date(floor)
            self._trim(floor)
            # Another block's wall moves. The emulated density has it exactly, and needs no call to mark it.
            calls = [c for c in self._calls if self.is_alone or c.outputs is None or c.lp > -np.inf]
            fitter = Fitter(self._oracle, self._dependencies, calls, floor)
            best: EmulatorFit = fitter.fit(settings, transport)
            if settings.power is None and (last := self.fit.emulator.transport_map) is not transport:
                kept = fitter.fit(settings, last)  # a new map is learned from the emulator, errors and all
                best, transport = (kept, last) if kept.error < best.error else (best, transport)
            others = list(settings.neighbours(transport is not None, fitter.may_log))
            first = [others.pop(0)] if transport and settings.power is not None else []
            for _ in range(min(int(_EFFORT / best.emulator.weights.shape[1] ** 3 + 1), len(others))):
                self._turn += 1
                first.append(others[self._turn % len(others)])
            best = min([best, *(fitter.fit(each, transport) for each in first)], key=lambda fit: fit.error)
        if not np.isfinite(best.error):
            raise SurrogateFailure("its fit was singular")
        self.fit, self._fresh = best, 0

    def _bring_up_to_date(self, floor: float) -> None:
        """Other blocks have moved since the calls, and with them what the outputs imply.

        They will move on, so a call that was plausible under their recent values stays so.
        """
        calls = self._calls
        for i, (x, _, outputs, _, plausible_at) in enumerate(calls):
            if outputs is None:
                continue
            if (lp := self._oracle.replay(x[None], [outputs]).item()) > floor:
                plausible_at = self._draws
            elif plausible_at >= _REMEMBERED * self._draws:
                lp = math.nextafter(floor, math.inf)
            calls[i] = calls[i]._replace(lp=lp, plausible_at=plausible_at)

    def _trim(self, floor: float) -> None:
        """Keep the latest of the implausible calls, and as many of the others as fit, evenly spread."""
        usual = [call for call in self._calls if call.outputs is not None and call.lp > floor]
        rest = [call for call in self._calls if call.outputs is None or not call.lp > floor]
        rest = rest[-min(_MOST_FAILURES, self._most // 4) :]
        if len(usual) + len(rest) > self._most:
            places, drops = self._places(usual), self._level - np.array([call.lp for call in usual])
            usual = [usual[i] for i in sorted(spaced(places, drops, places[-1:], self._most - len(rest)))]
        self._calls = usual + rest
