"""When a chain is checked, and which of its findings the user has heard."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._compat import Run, groups_of

_WHILE_IN_DOUBT = 50  # draws between checks, so that a run of a round length ends with one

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
    return 1 << list(DOUBTS).index(kind) if kind in DOUBTS else 0


def doubts_of(idata: Run, kinds: Iterable[str] = DOUBTS) -> list[str]:
    """What a saved run has warned of."""
    flags = np.nan_to_num(groups_of(idata).get("sample_stats", xr.Dataset()).get("doubts", 0)).astype(int)
    return [DOUBTS[kind] for kind in kinds if (flags & flag(kind)).any()]


class Finding(NamedTuple):
    kind: str
    message: str = ""  # none if it is only suspected, with too few draws to tell
    explains: tuple[str, ...] = ()  # the kinds that follow from this one, and need no word of their own
    is_urgent: bool = False  # it must not wait for the end of tuning


class Message(NamedTuple):
    text: str
    is_warning: bool
    speaker: tuple[object, object] | None = None  # its run and its chain, if one chain is to speak for all


class Monitor:
    """Checks fall on the first kept draw, and then after 2, 4, 8... of them. Each kind is told once."""

    def __init__(self, title: str) -> None:
        self.kept = 0  # draws
        self.doubts = 0  # the flags of what it has told
        self.is_in_doubt = self.is_urgent = False
        self._title, self._next_check = title, 0
        self._told: set[str] = set()
        self._waiting: dict[str, str] = {}
        self.news = ""  # that is no cause for alarm
        self._for_all: Message | None = None

    @property
    def until_check(self) -> int:
        """The kept draws after which one may be due."""
        regular = self._next_check + 1 - self.kept
        return min(regular, _WHILE_IN_DOUBT - self.kept % _WHILE_IN_DOUBT) if self.is_in_doubt else regular

    def count_kept_draws(self, count: int) -> bool:
        """Return whether a check is due."""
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
        """Of something that every chain of the run finds."""
        if finding.kind not in self._told:
            self._told.add(finding.kind)
            self._for_all = Message(f"{self._title}: {finding.message}", is_warning, speaker)
            self.is_urgent = True

    def has_told(self, kind: str) -> bool:
        return kind in self._told

    def message(self) -> Message | None:
        """Hand over what was found since the last time."""
        if said := self._for_all:
            self._for_all, self.is_urgent = None, bool(self._waiting)
            return said
        if not (self._waiting or self.news):
            return None
        found, self._waiting, self.is_urgent = list(self._waiting.values()), {}, False
        texts, self.news = [*filter(None, [self.news]), *found], ""
        return Message(f"{self._title}: {' '.join(texts)}", is_warning=bool(found))
