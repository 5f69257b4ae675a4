"""Training an emulator: call where it is least sure, until more calls would cost more than they save."""

import math
from collections import deque

import numpy as np
from scipy.spatial.distance import cdist

from .._algebra import algebra
from .._kernels.target import UNDERVALUED, SurrogateFailure
from .._kernels.transport import TransportMap
from . import accuracy
from .accuracy import Exploration
from .design import MOST_NODES, crowding, quadratic_terms, spaced
from .emulator import Surrogate
from .frontier import Frontier
from .nodes import Nodes
from .oracle import Call, Oracle

TOO_SHORT = "tuning ended before it was ready"

_PROBES = 3  # calls in every round, at the edge of what was seen
_ROUND, _SMALLEST_ROUND = 0.15, 8  # its calls, as a share of all
_GIVEN = (
    0.8  # the share of its first calls that do not count in that, since an earlier run may have made many
)
_BUDGET = 300  # calls for each feature
_SAVING = 2000.0  # calls that the kept draws of a usual run would save, if the error were less by one nat
_SLOWEST = 0.2  # the least power of the calls at which the error is expected to fall
_AS_BEFORE = 1.3  # times the error at which an earlier training ended
_NEIGHBOURS = 3  # nodes whose errors stand for that at a point
_RECENT = 40  # moves
_LEAST_ACCEPTANCE = 0.25  # with less, the errors are so large that some would make the chain stick
_FEWEST_MOVES = 10  # that can show it
_TRIED = 20  # calls for each term of a quadratic, before which nothing is hopeless
_SCATTER = 2.5  # times the median error: a place that is undervalued by less may be so by chance
_DOUBT = 0.6  # the error from which the acceptance rate is measured, and not only inferred
_OUT_OF_REACH = 0.02  # the share of explored points that may lie beyond the emulator's reach
_MISSED, _ROUNDS = 0.003, 5  # the share of the posterior that may be undervalued, in most of these rounds


