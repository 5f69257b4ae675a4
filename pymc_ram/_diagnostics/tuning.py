"""Warnings about what fell short in tuning, and about parts of a kernel that a saved run has lost."""

from collections.abc import Iterator

import numpy as np

from .._adaptation.options import cost_without
from .._adaptation.report import ENOUGH, Report, Walks
from .._surrogate.training import TOO_SHORT
from . import group_modes, modes
from .counts import LESS_NOISE
from .monitor import Finding
from .naming import Naming

_COST_FOR_SUBJECTS = "The scan runs on the solver instead. Expect tens of solves of each subject in a draw."
_SHORT_SEARCH = "the calls ran out before the search for modes had settled on one"
_HOPELESS = 0.02  # an acceptance rate below which a random log density is too noisy to sample


def findings(report: Report, naming: Naming, can_lengthen: bool) -> Iterator[Finding]:
    """Yield the warnings that follow from tuning's report.

    `can_lengthen` is False if every coordinate is periodic. Longer steps then need not lower the acceptance
    rate, so a high rate is no fault.
    """
    if (noisy := report.noisy_walks) and noisy.proposals[0] >= ENOUGH and noisy.acceptance[0] < _HOPELESS:
        yield Finding(
            "acceptance",
            f"The log density is so noisy that {noisy.acceptance[0]:.1%} of proposals are accepted. "
            + LESS_NOISE,
        )
    yield from emulator(report, naming)
    yield from modes.of_search(report)
    yield from group_modes.of_search(report, naming)
    if report.has_short_search and not report.validation:
        yield Finding("search", f"The draws may be from a false mode: {_SHORT_SEARCH}. Raise `max_calls`.")
    if report.search_cells:
        yield Finding(
            "search",
            f"The solver's outputs differ between about {report.search_cells:,.0f} parts of the prior, which "
            "is more than the search could try. It may well have missed a better mode. Narrow the priors of "
            "periods, times and places, or pass `initvals` near each mode that you suspect.",
        )
    limit = "`max_calls`" if report.lacks_calls else "`tune`"
    if report.is_untuned and report.lacks_calls:
        yield Finding("untuned", "The calls ran out before the proposal was learned. Raise `max_calls`.")
    elif report.is_untuned:
        advice = "Raise `tune` (1,000 is usual), or pass `cov`."
        yield Finding(
            "untuned", f"With tune={report.draws}, nothing was learned about the proposal. {advice}"
        )
    if report.unbounded is not None and report.unbounded.any():
        names = ", ".join(naming.coordinate(g, i) for g, i in np.argwhere(report.unbounded)[:5])
        yield Finding(
            "improper",
            f"The posterior may be improper: the proposal grew without bound along {names}. "
            "Give such variables proper priors.",
            explains=("acceptance", "climbing"),
        )
    if report.walks:
        yield from _acceptance(report.walks, naming, can_lengthen, limit)
    if report.climbing is not None and report.climbing.any():
        yield Finding(
            "climbing",
            f"The log density was still rising when tuning ended{naming.where(report.climbing)}. "
            f"Raise {limit}, or pass `initvals` nearer the mode.",
        )


def _acceptance(walks: Walks, naming: Naming, can_lengthen: bool, limit: str) -> Iterator[Finding]:
    count, rate, target = walks
    error = 3 * np.sqrt(target / np.maximum(count, 1))
    is_off = (rate < target / 2 - error) | ((rate > (1 + target) / 2 + error) & can_lengthen)
    if (off := is_off & (count >= ENOUGH)).any():
        yield Finding(
            "acceptance",
            f"Tuning ended with an acceptance rate of {rate[off].mean():.2f} against a target of "
            f"{target:.2f}{naming.where(off)}. Raise {limit}, start nearer the mode, or reparameterise.",
        )


def emulator(report: Report, naming: Naming) -> Iterator[Finding]:
    """Warn that an emulator or an earlier run's calls were given up.

    These warnings are urgent, since the user may want to stop the run.
    """
    if reason := report.earlier_failure:
        message = f"The calls of the run in `emulate` cannot be used: {reason}. Tuning starts from nothing."
        yield Finding("earlier run", message, is_urgent=True)
    if reason := report.emulator_failure:
        advice = "Raise `tune` (1,000 is usual), or pass" if reason == TOO_SHORT else "Pass"
        advice += " emulate=False to skip the attempt."
        if report.lacks_calls:
            advice = "Raise `max_calls`, or pass emulate=False to skip the attempt."
        elif report.is_likelihood and not report.is_estimate and reason != TOO_SHORT:
            advice = f"Predictions are far easier to learn than a log likelihood, so return those. {advice}"
        cost = _COST_FOR_SUBJECTS if naming.layout.groups else cost_without(naming.layout.d)
        message = f"The emulator of its black boxes was given up: {reason}. {cost}"
        yield Finding("emulator", f"{message} {advice}", is_urgent=True)


def poor_outputs(report: Report) -> Iterator[Finding]:
    """Warn that the Deterministics of an approximate run hold outputs that the emulator predicts poorly."""
    if report.validation and len(poor := report.validation.poor_outputs):
        places = ", ".join(map(str, poor[:5])) + "..." * (len(poor) > 5)
        yield Finding(
            "outputs",
            f"The Deterministics hold emulated outputs, and {len(poor)} of those are off by over a tenth of "
            f"their spread (at {places}). For true ones, use `pm.compute_deterministics` on thinned draws.",
        )


def doubt_of_modes(report: Report, has_other_modes: bool) -> str | None:
    """Return why an approximate posterior may lack a mode, however good its emulator is, or else None."""
    if has_other_modes:
        return "it leaves out what may be another mode"
    if report.search_cells:
        return "the search for modes was too coarse for the solver's outputs"
    return _SHORT_SEARCH if report.has_short_search else None


def lost(part: str, draws: int, harm: str) -> Finding:
    return Finding(
        part,
        f"The run is too short or too thinned to hold its {part}, which takes {draws} consecutive draws. "
        f"The chain goes on without it, and will {harm}.",
    )
