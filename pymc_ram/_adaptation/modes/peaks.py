"""A multi-start search for peaks: climbs from given points, and from calls that no known peak explains."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from ..._algebra import algebra
from ..._surrogate.oracle import Call
from .. import curvature
from ..report import OtherMode
from .climb import Climb, Ground, Mode
from .search import Survey

COMPARABLE = 4.0
"""Other modes are worth a warning if their total mass is within this many nats of the chain's mode."""

# Other blocks come to suit the chain's own mode, so beside them another mode looks lighter than it is.
NEGLIGIBLE_BESIDE_OTHERS = 12.0  # a solver's mode that looks this many nats lighter is then not sampled
DOUBTFUL_BESIDE_OTHERS = 24.0  # but within this many it is worth a warning

_STALE = 50.0  # nats below the chain's own old peak, within which another old peak is climbed from again
_NEGLIGIBLE = 7.0  # a mode with this many nats less mass than the best does not count in that total
# Nats of mass by which a mode must beat the home mode, since Laplace estimates of mass are rough.
_HEAVIER = 3.0
_LEVEL = 3.0  # nats within which two ends count as equally high
_RIDGE = 12.0  # replaces `_LEVEL` for a climb that only slowed down, as on a ridge
_NEW_HEIGHT = 3.0  # an end lies at a new height if it is this many nats from every earlier end
_EAGER = 4  # climbs that a batch must have room for, before each spends extra calls to save rounds
_STEPS = 150  # on a solver, no climb begins at a candidate after the calls of this many steps
_SHARE = 0.25  # nor after the climbs have made this share of the calls that preceded them
_LEAST_CALLS = 1500  # the allowance from `_SHARE` is at least this many calls
_ROUNDS = 5  # rounds of calls in which new climbs may begin, if each round has room for several
_PATIENCE = 3  # climbs in a row that find nothing new, after which the search ends
_MOST_CANDIDATES = 2500  # the most calls that are compared to find candidates
_WORST = 0.2  # the share of those calls that are too low to start from
_MOST_EXTENSIONS = 8  # the most times that a new peak extends the allowance of calls
_AT_AN_END = 3.0  # log odds beyond which a value is within 5% of an end of its interval
_IN_ANY_CASE = 2  # climbs from candidates that are made even if no call is a local maximum
_BLENDS = np.array([[0.03], [0.12], [0.5]])  # shares of a call's outputs that are mixed into a peak's
_TELLING = 12.0  # nats that such a blend must gain, which is more than noise would
_MOST_TELLING = 2  # the most climbs from calls whose blends gain that much
_NEIGHBOUR = 3  # a call is a local maximum if it is higher than this many of its nearest neighbours


