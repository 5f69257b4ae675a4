"""The schedule of a chain's checks, and the record of which findings the user has been told."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._compat import Run, groups_of

_WHILE_IN_DOUBT = 50  # draws between checks while trouble is suspected. A run of round length ends on a check

DOUBTS = {
    "modes": "it may lack a mode",
    "search": "its search for modes fell short",
    "exchange": "it seldom moves between its modes",
    "ladder": "its ladder does not connect",
    "lingers": "it lingers where its emulator is far too low",
    "neck": "it may not reach down a funnel's neck",
}
"""The kinds of finding that a run stores, one in each bit of a statistic. So their order must not change."""


def flag(kind: str) -> int:
    """Return the bit of this kind of finding in the `doubts` statistic, or 0 if the kind is not stored."""
    return 1 << list(DOUBTS).index(kind) if kind in DOUBTS else 0


def doubts_of(idata: Run, kinds: Iterable[str] = DOUBTS) -> list[str]:
    """Return a phrase for each of these kinds of warning that a saved run has given."""
    flags = np.nan_to_num(groups_of(idata).get("sample_stats", xr.Dataset()).get("doubts", 0)).astype(int)
    return [DOUBTS[kind] for kind in kinds if (flags & flag(kind)).any()]


class Finding(NamedTuple):
    """One problem that a check has found or suspects."""

    kind: str
    message: str = ""  # empty if the problem is only suspected, with too few draws to tell
    explains: tuple[str, ...] = ()  # the kinds that follow from this one, and need no message of their own
    is_urgent: bool = False  # the message must not wait for the end of tuning


class Message(NamedTuple):
    """Text for the user about one chain: a warning, or only information."""

    text: str
    is_warning: bool
    speaker: tuple[object, object] | None = None  # (run, chain), if only one chain's copy is to be shown


class Monitor:
    """Collects one chain's findings into messages, and reports each kind of finding only once.

    Checks fall on the first kept draw, and then after 2, 4, 8... kept draws.
    """

    def __init__(self, title: str) -> None:
        self.kept = 0  # the number of kept draws so far
        self.doubts = 0  # the flags of the findings that have been reported
        self.is_in_doubt = self.is_urgent = False
        self._title, self._next_check = title, 0
        self._told: set[str] = set()
        self._waiting: dict[str, str] = {}
        self.news = ""  # information for the next message, which is no warning
        self._for_all: Message | None = None

    @property
    def until_check(self) -> int:
        """The number of kept draws until the next check may be due."""
        regular = self._next_check + 1 - self.kept
        return min(regular, _WHILE_IN_DOUBT - self.kept % _WHILE_IN_DOUBT) if self.is_in_doubt else regular

    def count_kept_draws(self, count: int) -> bool:
        """Add to the count of kept draws, and return whether a check is due."""
        self.kept += count
        if self.kept <= self._next_check:
            return self.is_in_doubt and self.kept % _WHILE_IN_DOUBT == 0
        self._next_check = 2 * self.kept - 1
        return True

    def note(self, findings: Iterable[Finding]) -> None:
        for kind, message, explains, is_urgent in findings:
            if message and kind not in self._told:
                self._told.update((kind, *explains))
                self.doubts |= flag(kind)
                self._waiting = {
                    other: text for other, text in self._waiting.items() if other not in explains
                }
                self._waiting[kind], self.is_urgent = message, self.is_urgent or is_urgent

    def note_check(self, findings: Iterable[Finding]) -> None:
        self.note(findings := list(findings))
        self.is_in_doubt = any(finding.kind not in self._told for finding in findings)

    def speak_for_all(self, finding: Finding, is_warning: bool, speaker: tuple[object, object]) -> None:
        """Queue a finding that every chain of the run makes, so that the user sees it from only one."""
        if finding.kind not in self._told:
            self._told.add(finding.kind)
            self._for_all = Message(f"{self._title}: {finding.message}", is_warning, speaker)
            self.is_urgent = True

    def has_told(self, kind: str) -> bool:
        return kind in self._told

    def message(self) -> Message | None:
        """Return what has been found since the last message, or None if there is nothing."""
        if said := self._for_all:
            self._for_all, self.is_urgent = None, bool(self._waiting)
            return said
        if not (self._waiting or self.news):
            return None
        found, self._waiting, self.is_urgent = list(self._waiting.values()), {}, False
        texts, self.news = [*filter(None, [self.news]), *found], ""
        return Message(f"{self._title}: {' '.join(texts)}", is_warning=bool(found))
