"""Noticing that a chain is in trouble, and saying what to try."""

from collections.abc import Collection

import numpy as np

from .._blackbox.repeats import Repeats
from .._kernels.driver import Kernel
from .._kernels.state import HUGE
from .naming import Naming

ENOUGH = 100
"""A rate is judged on no fewer proposals."""

_SNAPSHOT_GROWTH = 1.35  # so "recent" is the last quarter to half of tuning, however long that is
_WHILE_IN_DOUBT = 50  # draws between checks, so that a run of a round length ends with one
_OFTEN_INVALID = 0.001
_MILDEST_FAILURE = -999.0
_BESIDE_FAILURE = 0.1  # how far the other terms may take the log density from a failure value, as a share


class Monitor:
    """Judges a chain by its recent iterations: at the first kept draw, then after 2, 4, 8... of them.

    Each kind of trouble is reported once.
    """

    def __init__(self, kernel: Kernel, naming: Naming) -> None:
        self.naming = naming
        self.relieved: Collection[str] = ()  # variables that another form of move takes through their necks
        self.repeats = Repeats()
        self.best: tuple[float, np.ndarray] | None = None  # the highest log density of tuning, and where
        self.doubts: set[str] = set()  # trouble that the last check suspected, with too few draws to tell
        self.is_urgent = False  # what was found must not wait for the end of tuning
        self.restart(kernel)
        self._next_snapshot = 8
        self._next_check = 0
        self._kept = 0
        self._reported: set[str] = set()
        self._found: dict[str, str] = {}

    def restart(self, kernel: Kernel) -> None:
        self._snapshots = [kernel.walkers.lanes.copy()] * 2

    def note(self, kind: str, message: str, explains: tuple[str, ...] = ()) -> None:
        """`explains` lists the kinds of trouble that follow from this one, and need no word of their own."""
        if kind not in self._reported:
            self._reported.update((kind, *explains))
            self._found = {other: text for other, text in self._found.items() if other not in explains}
            self._found[kind] = message
            self.doubts.discard(kind)

    def doubt(self, kind: str) -> None:
        if kind not in self._reported:
            self.doubts.add(kind)

    def see(self, x: np.ndarray, lp: float) -> None:
        if lp > (self.best[0] if self.best else -np.inf):
            self.best = lp, x.copy()

    def withdraw(self, kind: str) -> None:
        """What was noted has a harmless cause."""
        self._found.pop(kind, None)

    def take_over(self, other: "Monitor", but: tuple[str, ...]) -> None:
        """Note what another has found since the last time, but for some kinds of trouble."""
        found, other._found = other._found, {}
        for kind in (kind for kind in found if kind not in but):
            self.note(kind, found[kind])

    def report(self) -> str | None:
        """Hand over what was found since the last report."""
        if not self._found:
            return None
        found, self._found, self.is_urgent = self._found, {}, False
        return f"{self.naming.title}: {' '.join(found.values())}"

    def after_tuning_draw(self, kernel: Kernel, draws: int) -> None:
        self.see(kernel.walkers.x[0], kernel.walkers.first_total)
        if draws >= self._next_snapshot:
            self._snapshots = [self._snapshots[1], kernel.walkers.lanes.copy()]
            self._next_snapshot = int(_SNAPSHOT_GROWTH * draws) + 1

    def is_check_due(self) -> bool:
        self._kept += 1
        if self._kept <= self._next_check:
            return bool(self.doubts) and self._kept % _WHILE_IN_DOUBT == 0
        self._next_check = 2 * self._kept - 1
        return True

    def total(self, kernel: Kernel, field: str) -> np.ndarray:
        """A field of the lanes that are stored, which leaves out a ladder's hot ones."""
        return kernel.walkers.lanes[field][: self.naming.layout.lanes]

    def recent(self, kernel: Kernel, field: str) -> np.ndarray:
        return np.asarray(self.total(kernel, field) - self._snapshots[0][field][: self.naming.layout.lanes])

    def never_moved(self, kernel: Kernel) -> np.ndarray:
        return (self.total(kernel, "moves") == 0) & (self.total(kernel, "iterations") >= ENOUGH)

    def check(self, kernel: Kernel, lp: float, terms: np.ndarray) -> None:
        """Look for invalid proposals, for lanes that stand still, and for lanes where a solver fails."""
        where, iterations = self.naming.where, self.recent(kernel, "iterations")
        share = self.recent(kernel, "invalid") / np.maximum(iterations, 1)
        if (often := (share >= _OFTEN_INVALID) & (iterations >= ENOUGH / 2)).any():
            self.note(
                "invalid",
                f"The log density was NaN or +inf at {share[often].mean():.1%} of recent "
                f"proposals{where(often)}. They were rejected, which cuts that region out of the posterior. "
                "If that is meant, return -inf there; if not, mend the model or narrow the priors.",
            )
        never = self.never_moved(kernel)
        if (still := never | ((self.recent(kernel, "moves") == 0) & (iterations >= 2 * ENOUGH))).any():
            self.note(
                "stuck",
                f"The chain {'never moved' if never[still].all() else 'is stuck'}{where(still)}. "
                "Check that the log density is finite around its position, or pass other `initvals`.",
                explains=("acceptance",),
            )
        if -np.inf < lp <= -HUGE or _is_round_failure(lp, terms):
            failed = self.total(kernel, "huge") < 0
            self.note(
                "plateau",
                f"The log density is {lp:.3g} after tuning{where(failed) if failed.any() else ''}, which "
                "looks like a solver's failure value. These draws are not from the posterior: pass "
                "`initvals` at which it succeeds.",
            )


def _is_round_failure(lp: float, terms: np.ndarray) -> bool:
    """Whether the log density is all but made up of whole numbers such as -9999 or -1e10."""
    failures = terms[(terms <= _MILDEST_FAILURE) & (terms > -HUGE)]
    total = failures[failures % 1 == 0].sum()
    return bool(abs(lp - total) < _BESIDE_FAILURE * -total)