class PeakSearch:
    """Runs climbs until they stop finding new peaks, with as many under way as a batch has room for."""

    def __init__(self, oracle: Ground, survey: Survey, first: Call, calls: Sequence[Call] = ()) -> None:
        """The first climb begins at `first`. Later ones begin at `calls` that may lie in other basins."""
        self._oracle, (_, self._prior, self._dependencies) = oracle, survey
        inputs = self._dependencies.inputs
        self.step = 1 + (curvature.count(len(inputs)) if self._dependencies.is_likelihood else len(inputs))
        """The calls that one step of a climb takes, if it needs new finite differences."""
        self.is_eager = oracle.batch >= _EAGER * self.step
        self._climbs: dict[bytes, Climb] = {}  # this and the next two are keyed by the climb's start
        self._waiting: dict[bytes, Call | np.ndarray] = {first.x.tobytes(): first}
        self._reached: dict[bytes, Mode] = {}
        self._required: set[bytes] = set()  # the starts that are not optional
        self._floors: dict[bytes, float] = {}  # by start: the log density it must exceed to get a climb
        self._candidates = Candidates(calls, inputs)
        # The number of candidates to climb from, and the number that ends which matter have called for.
        self._wanted = self._needed = _PATIENCE
        self._taken = 0  # candidates that have been climbed from
        self._taken_before: dict[bytes, int] = {}  # by start: the value of `_taken` when its climb began
        self._candidates.visit([first])
        self.home = first.x
        """The climb from this start gives the `best` mode, unless another mode is clearly heavier."""
        self.made: list[Call] = []
        self._extensions, self.is_cut = 0, False
        self.allowance = self.limit = np.inf
        """After `allowance` calls no climb begins at a candidate. At `limit`, all climbs end where they are.
        """

    @property
    def calls(self) -> int:
        return len(self.made)

    @property
    def ends(self) -> list[Mode]:
        """Where the climbs have ended. A climb that joined an earlier one adds no end."""
        return list({id(mode): mode for mode in self._reached.values()}.values())

    @property
    def best(self) -> Mode:
        first, heaviest = (
            self.end_of(self.home) or self.ends[0],
            max(self.ends, key=lambda mode: mode.log_mass),
        )
        return heaviest if heaviest.log_mass > first.log_mass + _HEAVIER else first

    @property
    def is_split(self) -> bool:
        """Whether climbs have ended at several heights."""
        return any(
            abs(end.call.lp - self.best.call.lp) > (_LEVEL if end.is_top else _RIDGE) for end in self.ends
        )

    @property
    def agree(self) -> bool:
        """Whether two or more climbs, and at least half of all, have ended near the best mode's height."""
        are_near = [abs(end.call.lp - self.best.call.lp) < _RIDGE for end in self._reached.values()]
        return sum(are_near) >= max(2, len(are_near) / 2)

    @property
    def is_open(self) -> bool:
        """Whether ends that matter have appeared so lately that more candidates are worth a climb."""
        return self._taken < self._needed and self._candidates.has_any

    @property
    def is_done(self) -> bool:
        goes_on = self._taken < self._wanted and self._candidates.has_any and self.calls < self.allowance
        return self.is_cut or not (self._climbs or self._waiting or goes_on)

    @property
    def has_dropped_a_start(self) -> bool:
        """Whether the limit on calls has left a required start without a climb."""
        return self.is_cut and not self._required.isdisjoint(self._waiting)

    def plan(self, limit: float, is_near: bool = False) -> None:
        """Set the allowance and the limit for a solver's calls.

        If the first start `is_near` its peak, no climb needs to be long, and the limit is lower.
        """
        affordable = max(_LEAST_CALLS, _SHARE * self._oracle.evaluated)
        rounds = _ROUNDS * self._oracle.batch if self.is_eager else np.inf
        self.allowance = min(_STEPS * self.step, affordable, limit / 2, rounds)
        self.limit = min(limit, affordable) if is_near else limit

    def add(self, starts: Sequence[np.ndarray], is_optional: bool = False) -> None:
        """Queue starts for climbs. `has_dropped_a_start` reports a lost one, unless it `is_optional`."""
        known = {*self._reached, *self._waiting, *self._climbs}
        new = {x.tobytes(): x for x in starts if x.tobytes() not in known}
        self._waiting |= new
        self._required |= set() if is_optional else set(new)

    def end_of(self, start: np.ndarray) -> Mode | None:
        return self._reached.get(start.tobytes())

    def finish(self) -> list[Mode]:
        while not self.is_done:
            self.advance()
        return self.ends

    def advance(self) -> None:
        """Make one round of calls."""
        asked = {key: climb.ask() for key, climb in self._climbs.items()}
        while (
            not asked
            or sum(max(len(some), self.step) for some in asked.values()) + self.step <= self._oracle.batch
        ):
            if not (self._waiting or self._queue_candidate(len(asked))):
                break
            if isinstance(start := self._waiting.pop(key := next(iter(self._waiting))), Call):
                self._begin(key, start)
            asked[key] = self._climbs[key].ask() if isinstance(start, Call) else start[None]
        if not (points := [x for some in asked.values() for x in some]):
            return
        if self.calls + len(points) > self.limit:
            self._cut(asked)
            return
        calls = self._oracle.evaluate(np.array(points), is_venture=True)
        self.made += calls
        for key, some in asked.items():
            self._tell(key, calls[: len(some)])
            del calls[: len(some)]

    def _queue_candidate(self, under_way: int) -> bool:
        """Queue the next candidate if one is wanted, and return whether any start is waiting.

        While other climbs are under way, idle workers climb from more candidates than are needed.
        """
        is_wanted = self._taken < self._wanted + under_way
        if is_wanted and self.calls < self.allowance and (call := self._candidates.take()):
            self._waiting[call.x.tobytes()], self._taken = call, self._taken + 1
        return bool(self._waiting)

    def _begin(self, key: bytes, start: Call) -> None:
        self._taken_before[key] = self._taken
        self._climbs[key] = Climb(self._oracle, self._dependencies, self._prior, start, self.is_eager)

    def _tell(self, key: bytes, calls: list[Call]) -> None:
        if not (climb := self._climbs.get(key)):
            if calls[0].outputs is not None and calls[0].lp > self._floors.get(key, -np.inf):
                self._begin(key, calls[0])
            return
        climb.tell(calls, ends := self.ends)
        if end := climb.end:
            is_new = bool(ends) and not any(known is end or known.holds(end.call.x) for known in ends)
            if is_new:
                self._go_on(key, end, ends)
            if is_new or not ends:
                self._look_across_ends(end)
            if all(end.call.lp > known.call.lp + _NEW_HEIGHT for known in ends):
                self._follow_residuals(end)
            self._reached[key] = end
            self._candidates.visit([mode.call for mode in self._climbs.pop(key).way])

    def _go_on(self, key: bytes, end: Mode, ends: Sequence[Mode]) -> None:
        """Extend the search after a new end. Climbs that began later than its own count toward the extension.

        Even an end of negligible mass extends it if it lies at a new height, since that shows a rugged
        density.
        """
        matters = end.log_mass > self.best.log_mass - _NEGLIGIBLE
        is_peak = matters and end.is_top  # not merely a point on a ridge
        needed = self._taken_before[key] + _PATIENCE * (2 + self._extensions if is_peak else 1)
        if matters:
            self._needed, self._wanted = max(self._needed, needed), max(self._wanted, needed)
        if all(abs(known.call.lp - end.call.lp) > _NEW_HEIGHT for known in ends):
            self._wanted = max(self._wanted, self._taken_before[key] + 2 * _PATIENCE)
        if is_peak and needed > self._taken and self._extensions < _MOST_EXTENSIONS:
            self._extensions += 1
            self.allowance = min(self.allowance + self.calls / self._extensions, self.limit / 2)

    def _look_across_ends(self, end: Mode) -> None:
        """Queue a start at the other end of any interval whose end this mode leans on.

        If the parameter is periodic, the mode continues there.
        """
        x, inputs = end.call.x, self._dependencies.inputs
        for i in inputs[self._oracle.is_interval[inputs] & (np.abs(x[inputs]) > _AT_AN_END)]:
            self.add([image := np.where(np.arange(len(x)) == i, -x, x)], is_optional=True)
            self._floors[image.tobytes()] = end.call.lp - _RIDGE

    def _follow_residuals(self, end: Mode) -> None:
        """Climb from calls whose outputs contain what the highest end fails to fit, however low they are.

        A pulse at the right time but five times too high fits far worse than no pulse. A small share of it,
        blended into the end's outputs, fits better, and so reveals the call.
        """
        top, calls = end.call, self._candidates.calls
        if top.outputs is None or self.calls >= self.allowance:
            return
        x, gains = np.tile(top.x, (len(_BLENDS), 1)), np.zeros(len(calls))
        for i, call in enumerate(calls):
            blends = top.outputs + _BLENDS * (call.outputs - top.outputs)
            gains[i] = self._oracle.replay(x, blends).max() - top.lp
        telling = [calls[i] for i in np.argsort(-gains)[:_MOST_TELLING] if gains[i] > _TELLING]
        self.add([call.x for call in telling], is_optional=True)

    def _cut(self, asked: dict[bytes, np.ndarray]) -> None:
        """Stop all climbs at the limit on calls. Keep an unfinished one only if it is the highest so far."""
        for key, climb in self._climbs.items():
            if not self._reached or climb.best.call.lp > self.best.call.lp:
                self._reached[key] = climb.best
        self._waiting |= {key: some[0] for key, some in asked.items() if key not in self._climbs}
        self._climbs, self.is_cut = {}, True


