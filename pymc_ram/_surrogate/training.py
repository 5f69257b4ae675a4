"""Training an emulator: call where it is least sure, until more calls would cost more than they save."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._algebra import algebra
from .._kernels.target import UNDERVALUED, SurrogateFailure
from .._kernels.transport import TransportMap
from . import accuracy
from .accuracy import Exploration
from .design import MOST_NODES, crowding, quadratic_terms, spaced
from .emulator import Surrogate
from .fit import EmulatorFit
from .frontier import Frontier
from .nodes import Nodes
from .oracle import Call, Oracle

TOO_SHORT = "tuning ended before it was ready"

_PROBES = 3  # calls in every round, at the edge of what was seen
_ROUND, _SMALLEST_ROUND = 0.15, 8  # its calls, as a share of all
_GIVEN = 0.8  # the share of its first calls that do not count in that: an earlier run may have made many
_BUDGET = 300  # calls for each feature
_SAVING = 2000.0  # calls that the kept draws of a usual run would save, if the error were less by one nat
_SLOWEST = 0.2  # the least power of the calls at which the error is expected to fall
_TRIED = 20  # calls for each term of a quadratic, before which the error says nothing of its trend
_AS_BEFORE = 1.3  # times the error at which an earlier training ended
_NEIGHBOURS = 3  # nodes whose errors stand for that at a point
_RECENT = 40  # moves
_LEAST_ACCEPTANCE = 0.25  # with less, the errors are so large that some would make the chain stick
_FEWEST_MOVES = 10  # that can show it
_SCATTER = 2.5  # times the median error: a place that is undervalued by less may be so by chance
_DOUBT = 0.6  # the error from which the acceptance rate is measured, and not only inferred
_OUT_OF_REACH = 0.02  # the share of explored points that may lie beyond the emulator's reach
_MISSED, _ROUNDS = 0.003, 5  # the share of the posterior that may be undervalued, in most of these rounds
# A last round that finds this share undervalued is followed by more. The chain would stick in that tail:
_STICKY, _MOST_EXTENSIONS = 1e-4, 2


class _Assessment(NamedTuple):
    """Of one fit, by the errors of its nodes when each is left out in turn."""

    fit: EmulatorFit
    calls: int
    error: float
    usual_error: float
    acceptance: float
    is_covered: bool  # its calls reach as far as its posterior does


class Training:
    def __init__(
        self, oracle: Oracle, nodes: Nodes, budget: float, enough: float = 0.0, only: float | None = None
    ) -> None:
        """An error that is `enough` always will do. Or it aims `only` at one, whatever the calls cost."""
        self._oracle, self.nodes, self._enough, self._only = oracle, nodes, _AS_BEFORE * enough, only
        self.left = min(budget, 2 * MOST_NODES, _BUDGET * nodes.features if only is None else budget)
        self._frontier, self._alphas = Frontier(nodes.inputs), deque[float]([], _RECENT)
        self._missed, self._probed = deque[float]([], _ROUNDS), deque[float]([], _ROUNDS * _PROBES)
        self._errors: list[tuple[int, float]] = []  # by round, after the number of calls
        self._calls = self._given = len(nodes.calls)
        self._latest: _Assessment
        self._proven: _Assessment | None = None  # the latest that has also stood a round of new calls
        self._is_calm = enough > 0  # the last round brought no great surprise
        self.is_sound, self._extensions = False, 0

    @property
    def error(self) -> float:
        return self._latest.error

    @property
    def acceptance(self) -> float:
        return float(np.mean(self._alphas)) if len(self._alphas) >= _FEWEST_MOVES else self._latest.acceptance

    @property
    def surrogate(self) -> Surrogate:
        return Surrogate(self.nodes.fit.emulator, self.nodes.fit.anchors, self._oracle.script)

    @property
    def is_hopeless(self) -> bool:
        """Whether it has never paid, and has stopped getting better."""
        is_poor = self.acceptance < _LEAST_ACCEPTANCE and not self._proven
        return is_poor and self._power() < _SLOWEST / 2

    def add_move(self, call: Call, alpha: float, level: float) -> None:
        """Of delayed acceptance. `level` is the chain's true log density."""
        self._alphas.append(alpha)
        self.nodes.levels.append(level)
        self.nodes.add(call)

    def review(self, explored: Exploration, transport: TransportMap | None, is_last: bool) -> None:
        """Make one round of calls, and fit again. If it is still sound after the last, that fit stays."""
        with algebra():
            doubts = self._assess(explored)
            self.is_sound = self._latest.is_covered and self._is_calm and self.error < self._wanted_error()
            picks = self._picks(explored, doubts, is_last)
        errors = self._call(
            explored, picks[: int(min(max(self.left, _PROBES * (not self.nodes.is_alone)), len(picks)))]
        )
        self._probed += np.abs(errors[:_PROBES]).tolist()
        self._is_calm = self._missed[-1] <= _MISSED and np.median(np.r_[0.0, errors[_PROBES:]]) > -UNDERVALUED
        self.is_sound &= self._is_calm
        if is_last and self.is_sound and self._missed[-1] > _STICKY and self._extensions < _MOST_EXTENSIONS:
            self.is_sound, self._extensions = False, self._extensions + 1
        if self._is_calm and self._latest.is_covered and self._latest.acceptance >= _LEAST_ACCEPTANCE:
            self._proven = self._latest
        if not self.is_sound or (self.nodes.fresh > 2 * self._round and not is_last):
            self.nodes.refit(transport)

    def aim_higher(self, transport: TransportMap | None) -> None:
        assert self._only
        self._only, self.is_sound = min(self._only, self.error) / 2, False
        self.nodes.refit(transport)

    def fall_back(self) -> None:
        """At the end, to a fit that new calls have borne out. A newer one may have invented a mode."""
        if self._proven and self._proven.calls > self._calls / 2:
            self._latest, self.nodes.fit = self._proven, self._proven.fit
            self._missed, self._probed = deque([0.0]), deque([0.0])

    def measure(self, explored: Exploration) -> None:
        """Find the acceptance rate from calls at draws of the emulated posterior, if it is in doubt."""
        if self.error > _DOUBT or not self.is_sound:
            picks = accuracy.systematic(explored.masses, _RECENT, self._oracle.rng)
            true = np.array([call.lp for call in self._oracle.evaluate(explored.points[picks])])
            with algebra():
                rate = accuracy.acceptance(true - explored.lp[picks], np.full(_RECENT, 1 / _RECENT))
            self._latest = self._latest._replace(acceptance=rate)

    def check_worth(self, is_final: bool) -> None:
        if not self.acceptance >= _LEAST_ACCEPTANCE:
            raise SurrogateFailure(f"only {self.acceptance:.0%} of its proposals were accepted")
        if np.median(self._missed) > _MISSED:
            raise SurrogateFailure("it kept giving far too little mass to parts of the posterior")
        if is_final and np.median([*self._probed] or 0) > self.nodes.depth:  # the posterior's edge is unknown
            raise SurrogateFailure("it stayed far off in the posterior's tails")

    def _assess(self, explored: Exploration) -> np.ndarray:
        """Return the size of the errors around each explored point."""
        nodes, fit, masses = self.nodes, self.nodes.fit, explored.masses
        if nodes.is_alone:
            nodes.levels.append(min(_median(explored.lp, masses), max(call.lp for call in nodes.calls)))
        gaps, count = cdist(nodes.places_of(explored.points), fit.emulator.nodes.T), len(fit.errors)
        near = np.clip(
            fit.errors[np.argsort(gaps[:, :count])[:, :_NEIGHBOURS]], -accuracy.LOST, accuracy.LOST
        )
        errors, has_failed = near[:, 0], gaps.argmin(axis=1) >= len(fit.nodes)
        x, lp = np.array([c.x for c in fit.nodes[:count]]), np.array([c.lp for c in fit.nodes[:count]])
        self._frontier.update(x, nodes.level - lp)
        self._latest = _Assessment(
            fit,
            self._calls,
            accuracy.spread(errors, masses) + float(masses @ has_failed),
            _median(np.abs(errors), masses),
            accuracy.acceptance(np.where(has_failed, -np.inf, errors), masses),
            self._frontier.is_closed and np.mean(gaps.min(axis=1) > fit.emulator.reach) <= _OUT_OF_REACH,
        )
        self._errors.append((self._calls, self.error))
        return np.asarray(np.abs(near).mean(axis=1))

    def _picks(self, explored: Exploration, doubts: np.ndarray, is_last: bool) -> list[int]:
        """The probes come first, however improbable they are. The rest fill the gaps that matter most."""
        nodes, points = self.nodes, explored.points
        picks = nodes.least_known(points, _PROBES)
        picks += [i for i in self._frontier.probes(points, every_side=is_last) if i not in picks]
        count = (self._oracle.batch if self.is_sound else self._round) - len(self._frontier.beyond)
        places = nodes.places_of(points)
        worth = np.maximum(doubts, explored.masses @ doubts + 1e-12) ** (2 / places.shape[1])
        worth *= crowding(nodes.level - explored.lp, places.shape[1])
        return picks + spaced(
            places, worth, np.vstack([nodes.places(nodes.calls), places[picks]]), count - len(picks)
        )

    @property
    def _round(self) -> int:
        calls = max(_SMALLEST_ROUND, int(_ROUND * (self._calls - _GIVEN * self._given)))
        return self._oracle.batch * max(calls // self._oracle.batch, 1)

    def _wanted_error(self) -> float:
        """Where a further call saves as much as it costs, if the error goes on falling as it has."""
        economical = self._calls / _SAVING / min(max(self._power(), _SLOWEST), 1.0)
        return self._only or max(self._enough, economical)

    def _power(self) -> float:
        """Of the calls, at which the error has fallen since there were half as many."""
        calls, error = self._errors[-1]
        earlier = [each for each in self._errors if each[0] <= calls / 2]
        if not (earlier and error > 0 and calls > _TRIED * quadratic_terms(self.nodes.features)):
            return 1.0
        return math.log(max(earlier[-1][1], error) / error) / math.log(calls / earlier[-1][0])

    def _call(self, explored: Exploration, picks: list[int]) -> np.ndarray:
        """Return the emulator's errors. A failure of the box is none: it teaches nothing."""
        beyond = self._frontier.beyond[: max(int(self.left) - len(picks), 0)]
        calls = self._oracle.evaluate(
            np.vstack([explored.points[picks], beyond]), is_venture=bool(len(beyond))
        )
        errors, missed = [], 0.0
        for i, call in zip(picks, calls, strict=False):
            self.nodes.add(call)
            if call.lp > explored.lp[i] + UNDERVALUED + _SCATTER * self._latest.usual_error:
                missed += explored.true_mass(i, call.lp)
            errors.append(0.0 if call.outputs is None else call.lp - float(explored.lp[i]))
        for call in calls[len(picks) :]:
            if call.lp > self.nodes.level - self.nodes.depth:  # otherwise it is only off a curved ridge
                self.nodes.add(call)
        promising = [
            call for i, call in zip(picks, calls, strict=False) if explored.lp[i] > self.nodes.halfway
        ]
        calls += self._call_nearer(promising, len(calls))
        self._missed.append(missed)
        self._calls, self.left = self._calls + len(calls), self.left - max(len(calls), _PROBES)
        return np.array(errors)

    def _call_nearer(self, promising: list[Call], made: int) -> list[Call]:
        """Calls that are far too low teach the fit little, so it would go on sending calls there."""
        with algebra():
            points = self.nodes.toward_plausible(promising)[: int(max(self.left - made, 0))]
        calls = self._oracle.evaluate(points, is_venture=True) if len(points) else []
        for call in calls:
            self.nodes.add(call)
        return calls


def _median(values: np.ndarray, masses: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(masses[order])[:-1], 0.5)]])
