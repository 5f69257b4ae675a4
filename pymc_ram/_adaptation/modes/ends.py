"""Where the climbs have ended, and how many are needed before the best mode can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._surrogate.oracle import Call
from ..._surrogate.probe import Dependencies
from ..report import OtherMode
from .climb import Mode

COMPARABLE = 4.0
"""The nats by which other modes may be lighter in all than the chain's, and still be worth a warning."""

_NEGLIGIBLE = 7.0  # the same for one mode that is worth a part in that sum

# Independent climbs that must reach the best mode. With the last, a better one that is reached half as often
# is missed about once in a hundred searches:
_IF_DEAR, _IF_AGREED, _IF_SPLIT = 3, 7, 11
_DEAR, _DEAREST = 700, 4000  # calls in all. After the second, it is enough that most climbs agree
_MOST, _MOST_FOR_A_LIKELIHOOD = 400, 1000  # calls for each input, after which no climb begins
_HEAVIER = 3.0  # nats of mass by which a mode must be better. The Gaussian that gives the mass is rough
_LEVEL, _RIDGE = 3.0, 12.0  # nats within which two ends are at one height; and if a climb only slowed down


class Effort(NamedTuple):
    """The most climbs, on an easy posterior and on one that may well hide a mode."""

    if_easy: int
    if_hard: int
    calls: float = np.inf  # at which all end where they are
    pause: float = np.inf  # calls after which it is enough for now that most climbs agree


THOROUGH = Effort(12, 120)


class Ends:
    def __init__(self, dependencies: Dependencies, start: Mode) -> None:
        self._dependencies, self.best = dependencies, start
        self._by_number: dict[int, Mode] = {}
        self.hops: set[int] = (
            set()
        )  # the climbs that began at a hop or at a chosen point, and so are not independent

    def add(self, number: int, end: Mode) -> None:
        self._by_number = dict(sorted({**self._by_number, number: end}.items()))
        first, heaviest = self.modes[0], max(self.modes, key=lambda mode: mode.log_mass)
        self.best = heaviest if heaviest.log_mass > first.log_mass + _HEAVIER else first

    @property
    def modes(self) -> list[Mode]:
        """One for each climb."""
        return list(self._by_number.values())

    @property
    def distinct(self) -> list[Mode]:
        """Without those of the climbs that have joined an earlier one."""
        return _without_repeats(self.modes)

    def number_of(self, end: Mode) -> int:
        """Of the first climb that has reached it."""
        return next((number for number, mode in self._by_number.items() if mode is end), 0)

    @property
    def is_split(self) -> bool:
        """Whether climbs have ended at several heights."""
        return not all(map(self._is_level, self.modes))

    @property
    def is_on_plateau(self) -> bool:
        return bool(self._by_number and self.best.loose.size)

    @property
    def agree(self) -> bool:
        """Whether at least half of the independent climbs have ended near the best mode's height."""
        lp = self.best.call.lp
        are_near = [
            abs(end.call.lp - lp) < _RIDGE for n, end in self._by_number.items() if n not in self.hops
        ]
        return sum(are_near) >= max(_IF_AGREED if self.is_on_plateau else 2, len(are_near) / 2)

    def _is_level(self, end: Mode) -> bool:
        return abs(end.call.lp - self.best.call.lp) < (_LEVEL if end.is_top else _RIDGE)

    def _hits(self) -> list[int]:
        return [n for n, end in self._by_number.items() if self._is_level(end) and n not in self.hops]

    def needed(self, effort: Effort, calls: float) -> int:
        """The number of climbs, as things stand after so many calls.

        A posterior is hard if climbs have ended at several heights, or if its best mode lies on a plateau.
        """
        is_split, hits = self.is_split and not (calls > _DEAREST and self.agree), self._hits()
        if len(hits) >= (enough := _IF_SPLIT if is_split else _IF_DEAR if calls > _DEAR else _IF_AGREED):
            return hits[enough - 1] + 1
        most = _MOST_FOR_A_LIKELIHOOD if self._dependencies.is_likelihood else _MOST
        if calls >= most * len(self._dependencies.inputs) or (calls >= effort.pause and self.agree):
            return 0
        return effort.if_hard if is_split or (self.is_on_plateau and calls < _DEAR) else effort.if_easy

    def others_of(self, numbers: Sequence[int]) -> list[Call | None]:
        """Where each of these climbs has ended, if that is another mode that matters."""

        def matters(end: Mode) -> bool:
            return end.log_mass > self.best.log_mass - COMPARABLE and not self.best.holds(end.call.x)

        return [end.call if end and matters(end) else None for end in map(self._by_number.get, numbers)]

    def other_peaks(self, best: Mode) -> list[np.ndarray]:
        """The highest first."""
        others = (mode.call for mode in self.distinct if mode is not best)
        return [call.x for call in sorted(others, key=lambda call: -call.lp)]


def _without_repeats(ends: Sequence[Mode]) -> list[Mode]:
    return list({id(mode): mode for mode in ends}.values())


def other_modes(ends: Sequence[Mode], best: Mode, are_comparable: bool = True) -> list[OtherMode]:
    """Beside the chosen one. `are_comparable`: with later draws. Other blocks' moves would spoil that."""
    below = len(best.call.x) / 2 if are_comparable else -np.inf  # the usual log density, from a peak's
    return [
        OtherMode(mode.call.x, mode.call.lp - below, mode.log_mass - below, is_peak=True)
        for mode in _without_repeats(ends)
        if mode is not best and mode.log_mass > best.log_mass - _NEGLIGIBLE
    ]
