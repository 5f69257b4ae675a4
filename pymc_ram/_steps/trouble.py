"""Noticing that a chain is in trouble, and saying what to try."""

import numpy as np

from .._kernel.driver import Driver, Kernel
from .naming import Naming

_SUSPICIOUSLY_WIDE = 1e6


class Monitor:
    """Judges a chain by its recent iterations: at the end of tuning, then after 2, 4, 8... more draws.

    Each kind of trouble is reported once.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.restart(kernel)
        self._next_snapshot = 8
        self._next_check = 0
        self._kept = 0
        self._reported: set[str] = set()
        self._found: dict[str, str] = {}

    def restart(self, kernel: Kernel) -> None:
        self._snapshots = [kernel.walkers.lanes.copy()] * 2

    def note(self, kind: str, message: str) -> None:
        if kind not in self._reported:
            self._reported.add(kind)
            self._found[kind] = message

    def report(self) -> str | None:
        """Hand over what was found since the last report."""
        if not self._found:
            return None
        found, self._found = self._found, {}
        return " ".join(found.values())

    def after_tuning_draw(self, kernel: Kernel, draws: int) -> None:
        """Keep the totals from which "recent" is counted: the last quarter to half of tuning."""
        if draws >= self._next_snapshot:
            self._snapshots = [self._snapshots[1], kernel.walkers.lanes.copy()]
            self._next_snapshot = int(1.35 * draws) + 1

    def is_check_due(self) -> bool:
        self._kept += 1
        if self._kept <= self._next_check:
            return False
        self._next_check = 2 * self._kept - 1
        return True

    def recent(self, kernel: Kernel, field: str) -> np.ndarray:
        return kernel.walkers.lanes[field] - self._snapshots[0][field]

    def check_moves(self, kernel: Kernel, naming: Naming) -> np.ndarray:
        """Look for invalid proposals and for lanes that stand still. Return those that never moved."""
        lanes, where = naming.layout.lanes, naming.where
        iterations, invalid = (self.recent(kernel, name)[:lanes] for name in ("iterations", "invalid"))
        share = invalid / np.maximum(iterations, 1)
        if (often := (share >= 0.001) & (iterations >= 50)).any():
            self.note(
                "invalid",
                f"The log density was NaN or +inf at {share[often].mean():.1%} of recent "
                f"proposals{where(often)}. They were rejected, which cuts that region out of the posterior. "
                "If that is meant, return -inf there; if not, mend the model or narrow the priors.",
            )
        totals = kernel.walkers.lanes[:lanes]
        never = (totals["moves"] == 0) & (totals["iterations"] >= 100)
        stuck = (self.recent(kernel, "moves")[:lanes] == 0) & (iterations >= 200)
        if (still := never | stuck).any():
            self._reported.add("acceptance")
            self.note(
                "stuck",
                f"The chain {'never moved' if never[still].all() else 'is stuck'}{where(still)}. "
                "Check that the log density is finite around its position, or pass other `initvals`.",
            )
        return never

    def check_acceptance(self, kernel: Kernel, naming: Naming) -> None:
        lanes, where = naming.layout.lanes, naming.where
        walks = self.recent(kernel, "walks")[:lanes]
        rate, aim = (self.recent(kernel, name)[:lanes] / np.maximum(walks, 1) for name in ("alpha", "aim"))
        error = 3 * np.sqrt(aim / np.maximum(walks, 1))
        if (off := (walks >= 100) & ((rate < aim / 2 - error) | (rate > (1 + aim) / 2 + error))).any():
            self.note(
                "acceptance",
                f"Tuning ended with an acceptance rate of {rate[off].mean():.2f} against a target of "
                f"{aim[off].mean():.2f}{where(off)}. Raise `tune`, start nearer the mode, or reparameterise.",
            )

    def note_untuned(self, tune: int) -> None:
        advice = "Raise `tune` (1,000 is usual), or pass `cov`."
        self.note("untuned", f"With tune={tune}, nothing was learned about the proposal. {advice}")

    def check_arrival(self, climbing: np.ndarray, naming: Naming) -> None:
        if (climbing := climbing[: naming.layout.lanes]).any():
            self.note(
                "climbing",
                f"The log density was still rising when tuning ended{naming.where(climbing)}. "
                "Raise `tune`, or pass `initvals` nearer the mode.",
            )

    def check_noise(self, kernel: Kernel) -> None:
        walks, alpha = self.recent(kernel, "walks")[0], self.recent(kernel, "alpha")[0]
        if walks >= 100 and alpha < 0.02 * walks:
            self.note(
                "acceptance",
                f"The log density is so noisy that {alpha / walks:.1%} of proposals are accepted. "
                "Raise the Simulator's `epsilon`, or use summary statistics that vary less.",
            )

    def check_proper(self, driver: Driver, naming: Naming) -> None:
        """Look for a direction in which the log density never falls.

        Only a coordinate that S has made huge is probed, so a sound model is not sent to absurd points.
        """
        kernel, lanes = driver.kernel, naming.layout.lanes
        S, x = kernel.proposal.S[:lanes], kernel.walkers.x
        widths = np.linalg.norm(S, axis=2)
        # A ridge with no end stretches S until rounding errors stop it.
        endless = widths > 1e11 * np.diagonal(S, axis1=1, axis2=2)
        for i in np.flatnonzero((widths > _SUSPICIOUSLY_WIDE).any(axis=0)):
            for sign in (1, -1):
                far = x.copy()
                far[:lanes, i] += np.where(widths[:, i] > _SUSPICIOUSLY_WIDE, sign * 1e4 * widths[:, i], 0)
                level = driver.probe(far) > kernel.walkers.lanes["lp"] - 1
                endless[:, i] |= level[:lanes] & (widths[:, i] > _SUSPICIOUSLY_WIDE)
        if endless.any():
            self._reported.update(["acceptance", "climbing"])
            names = ", ".join(naming.coordinate(g, i) for g, i in np.argwhere(endless)[:5])
            self.note(
                "improper",
                f"The posterior may be improper: the proposal grew without bound along {names}. "
                "Give such variables proper priors.",
            )