class Training:
    def __init__(
        self, oracle: Oracle, nodes: Nodes, budget: float, enough: float = 0.0, only: float | None = None
    ) -> None:
        """An error that is `enough` always will do. Or it aims `only` at one, whatever the calls cost."""
        self._oracle, self.nodes, self._enough, self._only = oracle, nodes, _AS_BEFORE * enough, only
        self.left = min(budget, 2 * MOST_NODES, _BUDGET * nodes.features if only is None else budget)
        self._frontier = Frontier(nodes.inputs)
        self._alphas = deque[float]([], _RECENT)
        self._missed, self._probed = deque[float]([], _ROUNDS), deque[float]([], _ROUNDS * _PROBES)
        self._errors: list[tuple[int, float]] = []  # by round, after the number of calls
        self._calls = self._given = len(nodes.calls)
        self._inferred, self.is_sound = 0.0, False
        self._is_calm = False  # the last round brought no great surprise

    @property
    def error(self) -> float:
        return self._errors[-1][1]

    @property
    def is_hopeless(self) -> bool:
        """Whether it does not pay, and has stopped getting better."""
        is_tried = self._calls > _TRIED * quadratic_terms(self.nodes.features)
        return is_tried and self.acceptance < _LEAST_ACCEPTANCE and self._power() < _SLOWEST / 2

    @property
    def acceptance(self) -> float:
        return float(np.mean(self._alphas)) if len(self._alphas) >= _FEWEST_MOVES else self._inferred

    @property
    def surrogate(self) -> Surrogate:
        return Surrogate(self.nodes.fit.emulator, self.nodes.fit.anchors, self._oracle.script)

    def add_move(self, call: Call, alpha: float, level: float) -> None:
        """Of delayed acceptance. `level` is the chain's true log density."""
        self._alphas.append(alpha)
        self.nodes.levels.append(level)
        self.nodes.add(call)

    def review(self, explored: Exploration, transport: TransportMap | None, is_last: bool) -> None:
        """Make one round of calls, and fit again. If it is still sound after the last, that fit stays."""
        with algebra():
            picks = self._assess(explored)
        count = _PROBES if self.is_sound else len(picks)
        picks = picks[
            : int(min(max(count, self._oracle.batch), max(self.left, _PROBES * (not self.nodes.is_alone))))
        ]
        found = self._call(explored, picks)
        self._probed += np.abs(found[:_PROBES]).tolist()
        self._is_calm = self._missed[-1] <= _MISSED and np.median(np.r_[0.0, found[_PROBES:]]) > -UNDERVALUED
        self.is_sound &= self._is_calm
        if not self.is_sound or (self.nodes.fresh > 2 * self._round and not is_last):
            self.nodes.refit(transport)

    def aim_higher(self, transport: TransportMap | None) -> None:
        assert self._only
        self._only, self.is_sound = min(self._only, self.error) / 2, False
        self.nodes.refit(transport)

    def measure(self, explored: Exploration) -> None:
        """Find the acceptance rate from calls at draws of the emulated posterior, if it is in doubt."""
        if self.error > _DOUBT:
            picks = accuracy.systematic(explored.masses, _RECENT, self._oracle.rng)
            errors = np.array([call.lp for call in self._oracle.evaluate(explored.points[picks])])
            self._inferred = accuracy.acceptance(
                errors - explored.lp[picks], np.full(len(picks), 1 / len(picks))
            )

    @property
    def _round(self) -> int:
        calls, batch = (
            max(_SMALLEST_ROUND, int(_ROUND * (self._calls - _GIVEN * self._given))),
            self._oracle.batch,
        )
        return batch * max(calls // batch, 1)

    def _assess(self, explored: Exploration) -> list[int]:
        """Judge the fit by the errors of its nodes, each left out in turn, and pick a round's calls.

        The probes come first: they are the farthest from all calls so far, however improbable.
        """
        nodes, fit, points, masses = self.nodes, self.nodes.fit, explored.points, explored.masses
        if nodes.is_alone:
            usual = np.quantile(explored.lp, 0.5, weights=masses, method="inverted_cdf")
            nodes.levels.append(float(min(usual, max(call.lp for call in nodes.calls))))
        places = fit.features.places(points, np.tile(self._oracle.others(), (len(points), 1)))
        gaps, count = cdist(places, fit.emulator.nodes.T), len(fit.errors)
        near = fit.errors[np.argsort(gaps[:, :count], axis=1)[:, :_NEIGHBOURS]]
        errors = np.clip(near[:, 0], -accuracy.LOST, accuracy.LOST)
        has_failed = gaps.argmin(axis=1) >= len(fit.nodes)
        self._errors.append((self._calls, error := accuracy.spread(errors, masses) + masses @ has_failed))
        self._inferred = accuracy.acceptance(np.where(has_failed, -np.inf, errors), masses)
        self._noise = float(np.quantile(np.abs(errors), 0.5, weights=masses, method="inverted_cdf"))
        plausible = fit.nodes[:count]
        self._frontier.update(
            np.array([c.x for c in plausible]), nodes.level - np.array([c.lp for c in plausible])
        )
        is_covered = (
            np.mean(gaps.min(axis=1) > fit.emulator.reach) <= _OUT_OF_REACH and self._frontier.is_closed
        )
        self.is_sound = bool(is_covered and self._is_calm and error < self._wanted_error())

        sizes = np.fmin(np.abs(near), accuracy.LOST).mean(axis=1)
        doubts = np.maximum(sizes, masses @ sizes + 1e-12) ** (2 / places.shape[1])
        taken, worth = (
            nodes.places(nodes.calls),
            doubts * crowding(nodes.level - explored.lp, places.shape[1]),
        )
        picks = spaced(places, np.ones(len(places)), taken, _PROBES)
        picks += [i for i in self._frontier.probes(points) if i not in picks]
        return picks + spaced(places, worth, np.vstack([taken, places[picks]]), self._round - len(picks))

    def _wanted_error(self) -> float:
        """Where a further call saves as much as it costs, if the error goes on falling as it has."""
        economical = self._calls / _SAVING / min(max(self._power(), _SLOWEST), 1.0)
        return self._only or max(self._enough, economical)

    def _power(self) -> float:
        """Of the calls, at which the error has fallen since there were half as many."""
        calls, error = self._errors[-1]
        earlier = [each for each in self._errors if each[0] <= calls / 2]
        if not earlier or not error > 0:
            return 1.0
        return math.log(max(earlier[-1][1], error) / error) / math.log(calls / earlier[-1][0])

    def _call(self, explored: Exploration, picks: list[int]) -> np.ndarray:
        """Return the emulator's errors. A failure of the box is none: it teaches nothing."""
        errors, missed = [], 0.0
        for i, call in zip(picks, self._oracle.evaluate(explored.points[picks]), strict=True):
            self.nodes.add(call)
            if call.lp > explored.lp[i] + UNDERVALUED + _SCATTER * self._noise:
                missed += explored.true_mass(i, call.lp)
            errors.append(0.0 if call.outputs is None else call.lp - float(explored.lp[i]))
        self._missed.append(missed)
        self._calls, self.left = self._calls + len(picks), self.left - max(len(picks), _PROBES)
        return np.array(errors)

    def check_worth(self, is_final: bool) -> None:
        if self.acceptance < _LEAST_ACCEPTANCE:
            raise SurrogateFailure(f"only {self.acceptance:.0%} of its proposals were accepted")
        if np.median(self._missed) > _MISSED:
            raise SurrogateFailure("it kept giving far too little mass to parts of the posterior")
        if is_final and np.median(self._probed) > self.nodes.depth:  # so the posterior's edge is unknown
            raise SurrogateFailure("it stayed far off in the posterior's tails")
