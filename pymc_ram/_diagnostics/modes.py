"""Messages about a block's modes: those that tuning found, and those that the kept draws seldom visit."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._adaptation.modes.peaks import COMPARABLE
from .._adaptation.report import OtherMode, Report
from .._kernels.trace import Path
from .monitor import Finding
from .naming import Naming

_FEWEST_DRAWS = 100  # kept draws needed to judge whether a mode is missed
_FEWEST_PER_DIMENSION = 20  # points of the chain's path needed for that, for each dimension
# A point is far at this many times the path's usual distance from its mean. Funnels seldom exceed it.
_FAR = 8.0
_BEYOND = 1.5  # a peak cannot lie in a tail, so it is far at this many times the path's largest distance
_MATTERS = 0.02  # the weight above which a mode must be visited
FEWEST_ARRIVALS = 4  # the times that the chain must enter a mode that matters
DUE = 8  # too few arrivals are a warning once a mode is due this many times FEWEST_ARRIVALS draws
_SHOWN = 8  # the most weights that a message lists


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
    """Warn if the search for modes left some out, did not settle, or did not take place."""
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
    """Warn if the chain seldom enters a mode that matters. `labels` has the mode of each point of its path.

    All chains may begin in the same mode, so R-hat need not show that they seldom leave it.
    """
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
            f"The chain seldom moves between the modes: it has entered mode {k} only {arrivals[k]} times in "
            f"the first {draws:,} draws. "
            "Their weights may be wrong, whatever the ESS and R-hat say. Raise `tune`, or use TemperedRAM.",
        )


def findings(
    modes: Sequence[OtherMode], path: Path, draws: int, is_periodic: np.ndarray, naming: Naming
) -> Iterator[Finding]:
    """Warn if tuning saw `modes` far from the kept draws, with a mass that may rival the sampled mass."""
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
    left_out = -np.inf  # the log of the far modes' mass over the mass that the chain samples
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        offset = (mode.x[plain] - centre) / width
        with np.errstate(all="ignore"):
            log_mass = lp + np.log(lengths * width).sum()  # an upper bound, as the mode may be curved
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
