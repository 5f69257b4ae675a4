"""The modes that tuning has found, and those that the kept draws do not visit as they should."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._adaptation.modes.peaks import COMPARABLE
from .._adaptation.report import OtherMode, Report
from .._kernels.trace import Path
from .monitor import Finding
from .naming import Naming

_FEWEST_DRAWS, _FEWEST_PER_DIMENSION = 100, 20  # the second counts points of the path
_FAR = 8.0  # times the usual distance of the path from its mean, which even a funnel seldom exceeds
_BEYOND = 1.5  # times its largest distance: a peak has no tail's excuse for being so far
_MATTERS = 0.02  # a mode's weight
FEWEST_ARRIVALS, DUE = 4, 8  # in such a mode; and times as many draws that it should have had by then
_SHOWN = 8  # weights


def news(weights: np.ndarray) -> str:
    if len(weights) < 2:
        return ""
    shown = ", ".join(f"{weight:.{int(weight < 0.01)}%}" for weight in weights[:_SHOWN])
    shown += " and so on" * (len(weights) > _SHOWN)
    return (
        f"Tuning found {len(weights)} modes, with weights of about {shown}. "
        'The chain moves between them, and sample_stats["mode"] gives each draw\'s. There may be others.'
    )


def of_search(report: Report) -> Iterator[Finding]:
    advice = "Rule modes out with priors or an ordering, use TemperedRAM, or raise `tune` or `max_calls`."
    if count := report.modes_left_out:
        message = f"Tuning found {count} more mode{'s' * (count > 1)} that the chain does not sample."
        yield Finding("modes", f"{message} The posterior lacks their weight. {advice}")
    elif report.has_open_search:
        message = "The search for modes ended while new ones still appeared, so the draws may well lack some."
        yield Finding("modes", f"{message} {advice}")
    elif report.is_unsearched:
        message = "No smooth fit could follow the noisy log density, so there was no search for other modes."
        advice = "Raise `max_calls`." if report.lacks_calls else "Start the chains apart with `initvals`."
        yield Finding("search", f"{message} {advice}")
    elif report.lacks_search and report.draws and not report.is_untuned:
        message = f"With tune={report.draws}, tuning ended before its search for other modes."
        advice = "Raise `max_calls`." if report.lacks_calls else "Raise `tune` (1,000 is usual)."
        yield Finding("search", f"{message} {advice}")


def exchange(weights: np.ndarray, labels: np.ndarray, draws: int) -> Iterator[Finding]:
    """All chains may begin in the same mode, so R-hat need not show that they seldom leave it."""
    arrivals = np.bincount(labels[1:][labels[1:] != labels[:-1]], minlength=len(weights))
    if (
        len(weights) < 2
        or not (is_seldom := (weights > _MATTERS) & (arrivals[: len(weights)] < FEWEST_ARRIVALS)).any()
    ):
        return
    k = int(np.argmax(weights * is_seldom))
    if draws * min(weights[k], 1 - weights[k]) < DUE * FEWEST_ARRIVALS:
        yield Finding("exchange")
    else:
        yield Finding(
            "exchange",
            f"The chain seldom moves between the modes: it has entered mode {k} only {arrivals[k]} times. "
            "Their weights may be wrong, whatever the ESS and R-hat say. Raise `tune`, or use TemperedRAM.",
        )


def findings(
    modes: Sequence[OtherMode], path: Path, draws: int, is_periodic: np.ndarray, naming: Naming
) -> Iterator[Finding]:
    if not (modes and len(plain := np.flatnonzero(~is_periodic))):
        return
    points = path.points[:, plain]
    if draws < _FEWEST_DRAWS or len(points) < _FEWEST_PER_DIMENSION * len(plain):
        yield Finding("modes")
        return
    centre, width, lp = points.mean(axis=0), np.ptp(points, axis=0), path.marks["lp"].mean()
    if not width.all():
        return
    whitened, lengths, axes = np.linalg.svd(
        (points - centre) / width / len(points) ** 0.5, full_matrices=False
    )
    farthest = len(points) * (whitened**2).mean(axis=1).max()
    left_out = -np.inf  # the log of their mass over the chain's
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        offset = (mode.x[plain] - centre) / width
        with np.errstate(all="ignore"):
            log_mass = lp + np.log(lengths * width).sum()  # at most, since the mode may be curved
            distance = np.mean((axes @ offset / lengths) ** 2)
        is_far = distance > min(_FAR**2, _BEYOND**2 * farthest if mode.is_peak else np.inf)
        if is_far:
            left_out = np.logaddexp(left_out, np.fmax(mode.lp - lp, mode.log_mass - log_mass))
        if is_far and left_out > -COMPARABLE:
            i = int(np.abs(offset).argmax())
            yield Finding(
                "modes",
                f"Tuning found what may be another mode, at {'higher' if offset[i] > 0 else 'lower'} values "
                f"of {naming.coordinate(0, int(plain[i]))}, and the draws do not visit it. Use TemperedRAM, "
                "or rule it out with a prior or an ordering.",
            )
