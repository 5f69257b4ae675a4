"""Messages about the modes of single groups: those that tuning found, and those that draws seldom visit."""

from collections.abc import Iterator

import numpy as np

from .._adaptation.modes.by_group import MATTERS, MOST_PEAKS
from .._adaptation.report import Report
from .._kernels.darting import Peaks
from .modes import DUE, FEWEST_ARRIVALS
from .monitor import Finding
from .naming import Naming

_ADVICE = "Rule modes out with priors or an ordering, or raise `tune`."
_MENTIONED = 0.01  # the weight of a group's second mode above which the user is told of it

SHARED = Finding(
    "modes",
    "Tuning found another mode, in which most groups and their population parameters have other values at "
    f"once. The chain cannot move there, so the posterior lacks its weight. {_ADVICE}",
)


def news(report: Report, naming: Naming) -> str:
    if report.group_weights is None or not (several := report.group_weights[:, 1] > _MENTIONED).any():
        return ""
    return f"Tuning found several modes{naming.where(several)}, and moves between them. There may be others."


def of_search(report: Report, naming: Naming) -> Iterator[Finding]:
    if report.crowded is not None and report.crowded.any():
        yield Finding(
            "modes",
            f"Tuning found more than {MOST_PEAKS} modes{naming.where(report.crowded)}, and the chain samples "
            f"no more than that. The posterior may lack the others' weight. {_ADVICE}",
        )
    if report.has_shared_mode:
        yield SHARED


class Visits:
    """Counts how often the kept draws of each group enter each of its modes, and warns if that is seldom."""

    def __init__(self, peaks: Peaks, weights: np.ndarray) -> None:
        """`weights` has the weight that tuning expects of each mode, by group and mode."""
        self._peaks, self._weights, self._arrivals = peaks, weights, np.zeros(weights.shape)
        self._last = np.zeros((0, len(weights)), np.intp)

    def add(self, draws: np.ndarray) -> None:
        labels = np.vstack([self._last, *map(self._peaks.labels, draws)])
        draw, group = np.nonzero(labels[1:] != labels[:-1])
        np.add.at(self._arrivals, (group, labels[1:][draw, group]), 1)
        self._last = labels[-1:]

    def findings(self, draws: int, naming: Naming) -> Iterator[Finding]:
        share = np.minimum(self._weights, self._weights.sum(axis=1, keepdims=True) - self._weights)
        is_seldom = (share > MATTERS) & (self._arrivals < FEWEST_ARRIVALS)
        if (is_sure := (is_seldom & (draws * share >= DUE * FEWEST_ARRIVALS)).any(axis=1)).any():
            yield Finding(
                "exchange",
                f"The chain seldom moves between the modes{naming.where(is_sure)}. Their weights may be "
                f"wrong, whatever the ESS and R-hat say. {_ADVICE}",
            )
        elif is_seldom.any():
            yield Finding("exchange")
