"""The calls that an emulator is fitted to, and its fit to them."""

import math
from collections import deque

import numpy as np
from scipy.spatial.distance import cdist

from .._algebra import algebra
from .._kernels.target import SurrogateFailure
from .._kernels.transport import TransportMap
from .design import MOST_NODES, crowding, quadratic_terms, spaced
from .fit import EmulatorFit, Fitter
from .oracle import Call, Oracle
from .probe import Dependencies
from .settings import Settings, first_settings, general_changes, input_changes

_MOST_FAILURES, _MOST_NUMBERS = 300, 15_000_000  # the last counts the outputs of all nodes
_EFFORT, _MOST_TRIALS = 3e8, 24  # the first over the cube of a fit's size is how many other settings it meets
_FOR_ONE_INPUT = 2.5  # calls for each term of a quadratic, before a setting of one input is changed
_LEVELS = 10  # the latest usual log densities that are remembered
_DEPTH, _DEPTH_PER_ROOT = 12.0, 4.0  # nats by which a plausible point may be low; and for each root of d
_REMEMBERED = 0.25  # of the draws so far: from then on, other blocks are taken to have settled


def plausible_depth(d: int) -> float:
    return _DEPTH + _DEPTH_PER_ROOT * math.sqrt(d)


class Nodes:
    fit: EmulatorFit

    def __init__(self, oracle: Oracle, dependencies: Dependencies, calls: list[Call], is_alone: bool) -> None:
        """The first call is at a mode."""
        self._oracle, self._dependencies, self.domain = (
            oracle,
            dependencies,
            oracle.domain.about(calls[0].x[None]),
        )
        self.calls = list(map(self._wrapped, calls))
        self.features, outputs = len(dependencies.inputs) + len(calls[0].others), calls[0].size
        self._most = min(MOST_NODES, _MOST_NUMBERS // outputs)
        if self._most < 2 * quadratic_terms(self.features):
            raise SurrogateFailure(
                f"{outputs:,} outputs of {self.features} parameters would take too much memory"
            )
        d, self.is_alone = len(calls[0].x), is_alone
        self.levels, self.depth = deque([calls[0].lp - d / 2], 1 if is_alone else _LEVELS), plausible_depth(d)
        self.draws = self.fresh = 0  # the second counts the calls since the last fit
        self._turns = [0, 0]  # among the general changes of the settings, and among those of one input
        self.refit(None, first_settings(len(dependencies.inputs), dependencies.is_likelihood))

    @property
    def inputs(self) -> np.ndarray:
        return self._dependencies.inputs

    @property
    def may_use_map(self) -> bool:
        """Its residuals would add the other coordinates to the features, which only a likelihood repays."""
        has_all = self._dependencies.is_likelihood or len(self.inputs) == len(self.calls[0].x)
        return has_all and not len(self.domain.circles)

    @property
    def level(self) -> float:
        return float(np.median(self.levels))

    @property
    def halfway(self) -> float:
        """From the usual log density to the lowest plausible one."""
        return self.level - self.depth / 2

    def _wrapped(self, call: Call) -> Call:
        return call._replace(x=self.domain.wrapped(call.x[None])[0]) if len(self.domain.circles) else call

    def add(self, call: Call) -> None:
        """A model may do without a box's outputs in places. Those must not count as failures."""
        call, is_plausible = self._wrapped(call), call.lp > self.level - self.depth
        if call.outputs is not None or not is_plausible:
            self.calls.append(call._replace(plausible_at=self.draws) if is_plausible else call)
            self.fresh += 1

    def places(self, calls: list[Call]) -> np.ndarray:
        return self.fit.features.places(np.array([c.x for c in calls]), np.array([c.others for c in calls]))

    def places_of(self, points: np.ndarray) -> np.ndarray:
        """Under the other blocks' present values."""
        return self.fit.features.places(points, np.tile(self._oracle.others(), (len(points), 1)))

    def least_known(self, points: np.ndarray, count: int) -> list[int]:
        """The points that are farthest from all calls: by turns in the fit's features, and in the inputs.

        The features may have been warped until they hide a whole tail.
        """
        x = np.array([call.x for call in self.calls])[:, self.inputs]
        width, equal = np.nanstd(x, axis=0) + 1e-300, np.ones(len(points))
        picks = spaced(points[:, self.inputs] / width, equal, x / width, count // 2)
        places = self.places_of(points)
        return picks + spaced(
            places, equal, np.vstack([self.places(self.calls), places[picks]]), count - len(picks)
        )

    def toward_plausible(self, calls: list[Call]) -> np.ndarray:
        """For each that is not, where a parabola from the nearest high call to it would be `halfway`."""
        low = [c for c in calls if c.outputs is not None and -np.inf < c.lp < self.level - self.depth]
        high = [c for c in self.calls if c.outputs is not None and c.lp > (self.level + self.halfway) / 2]
        if not (low and high and self._dependencies.is_likelihood):  # predictions teach even from afar
            return np.zeros((0, len(self.calls[0].x)))
        nearest = (high[i] for i in cdist(self.places(low), self.places(high)).argmin(axis=1))
        pairs = zip(nearest, low, strict=True)
        return np.array(
            [a.x + math.sqrt((a.lp - self.halfway) / (a.lp - b.lp)) * (b.x - a.x) for a, b in pairs]
        )

    def refit(self, transport: TransportMap | None, settings: Settings | None = None) -> None:
        """The first fit, which is given `settings`, searches in full for better ones."""
        is_first = settings is not None
        floor, settings = self.level - self.depth, settings or self.fit.settings
        with algebra():
            if not self.is_alone:
                self._bring_up_to_date(floor)
            self._trim(floor)
            # Another block's wall moves. The emulated density has it exactly, and needs no call to mark it.
            calls = [c for c in self.calls if self.is_alone or c.outputs is None or c.lp > -np.inf]
            fitter = Fitter(self._oracle, self._dependencies, calls, floor)
            best = fitter.fit(settings, transport)
            if settings.power is None and (last := self.fit.emulator.transport_map) is not transport:
                kept = fitter.fit(settings, last)  # a new map need not be better
                best, transport = (kept, last) if kept.error < best.error else (best, transport)
            best = fitter.fit(self._improved(fitter, best, transport, is_first), transport, is_whole=True)
        if not np.isfinite(best.error):
            raise SurrogateFailure("its fit was singular")
        self.fit, self.fresh = best, 0

    def _improved(
        self, fitter: Fitter, best: EmulatorFit, transport: TransportMap | None, is_first: bool
    ) -> Settings:
        """The changes take turns. One that has helped is tried again, and a map always is."""
        inputs = self._dependencies.inputs
        general = general_changes(bool(transport), fitter.may_log, self._oracle.is_log[inputs])
        # With few calls, one of so many changes would help by chance, and hide a better general one.
        is_settled = len(best.errors) >= _FOR_ONE_INPUT * quadratic_terms(len(inputs))
        kinds = [general, input_changes(fitter.widths[inputs])] if is_settled else [general]
        tried, trials = {best.settings}, min(_EFFORT / best.emulator.weights.shape[1] ** 3 + 1, _MOST_TRIALS)
        trials = _MOST_TRIALS if is_first else trials

        def helps(settings: Settings) -> bool:
            nonlocal best
            if settings in tried:
                return False
            tried.add(settings)
            if is_better := (fit := fitter.fit(settings, transport)).error < best.error:
                best = fit
            return is_better

        if transport:
            helps(general[0](best.settings))
            trials += 1
        for kind, ways in enumerate(kinds):
            last, most = self._turns[kind] + len(ways), len(tried) + math.ceil(trials / len(kinds))
            while len(tried) < most and self._turns[kind] < last:
                self._turns[kind] += not helps(ways[self._turns[kind] % len(ways)](best.settings))
        return best.settings

    def _bring_up_to_date(self, floor: float) -> None:
        """Other blocks have moved since the calls, and with them what the outputs imply.

        They will move on, so a call that was plausible under their recent values stays so.
        """
        usual = [(i, call) for i, call in enumerate(self.calls) if call.outputs is not None]
        x, outputs = np.array([call.x for _, call in usual]), np.array([call.outputs for _, call in usual])
        for (i, call), lp in zip(usual, self._oracle.replay(x, outputs).tolist(), strict=True):
            if lp > floor:
                call = call._replace(plausible_at=self.draws)
            elif call.plausible_at >= _REMEMBERED * self.draws:
                lp = math.nextafter(floor, math.inf)
            self.calls[i] = call._replace(lp=lp)

    def _trim(self, floor: float) -> None:
        """Keep the latest of the implausible calls, and as many of the others as fit, evenly spread."""
        usual = [call for call in self.calls if call.outputs is not None and call.lp > floor]
        rest = [call for call in self.calls if call.outputs is None or not call.lp > floor]
        rest = rest[-min(_MOST_FAILURES, self._most // 4) :]
        if len(usual) + len(rest) > self._most:
            places, drops = self.places(usual), self.level - np.array([call.lp for call in usual])
            worth = crowding(drops, places.shape[1])
            usual = [usual[i] for i in sorted(spaced(places, worth, places[-1:], self._most - len(rest)))]
        self.calls = usual + rest
