"""The search for each group's other modes, given the rest of the model. All groups climb at once."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations

import numpy as np

from ..._kernels.darting import Peaks
from ..chain import TuningChain
from ..options import TuningOptions
from ..report import Report
from ..restraint import MARGIN
from .ascent import Ascent, venturing

LARGEST, MOST_PEAKS = 10, 4  # a group's dimensions, in which a climb still ends in time; and its peaks
_SEARCHES = 60, 240  # draws. The first precedes the other blocks' settling, and the second follows it
_SPREADS = 0, 1, 2, 4, 8, 16  # how far a start is from another group's place, in the spread of all groups
_SAFE_SPREADS = 0, 0  # for a solver, which may hang where no group has been
_MOST_FLIPS, _MOST_SWAPS = 8, 6  # coordinates, and pairs of them
_STINT, _STINTS = 10, 8  # iterations for each coordinate and one more; and so many times that, in a climb
_FIRST_LOOK = 3  # stints, until some group has a second peak. Among many, one always climbs to the very end
_BRIEF = 2  # stints. A search then takes about 400 solves of subjects with three effects
_NEAR = 3.0  # steps of the walk from a known peak, where a climb that is still below it may end
# Where a line between two peaks must dip; and by what, in nats.
_WAY, _VALLEY = np.array([0.5, 0.2, 0.8]), 1.0
_NEGLIGIBLE = 1e-5  # a weight, which other values of the other blocks will hardly make up for
MATTERS = 0.1  # a weight whose absence is worth a warning


class GroupModes:
    def __init__(self, tuning: TuningChain, options: TuningOptions) -> None:
        groups, d = tuning.state.x.shape
        self._tuning, self._options, self._has_searched = tuning, options, False
        self.places = np.zeros((groups, MOST_PEAKS, d))  # these three with each group's heaviest peak first
        self._heights = np.full((groups, MOST_PEAKS), -np.inf)
        self._log_masses = self._heights.copy()
        self._weights = np.zeros((2, groups, MOST_PEAKS))  # at the last two visits
        self._is_crowded = np.zeros(groups, bool)
        self.has_shared_mode = False  # which only a whole scan can find

    @property
    def has_light_peak(self) -> np.ndarray:
        """By group: a second one, which the chain seldom visits."""
        return np.asarray((self._heights[:, 1] > -np.inf) & (self._weights[1, :, 1] < MATTERS))

    def is_at_second(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._peaks(np.isfinite(self._heights).sum(axis=1)).labels(x) == 1)

    def compile(self) -> None:
        (ascent := Ascent(self._tuning.chain, self._tuning.kernel)).stages(ascent.chain)

    def learn(self) -> None:
        if self._tuning.draws in _SEARCHES:
            self._visit(self._starts)

    def search_briefly(self) -> np.ndarray:
        """For a costly solver. Return whether each group has a second mode that matters."""
        if next(self._images(self._tuning.state.x), None) is not None:
            self._visit(self._images, _BRIEF)
        return np.asarray(self._weights[1, :, 1] > MATTERS)

    def finish(self, report: Report) -> None:
        if (self._heights[:, 1] > -np.inf).any():
            self._visit(lambda _: ())
        report.lacks_search = not self._has_searched and self._options.fast_start
        report.has_shared_mode = self.has_shared_mode
        report.group_weights, report.crowded = self._weights.min(axis=0), self._is_crowded

    def _visit(self, starts: Callable[[np.ndarray], Iterable[np.ndarray]], stints: int = _STINTS) -> None:
        """The other blocks have moved the peaks, so each is climbed again."""
        tuning, known, was = self._tuning, self.places.copy(), np.isfinite(self._heights)
        ascent, old = Ascent(tuning.chain, tuning.kernel), self._peaks(was.sum(axis=1))
        x, self._heights[:], self._log_masses[:], self._has_searched = ascent.x.copy(), -np.inf, -np.inf, True
        again = [
            np.where(was[:, k, None], known[:, k], x) for k in range(MOST_PEAKS) if was[:, max(k, 1)].any()
        ]
        with np.errstate(all="ignore"):
            for start in (x, *again, *starts(x)):
                with venturing():
                    has_several = was[:, 1].any() or (self._heights[:, 1] > -np.inf).any()
                    self._climb(
                        ascent, start, stints if has_several or start is x else min(stints, _FIRST_LOOK)
                    )
                    self._add(ascent)
            weights = np.nan_to_num(
                np.exp(self._log_masses - np.logaddexp.reduce(self._log_masses, 1)[:, None])
            )
        earlier = np.take_along_axis(self._weights[1], old.labels(self.places.swapaxes(0, 1)).T, axis=1)
        self._weights[:] = np.where(was[:, 1:2], earlier, weights), weights
        counts = np.sum(weights > _NEGLIGIBLE, axis=1)
        tuning.chain.evaluations += ascent.chain.evaluations
        if counts.max() > 1 or tuning.kernel.peaks:
            tuning.change(peaks=self._peaks(counts) if counts.max() > 1 else None)

    def _peaks(self, counts: np.ndarray) -> Peaks:
        return Peaks(counts.astype(np.intp), self.places.copy(), self._tuning.kernel.walk.widths)

    def _images(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """The commonest causes of a second mode: a lost sign, and two rates that can change places."""
        is_log, reach = self._options.is_log, MARGIN if self._options.may_hang else np.inf
        is_safe = (np.abs(x).max(axis=0) < reach / 2) | (x.min(axis=0) * x.max(axis=0) < 0)
        if (is_flipped := ~is_log & is_safe).any():
            yield np.where(is_flipped, -x, x)
        gaps = {(i, j): np.abs(x[:, i] - x[:, j]).max() for i, j in combinations(range(x.shape[1]), 2)}
        pairs = [(i, j) for (i, j), gap in gaps.items() if is_log[i] == is_log[j] and gap < reach]
        for i, j in sorted(pairs, key=gaps.__getitem__)[:_MOST_SWAPS]:
            (swapped := x.copy())[:, [i, j]] = x[:, [j, i]]
            yield swapped

    def _starts(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Other groups show where a mode may lie."""
        rng, may_hang = self._tuning.chain.rng, self._options.may_hang
        plain = np.flatnonzero(~self._options.is_log)
        yield from self._images(x)
        for i in plain[:_MOST_FLIPS] if len(plain) > 1 and not may_hang else ():
            yield np.where(np.arange(x.shape[1]) == i, -x, x)
        spread = np.hypot(x.std(axis=0), self._tuning.kernel.walk.widths)
        for factor in _SAFE_SPREADS if may_hang else _SPREADS:
            yield rng.permutation(x) + factor * spread * rng.standard_normal(x.shape)

    def _is_known(self, ascent: Ascent) -> np.ndarray:
        steps = np.linalg.solve(self._tuning.S, (ascent.x[:, None] - self.places).swapaxes(1, 2))
        is_near = np.linalg.norm(steps, axis=1) < _NEAR * np.sqrt(steps.shape[1])
        return np.asarray((is_near & (ascent.heights[:, None] < self._heights + _VALLEY)).any(axis=1))

    def _climb(self, ascent: Ascent, start: np.ndarray, stints: int) -> None:
        ascent.begin_at(start)
        for _ in range(stints):
            before = ascent.heights
            ascent.climb(_STINT * (start.shape[1] + 1))
            if (self._is_known(ascent) | (ascent.heights - before < _VALLEY / 100)).all():
                return

    def _add(self, ascent: Ascent) -> None:
        """Keep each end that a valley parts from all of its group's known peaks."""
        x, heights, is_new = ascent.x, ascent.heights, ~self._is_known(ascent)
        for k in range(MOST_PEAKS):
            if (is_open := is_new & (self._heights[:, k] > -np.inf)).any():
                way = x + _WAY[:, None, None] * np.where(is_open[:, None], self.places[:, k] - x, 0.0)
                lowest = ascent.heights_at(way).min(axis=0)
                is_new &= ~is_open | (lowest < np.minimum(heights, self._heights[:, k]) - _VALLEY)
        if not is_new.any():
            return
        steps = self._tuning.S.transpose(2, 0, 1)
        falls = heights - (ascent.heights_at(x + steps) + ascent.heights_at(x - steps)) / 2
        log_masses = np.where(is_new, heights - np.log(falls.clip(1e-4, 1e4)).sum(axis=0) / 2, -np.inf)
        every = np.c_[self._log_masses, log_masses]
        order = np.argsort(-every, axis=1, kind="stable")[:, :-1]
        self._is_crowded |= every.min(axis=1) > every.max(axis=1) + np.log(MATTERS)
        self._log_masses = np.take_along_axis(every, order, axis=1)
        self._heights = np.take_along_axis(np.c_[self._heights, np.where(is_new, heights, -np.inf)], order, 1)
        self.places = np.take_along_axis(np.hstack([self.places, x[:, None]]), order[..., None], axis=1)