class Candidates:
    """The local maxima among some calls, in the order in which they are climbed from.

    Three criteria take turns. The largest distance to a higher call finds other basins. That distance
    relative to the spacing of the call's neighbours finds a cluster of the population. The largest log
    density finds a narrow peak that a call has hit.
    """

    def __init__(self, calls: Sequence[Call], inputs: np.ndarray) -> None:
        usable = [call for call in calls if call.outputs is not None and call.lp > -np.inf]
        self.calls, self._inputs, self._turn = usable[:: len(usable) // _MOST_CANDIDATES + 1], inputs, 0
        self._lp, self._gaps, self._spacings = (
            np.array([call.lp for call in self.calls]),
            np.zeros(0),
            np.zeros(0),
        )
        if len(self.calls) > _NEIGHBOUR + 1:
            x = np.array([call.x[inputs] for call in self.calls])
            with algebra():
                self._width = x.std(axis=0) + 1e-300
                distances = cdist(places := x / self._width, places)
                self._places, self._spacings = places, np.partition(distances, _NEIGHBOUR)[:, _NEIGHBOUR]
                self._gaps = np.where(self._lp > self._lp[:, None], distances, distances.max()).min(axis=1)
            self._gaps[self._lp < np.quantile(self._lp, _WORST)] = 0.0

    @property
    def has_any(self) -> bool:
        return bool((self._gaps > self._spacings * (self._turn >= _IN_ANY_CASE)).any())

    def visit(self, calls: Sequence[Call]) -> None:
        """Note calls that climbs have passed through, which makes lower calls near them worse candidates."""
        if calls and len(self._gaps):
            distances = cdist(self._places, np.array([call.x[self._inputs] for call in calls]) / self._width)
            is_better = np.array([call.lp for call in calls]) >= self._lp[:, None]
            self._gaps = np.minimum(self._gaps, np.where(is_better, distances, np.inf).min(axis=1))

    def take(self) -> Call | None:
        if not self.has_any:
            return None
        ratios, self._turn = self._gaps / (self._spacings + 1e-300), self._turn + 1
        if not (ratios > 1).any():
            ratios = np.where(self._gaps == self._gaps.max(), np.inf, 0.0)
        scores = (np.where(ratios > 2, self._lp, -np.inf), ratios, self._gaps)[self._turn % 3]
        i = int(np.where(ratios > 1, scores if np.isfinite(scores).any() else ratios, -np.inf).argmax())
        self._gaps[i] = 0.0
        return self.calls[i]


def climbed_again(
    oracle: Ground, survey: Survey, own: np.ndarray, ends: Sequence[Mode], limit: float
) -> PeakSearch | None:
    """Find the peak near `own` anew after other blocks have moved, and then those near the other `ends`.

    An end is left out if it was negligible when it was found, and is still far too low. The climbs make at
    most `limit` calls. Return None if the solver now fails at `own`.
    """
    others = [end for end in ends if not np.array_equal(end.call.x, own)]
    first, *calls = oracle.evaluate(np.array([own, *(end.call.x for end in others)]), is_venture=True)
    if first.outputs is None or first.lp == -np.inf:
        return None
    least = max((end.log_mass for end in ends), default=0.0) - DOUBTFUL_BESIDE_OTHERS
    peaks = PeakSearch(oracle, survey, first)
    peaks.plan(limit)
    peaks.finish()
    pairs = zip(others, calls, strict=True)
    peaks.add([call.x for end, call in pairs if end.log_mass > least or call.lp > first.lp - _STALE])
    return peaks if peaks.finish() else None


def other_modes(
    ends: Sequence[Mode], best: Mode, are_comparable: bool = True, negligible: float = _NEGLIGIBLE
) -> list[OtherMode]:
    """Describe the ends other than `best` that are not negligible, for the warning about missed modes.

    `are_comparable` says that their heights can be compared with those of later draws. Moves of other blocks
    would spoil that, and the heights and masses are then given as infinite.
    """
    # A typical draw lies d / 2 nats below the peak.
    below = len(best.call.x) / 2 if are_comparable else -np.inf
    return [
        OtherMode(mode.call.x, mode.call.lp - below, mode.log_mass - below, is_peak=True)
        for mode in ends
        if mode is not best and mode.log_mass > best.log_mass - negligible
    ]
