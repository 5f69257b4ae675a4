"""Which calls the radial basis functions are fitted to, with which settings, and where they need more."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from ..._kernels.target import SurrogateFailure
from .. import accuracy
from ..accuracy import Exploration, HeldOut
from ..design import PROBES, crowding, quadratic_terms, spaced
from ..oracle import Call, Oracle, arguments_of
from ..probe import Dependencies
from ..protocol import Assessment, Design, Focus
from .fit import Fit, Fitter
from .frontier import Frontier
from .settings import first_settings
from .settings_search import SettingsSearch
from .surrogate import RadialSurrogate

MOST_NODES = 1200
"""The most calls that a fit keeps. Its time grows as the cube of their number."""

MOST_FEATURES = 32
"""The most features of a radial fit. With more, the quadratic part alone would take most of the nodes."""

_MOST_FAILURES = 300  # the most failed or implausible calls that a fit keeps
_MOST_NUMBERS = 15_000_000  # the most numbers in the outputs of all nodes, which bounds the memory
_CALLS_PER_FEATURE = 300  # beyond this many calls for each feature, more improve the fit little
_EFFORT = 3e8  # divided by the cube of a fit's size, this is the number of other settings that are tried
_HOT_EFFORT = 3e7  # replaces `_EFFORT` while the likelihood is tempered, when each fit serves one round only
_MOST_TRIALS = 24  # the most other settings that one fit tries
_NEIGHBOURS = 3  # the number of nearest nodes whose errors estimate the error at a point
_OUT_OF_REACH = 0.02  # the share of explored points that may lie beyond the reach of the nodes


class RadialRegressor:
    """The `Regressor` that fits radial basis functions. It suits few inputs, and needs few calls."""

    latest: Fit
    least_round = 8

    def __init__(self, oracle: Oracle, dependencies: Dependencies) -> None:
        self._oracle, self._dependencies, self._inputs = oracle, dependencies, dependencies.inputs
        self._frontier, self._doubts = Frontier(self._inputs), np.zeros(0)
        self._calls: Sequence[Call] = ()
        self._promising: set[bytes] = set()  # the points of the last round that were emulated as high
        # Points that were called beyond the frontier. They are not fitted if they prove implausible, since
        # they may only have missed a curved ridge.
        self._guesses: set[bytes] = set()
        self._search = SettingsSearch(dependencies, oracle.is_log[self._inputs])

    @staticmethod
    def can_fit(dependencies: Dependencies, call: Call) -> bool:
        features = len(dependencies.inputs) + len(call.others)
        return features <= MOST_FEATURES and 2 * quadratic_terms(features) * call.size <= _MOST_NUMBERS

    @property
    def surrogate(self) -> RadialSurrogate:
        return self.latest.surrogate

    @property
    def most_calls(self) -> int:
        return min(2 * MOST_NODES, _CALLS_PER_FEATURE * (len(self._inputs) + len(self._oracle.others())))

    def _places(self, calls: Sequence[Call]) -> np.ndarray:
        x, others = arguments_of(calls)
        return self.surrogate.features.places(x, others)

    def _places_of(self, points: np.ndarray) -> np.ndarray:
        """The places of these points in the fit's features, under the other blocks' present values."""
        return self.surrogate.features.places(points, np.tile(self._oracle.others(), (len(points), 1)))

    # Fitting

    def fit(self, calls: Sequence[Call], focus: Focus) -> None:
        is_first, transport = not self._calls, focus.transport
        kept = self._trimmed(calls, focus)
        fitter = Fitter(self._oracle, self._dependencies, kept, focus)
        settings = (
            first_settings(self._dependencies, bool(self._oracle.noise)) if is_first else self.latest.settings
        )
        best = fitter.fit(settings, transport)
        if settings.power is None and (last := self.surrogate.expansion.transport_map) is not transport:
            other = fitter.fit(settings, last)  # a new map need not be better
            best, transport = (other, last) if other.error < best.error else (best, transport)
        effort = _HOT_EFFORT if focus.power < 1 else _EFFORT * (10 if is_first else 1)
        trials = min(effort / best.surrogate.expansion.weights.shape[1] ** 3 + 1, _MOST_TRIALS)
        best = fitter.fit(self._search.improved(fitter, best, trials, transport).settings, transport, True)
        if not np.isfinite(best.error):
            raise SurrogateFailure("its fit was singular")
        self.latest, self._calls, self._reach = best, kept, best.surrogate.expansion.reach
        if focus.power == 1 and not (self._frontier.is_closed or self._dependencies.is_likelihood):
            self.latest = best.reaching_further()

    def _trimmed(self, calls: Sequence[Call], focus: Focus) -> list[Call]:
        """Keep the latest implausible calls, and an even spread of as many others as there is room for."""
        most = min(MOST_NODES, _MOST_NUMBERS // max(call.size for call in calls))
        usual = [call for call in calls if call.outputs is not None and call.lp > focus.floor][-3 * most :]
        rest = [call for call in calls if call.outputs is None or not call.lp > focus.floor]
        rest = [call for call in rest if call.x.tobytes() not in self._guesses]
        rest = rest[-min(_MOST_FAILURES, most // 4) :]
        if len(usual) + len(rest) <= most or not self._calls:
            return usual[len(rest) - most :] + rest
        places, drops = self._places(usual), focus.level - np.array([call.lp for call in usual])
        chosen = spaced(places, crowding(drops, places.shape[1]), places[-1:], most - len(rest))
        return [usual[i] for i in sorted(chosen)] + rest

    # Judging, and choosing calls

    def assess(self, explored: Exploration, focus: Focus, latest: HeldOut) -> Assessment:
        """Judge by the leave-one-out errors of the nodes nearest the explored points, with no new call."""
        fit, masses, expansion = self.latest, explored.masses, self.surrogate.expansion
        gaps, count = cdist(self._places_of(explored.points), expansion.nodes.T), len(fit.errors)
        near = fit.errors[np.argsort(gaps[:, :count])[:, :_NEIGHBOURS]]
        errors, has_failed = near[:, 0], gaps.argmin(axis=1) >= len(fit.surrogate.nodes)
        self._doubts = np.fmin(np.abs(near), accuracy.LOST).mean(axis=1)
        x, lp = (
            np.array([c.x for c in fit.surrogate.nodes[:count]]),
            np.array([c.lp for c in fit.surrogate.nodes[:count]]),
        )
        self._frontier.update(x, focus.level - lp)
        clipped = np.clip(errors, -accuracy.LOST, accuracy.LOST)
        return Assessment(
            accuracy.spread(errors, masses) + float(masses @ has_failed),
            accuracy.median(np.abs(errors), masses),
            accuracy.acceptance(np.where(has_failed, -np.inf, clipped), masses),
            self._frontier.is_closed and np.mean(gaps.min(axis=1) > self._reach) <= _OUT_OF_REACH,
        )

    def design(self, explored: Exploration, focus: Focus, count: int, is_last: bool) -> Design:
        """Pick the probes first, however improbable they are, and then fill the gaps that matter most."""
        points, places, known = explored.points, self._places_of(explored.points), self._places(self._calls)
        picks = self._least_known(points, places, known)
        beyond = self._toward_plausible(focus)
        if focus.power == 1:
            picks += [i for i in self._frontier.probes(points, every_side=is_last) if i not in picks]
            beyond = np.vstack([self._frontier.beyond, beyond])
            self._guesses |= {x.tobytes() for x in self._frontier.beyond}
        worth = np.maximum(self._doubts, explored.masses @ self._doubts + 1e-12) ** (2 / places.shape[1])
        worth *= crowding(focus.level - explored.lp, places.shape[1])
        picks += spaced(
            places, worth, np.vstack([known, places[picks]]), count - len(picks) - len(beyond) // 2
        )
        self._promising = {
            points[i].tobytes() for i in picks if explored.lp[i] > focus.level - focus.depth / 2
        }
        return Design(picks, beyond, is_fair=False)

    def _least_known(self, points: np.ndarray, places: np.ndarray, known: np.ndarray) -> list[int]:
        """The points that are farthest from all calls: in the inputs, and in the fit's features.

        The features may have been warped until they hide a whole tail.
        """
        x = np.array([call.x for call in self._calls])[:, self._inputs]
        width, equal = points[:, self._inputs].std(axis=0) + 1e-300, np.ones(len(points))
        picks = spaced(points[:, self._inputs] / width, equal, x / width, PROBES // 2)
        return picks + spaced(places, equal, np.vstack([known, places[picks]]), PROBES - len(picks))

    def _toward_plausible(self, focus: Focus) -> np.ndarray:
        """Return points between calls that proved far lower than emulated and the nearest high calls.

        A log likelihood that is far too low teaches the fit little, so the fit would go on sending calls
        there. Each new point lies where a parabola between the two calls is halfway down to the floor.
        Outputs that are not a log likelihood need none, since they teach the fit even from afar.
        """
        usable, halfway = [c for c in self._calls if c.outputs is not None], focus.level - focus.depth / 2
        low = [c for c in usable if -np.inf < c.lp < focus.floor and c.x.tobytes() in self._promising]
        high = [c for c in usable if c.lp > (focus.level + halfway) / 2]
        if not (low and high and self._dependencies.is_likelihood):
            return np.zeros((0, len(self._calls[0].x)))
        nearest = (high[i] for i in cdist(self._places(low), self._places(high)).argmin(axis=1))
        pairs = zip(nearest, low, strict=True)
        return np.array([a.x + math.sqrt((a.lp - halfway) / (a.lp - b.lp)) * (b.x - a.x) for a, b in pairs])
