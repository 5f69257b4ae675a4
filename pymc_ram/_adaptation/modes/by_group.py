"""The search for other modes of each group's conditional posterior, given the rest of the model.

All groups climb at once, so a "place" or a "start" is an array with one point for each group.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations

import numpy as np

from ..._kernels.darting import Peaks
from ..._surrogate.oracle import Call
from ..chain import TuningChain
from ..options import TuningOptions
from ..report import Report
from ..restraint import MARGIN
from .ascent import Ascent, venturing
from .images import images
from .peaks import Candidates
from .ways import VALLEY, dips

LARGEST = 10  # the most dimensions of a searched group: in more, a climb would not end in time
MOST_PEAKS = 4  # the most peaks that are kept for one group
# The tuning draws at which to search: once before the other blocks have settled, and once after.
_SEARCHES = 60, 240
# Distances of the starts from another group's point, in standard deviations across the groups.
_SPREADS = 0, 1, 2, 4, 8, 16
_SAFE_SPREADS = 0, 0  # replaces `_SPREADS` for a solver that may hang where no group has been
_MOST_FLIPS = 8  # the most coordinates whose signs are flipped, one at a time, to make starts
_MOST_SWAPS = 6  # the most pairs of coordinates that are swapped to make starts
_STINT = 10  # a climb checks its progress after each stint of this many times d + 1 iterations
_STINTS = 8  # the most stints in a climb
# The most stints from a new start, until some group has a second peak. A climb ends early only if all groups
# have stopped rising, and among many groups that never happens.
_FIRST_LOOK = 3
# Stints in a climb on the true solver. A search then takes about 400 solves if subjects have three effects.
_BRIEF = 2
# A climb may end within this many random-walk steps of a known peak, unless it is higher than that peak.
_NEAR = 3.0
_FOR_A_DIMENSION = 50  # places at which a solver is tried, for each dimension of a group
_MOST_PLACES = 240  # the most places at which a solver is tried
_FROM_PLACES = 6  # climbs that start from the places at which a solver was tried
_TRIED = 5  # places that are screened by the prior, for each one at which the solver is tried
_FACTORS = (0.5, 16.0)  # range of those places' distances from other groups, in the unit of `_SPREADS`
_DEPTH = 12.0  # a place is plausible if its log prior is within _DEPTH + d / 2 nats of the chain's
# A peak of less weight is ignored: other values of the other blocks will hardly make up for it.
_NEGLIGIBLE = 1e-10
_HOPELESS = 100.0  # a peak that lacks so many nats of mass is not worth true calls
# It must also lack this share of the density's usual fall across the prior, since a rough emulator's errors
# grow with that fall.
_OF_THE_DEPTH = 0.05
# Crossings between two modes of the whole population that show that the chain mixes between them.
_FEWEST_CROSSINGS = 4
MATTERS = 0.1  # the weight from which a peak that the chain misses is worth a warning


class GroupModes:
    """Finds and weighs the peaks of every group, and gives them to the kernel for its darting moves."""

    def __init__(self, tuning: TuningChain, options: TuningOptions) -> None:
        groups, d = tuning.state.x.shape
        self._tuning, self._options, self._has_searched = tuning, options, False
        self._is_label = np.broadcast_to(options.classes, d) > 0
        # By group and peak, the heaviest peak first. The next three arrays have the same order.
        self.places = np.zeros((groups, MOST_PEAKS, d))
        self._heights = np.full((groups, MOST_PEAKS), -np.inf)
        self._log_masses = self._heights.copy()
        # Each peak's share of its group's mass, in the last two searches.
        self._weights = np.zeros((2, groups, MOST_PEAKS))
        # By group: a peak that matters was dropped for lack of room.
        self._is_crowded = np.zeros(groups, bool)
        # The peaks of a joint mode in which most groups are at their second peak at once, if one was found.
        self._shared: Peaks | None = None
        self._settled: list[np.ndarray] = []  # the peaks after the last climbs on a true solver, by rank
        self._crossings = 0  # times that the chain has entered or left that joint mode

    @property
    def has_light_peak(self) -> np.ndarray:
        """By group, whether it has a second peak that is so light that the chain seldom visits it."""
        return np.asarray((self._heights[:, 1] > -np.inf) & (self._weights[1, :, 1] < MATTERS))

    @property
    def may_share_a_mode(self) -> bool:
        """Whether most groups have a light peak, which may be heavy if all of them move there at once."""
        return bool(self.has_light_peak.mean() > 0.5)

    @property
    def peaks(self) -> Peaks:
        """All known peaks, however light."""
        return self._peaks(np.isfinite(self._heights).sum(axis=1))

    def note_shared_mode(self) -> None:
        """Record that the groups' second peaks form a joint mode, which only the Gibbs scan can find."""
        self._shared = self.peaks

    def compile(self) -> None:
        (ascent := Ascent(self._tuning.chain, self._tuning.kernel)).stages(ascent.chain)

    def learn(self) -> None:
        if self._shared:
            is_there = np.mean(self._shared.labels(self._tuning.state.x) == 1) > 0.5
            self._crossings += bool(is_there != self._crossings % 2)
        if self._tuning.draws in _SEARCHES and not self._options.has_subjects:
            self._visit(self._starts)

    # The steps of a search on a costly solver, which `_steps/population/modes.py` puts in order

    def plausible_places(self) -> np.ndarray:
        """Return the chain's point and others spread over the groups' prior, indexed by place and group.

        The chain's density must be that prior, as it is while a solver's outputs are held fixed.
        """
        ascent, d = Ascent(self._tuning.chain, self._tuning.kernel), self.places.shape[2]
        x, count = ascent.x, min(_FOR_A_DIMENSION * d, _MOST_PLACES)
        factors = self._tuning.chain.rng.permutation(np.geomspace(*_FACTORS, _TRIED * count))
        tried = np.array([x, *self._known_places(x), *(self._beside_others(x, factor) for factor in factors)])
        is_plausible = np.zeros(tried.shape[:2], bool)
        for row, place in zip(is_plausible, tried, strict=True):
            with venturing(), np.errstate(all="ignore"):
                row[:] = ascent.chain.gains(place[None])[0] > -_DEPTH - d / 2
        order = np.argsort(~is_plausible, axis=0, kind="stable")[:count, :, None]
        return np.take_along_axis(np.where(is_plausible[..., None], tried, x), order, axis=0)

    def starts_among(self, places: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Pick starts for climbs: each group's places that may lie in other basins than its first place."""
        starts = []
        for own, lp in zip(places.swapaxes(0, 1), heights.T, strict=True):
            calls = [Call(x, x[:0], x[:0], height) for x, height in zip(own, lp, strict=True)]
            (candidates := Candidates(calls, np.arange(own.shape[1]))).visit(calls[:1])
            starts.append([(candidates.take() or calls[0]).x for _ in range(_FROM_PLACES)])
        return np.swapaxes(starts, 0, 1)

    def around_peaks(self) -> list[np.ndarray]:
        """Return enough places near each known peak to show the slopes of a solver's outputs there."""
        x, S, rng = self._tuning.state.x, self._tuning.S, self._tuning.chain.rng
        steps = (S @ rng.standard_normal((x.shape[1] + 2, *x.shape, 1)))[..., 0]
        return [place + step for place in self._known_places(x) or [x] for step in steps]

    def climb_freely(self, starts: np.ndarray) -> None:
        """Search in full on a rough emulator. Its peaks may be false, so their number raises no warning."""
        self._visit(lambda x: (*starts, *self._starts(x)))
        self._is_crowded[:] = False

    def climb_briefly(self, starts: np.ndarray, with_images: bool, depths: np.ndarray) -> None:
        """Make short climbs on the true solver from the known peaks, the `starts` and any mirror images.

        They also begin where the last such climbs ended, since a rough emulator may have lost those peaks.
        `depths` has the nats by which each group's density usually falls across its prior.
        """
        self._forget_hopeless(depths)
        starts = np.array([*starts, *self._settled, *list(self._images(self._tuning.state.x)) * with_images])
        if len(starts) or self._has_several:
            self._visit(lambda _: starts, _BRIEF)
        self._forget_hopeless(depths)
        self._settled = self._known_places(self.places[:, 0])

    def _forget_hopeless(self, depths: np.ndarray) -> None:
        """Forget the peaks that are far too low, unless they may form a mode of all groups together."""
        if not self.may_share_a_mode:
            floors = self._log_masses[:, 0] - np.fmax(_HOPELESS, _OF_THE_DEPTH * depths)
            is_hopeless = self._log_masses < floors[:, None]
            self._heights[is_hopeless] = self._log_masses[is_hopeless] = -np.inf

    # Shared by all searches

    def finish(self, report: Report) -> None:
        if self._has_several and not self._options.has_subjects:  # a poor emulator could lose a peak
            self._visit(lambda _: ())
        report.lacks_search = not self._has_searched and self._options.fast_start
        report.has_shared_mode = bool(self._shared) and self._crossings < _FEWEST_CROSSINGS
        report.group_weights, report.crowded = self._weights.min(axis=0), self._is_crowded

    @property
    def _has_several(self) -> bool:
        return bool((self._heights[:, 1] > -np.inf).any())

    def _known_places(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the groups' heaviest peaks, then their second peaks, and so on.

        A group that lacks a peak of some rank is left at x. The list is empty unless some group has several
        peaks.
        """
        has = np.isfinite(self._heights)
        ranks = (k for k in range(MOST_PEAKS) if has[:, max(k, 1)].any())
        return [np.where(has[:, k, None], self.places[:, k], x) for k in ranks]

    def _visit(self, starts: Callable[[np.ndarray], Iterable[np.ndarray]], stints: int = _STINTS) -> None:
        """Climb from the chain's point, the known peaks and `starts(x)`, and give the kernel the peaks found.

        The known peaks are climbed again because the other blocks' moves have shifted them.
        """
        tuning, was = self._tuning, np.isfinite(self._heights)
        ascent, old = Ascent(tuning.chain, tuning.kernel, self._is_label), self.peaks
        again = self._known_places(x := ascent.x.copy())
        self._heights[:], self._log_masses[:], self._has_searched = -np.inf, -np.inf, True
        with np.errstate(all="ignore"):
            for start in (x, *again, *starts(x)):
                with venturing():
                    has_several = bool(again) or self._has_several
                    self._climb(
                        ascent, start, stints if has_several or start is x else min(stints, _FIRST_LOOK)
                    )
                    self._add(ascent)
            weights = np.nan_to_num(
                np.exp(self._log_masses - np.logaddexp.reduce(self._log_masses, 1)[:, None])
            )
        earlier = np.take_along_axis(self._weights[1], old.labels(self.places.swapaxes(0, 1)).T, axis=1)
        self._weights[:] = np.where(was[:, 1:2], earlier, weights), weights
        # The chain's own peak is kept however light it is, since the chain needs a dart to leave it.
        counts = np.maximum(np.sum(weights > _NEGLIGIBLE, axis=1), self.peaks.labels(x) + 1)
        tuning.chain.evaluations += ascent.chain.evaluations
        if counts.max() > 1 or tuning.kernel.peaks:
            tuning.change(peaks=self._peaks(counts) if counts.max() > 1 else None)

    def _peaks(self, counts: np.ndarray) -> Peaks:
        places = np.where(self._is_label, np.rint(self.places), self.places)
        return Peaks(counts.astype(np.intp), places, self._tuning.kernel.walk.widths)

    def _images(self, x: np.ndarray, singles: int = 0) -> Iterator[np.ndarray]:
        """Yield those mirror images of x at which a solver should not hang."""
        is_log, reach = self._options.is_log, MARGIN if self._options.may_hang else np.inf
        is_safe = (np.abs(x).max(axis=0) < reach / 2) | (x.min(axis=0) * x.max(axis=0) < 0)
        every = combinations(np.flatnonzero(~self._is_label).tolist(), 2)
        gaps = {(i, j): np.abs(x[:, i] - x[:, j]).max() for i, j in every if is_log[i] == is_log[j]}
        pairs = sorted((pair for pair, gap in gaps.items() if gap < reach), key=gaps.__getitem__)
        return images(x, ~is_log & is_safe & ~self._is_label, pairs[:_MOST_SWAPS], singles)

    def _starts(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Yield mirror images of x, x with each class label, and points near those of other groups."""
        may_hang = self._options.may_hang
        yield from self._images(x, 0 if may_hang else _MOST_FLIPS)
        for i, count in enumerate(np.broadcast_to(self._options.classes, x.shape[1])):
            yield from (np.where(np.arange(x.shape[1]) == i, label, x) for label in range(count))
        for factor in _SAFE_SPREADS if may_hang else _SPREADS:
            yield self._beside_others(x, factor)

    def _beside_others(self, x: np.ndarray, factor: float) -> np.ndarray:
        """Give each group a random group's point, plus noise of `factor` times the spread of the groups."""
        rng, spread = self._tuning.chain.rng, np.hypot(x.std(axis=0), self._tuning.kernel.walk.widths)
        return np.asarray(rng.permutation(x) + factor * spread * rng.standard_normal(x.shape))

    def _has_labels_of(self, x: np.ndarray) -> np.ndarray:
        """By group and peak, whether the peak has the same class labels as x.

        Each class has peaks of its own, however shallow the valley between two classes is.
        """
        return np.asarray((np.rint(self.places) == np.rint(x[:, None]))[..., self._is_label].all(axis=2))

    def _is_known(self, ascent: Ascent) -> np.ndarray:
        """By group, whether the climb is near a known peak and not clearly above it."""
        steps = np.linalg.solve(self._tuning.S, (ascent.x[:, None] - self.places).swapaxes(1, 2))
        is_near = np.linalg.norm(steps, axis=1) < _NEAR * np.sqrt(steps.shape[1])
        is_near &= self._has_labels_of(ascent.x)
        return np.asarray((is_near & (ascent.heights[:, None] < self._heights + VALLEY)).any(axis=1))

    def _climb(self, ascent: Ascent, start: np.ndarray, stints: int) -> None:
        ascent.begin_at(start)
        for _ in range(stints):
            before = ascent.heights
            ascent.climb(_STINT * (start.shape[1] + 1))
            if (self._is_known(ascent) | (ascent.heights - before < VALLEY / 100)).all():
                return

    def _add(self, ascent: Ascent) -> None:
        """Record each group's end of the climb as a new peak, if valleys separate it from all known peaks."""
        x, heights, is_new = ascent.x, ascent.heights, ~self._is_known(ascent)
        for k in range(MOST_PEAKS):
            if (is_open := is_new & (self._heights[:, k] > -np.inf) & self._has_labels_of(x)[:, k]).any():
                peak = np.where(is_open[:, None], self.places[:, k], x)
                lower = np.minimum(heights, self._heights[:, k])
                is_new &= ~is_open | dips(ascent.heights_at, x, peak, lower)
        if not is_new.any():
            return
        steps = np.where(self._is_label, 0.0, self._tuning.S.transpose(2, 0, 1))
        falls = heights - (ascent.heights_at(x + steps) + ascent.heights_at(x - steps)) / 2
        log_masses = np.where(is_new, heights - np.log(falls.clip(1e-4, 1e4)).sum(axis=0) / 2, -np.inf)
        every = np.c_[self._log_masses, log_masses]
        order = np.argsort(-every, axis=1, kind="stable")[:, :-1]
        self._is_crowded |= every.min(axis=1) > every.max(axis=1) + np.log(MATTERS)
        self._log_masses = np.take_along_axis(every, order, axis=1)
        self._heights = np.take_along_axis(np.c_[self._heights, np.where(is_new, heights, -np.inf)], order, 1)
        self.places = np.take_along_axis(np.hstack([self.places, x[:, None]]), order[..., None], axis=1)
