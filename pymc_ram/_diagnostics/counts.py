"""Warnings that follow from a chain's counts of proposals and from its log density."""

from collections.abc import Iterator

import numpy as np

from .._adaptation.report import ENOUGH, Report, never_moved
from .._kernels.state import HUGE, State
from .._kernels.tempering import swap_rates
from .monitor import Finding
from .naming import Naming

_OFTEN_INVALID = 0.001  # the share of proposals with a NaN or +inf log density that is worth a warning
_MILDEST_FAILURE = -999.0  # the highest term of a log density that may be a solver's failure value
_BESIDE_FAILURE = 0.1  # how far the other terms may take the log density from a failure value, as a share
_BROKEN_RATE = 0.03  # a swap rate between neighbouring levels below which the ladder does not connect
_STRAYS = 0.01  # the share of moves that may begin where the emulator is far too low
_FEWEST_STRAYS = 12  # the number of such moves that are allowed on top of that share
TRAIN_AGAIN = "Use `sample_until`, which then trains again, or pass emulate=False."
ONE_BLOCK = "Let one RAM step sample all variables that feed the solver, or pass emulate=False."
LESS_NOISE = "Use more particles, raise a Simulator's `epsilon`, or use summary statistics that vary less."
_SURROUNDED = "Check that the log density is finite around its position, or pass other `initvals`."
_LUCKY = (
    f"{_SURROUNDED} If it is finite, it is so noisy that one lucky estimate holds the chain. {LESS_NOISE}"
)
LINGERS = (
    "The chain lingers in places to which the emulator gives far too little mass. It seldom gets there, so "
    "those tails may be wrong, whatever the ESS and R-hat say."
)


def proposals(
    members: np.ndarray, since: np.ndarray, naming: Naming, is_noisy: bool = False
) -> Iterator[Finding]:
    """Warn of frequent invalid proposals, and of a chain or groups that are stuck.

    `members` holds the present counts, and `since` holds earlier counts, which are subtracted.
    """
    iterations, invalid, moves = (members[name] - since[name] for name in ("iterations", "invalid", "moves"))
    share, never = invalid / np.maximum(iterations, 1), never_moved(members)
    if (often := (share >= _OFTEN_INVALID) & (iterations >= ENOUGH / 2)).any():
        yield Finding(
            "invalid",
            f"The log density was NaN or +inf at {share[often].mean():.1%} of recent "
            f"proposals{naming.where(often)}. They were rejected, which cuts that region out of the "
            "posterior. If that is meant, return -inf there; if not, mend the model or narrow the priors.",
        )
    if (still := never | ((moves == 0) & (iterations >= 2 * ENOUGH))).any():
        yield Finding(
            "stuck",
            f"The chain {'never moved' if never[still].all() else 'is stuck'}{naming.where(still)}. "
            + (_LUCKY if is_noisy else _SURROUNDED),
            explains=("acceptance",),
        )


def failure_value(members: np.ndarray, lp: float, terms: np.ndarray, naming: Naming) -> Iterator[Finding]:
    """Warn if the log density is hugely negative, or is mostly whole-number terms such as -9999 or -1e10."""
    failures = terms[(terms <= _MILDEST_FAILURE) & (terms > -HUGE)]
    total, failed = failures[failures % 1 == 0].sum(), members["huge"] < 0
    if -np.inf < lp <= -HUGE or abs(lp - total) < _BESIDE_FAILURE * -total:
        yield Finding(
            "plateau",
            f"The log density is {lp:.3g} after tuning{naming.where(failed) if failed.any() else ''}, which "
            "looks like a solver's failure value. These draws are not from the posterior: pass "
            "`initvals` at which it succeeds.",
        )


def ladder(state: State, betas: np.ndarray, round_trips: int, report: Report) -> Iterator[Finding]:
    """Warn of a tempering ladder that was built too late, is too short, or does not pass replicas along."""
    offers, rates = state.members["swaps"][:-1].min(), swap_rates(state)
    broken = "The ladder does not connect: {}. The weights of the modes may be wrong. {}"
    advice = "Raise `tune`, `levels` or `steps_per_draw`."
    if report.has_late_ladder:
        yield Finding("ladder", "Tuning ended before the ladder was built. Raise `tune`.")
    elif report.has_short_ladder:
        yield Finding(
            "ladder",
            f"The ladder does not connect to the prior: it ends at beta = {betas[-1]:.2g}, so modes "
            f"behind barriers above about {5 / betas[-1]:.0f} nats may be missed. Raise `levels` or `tune`.",
        )
    elif offers >= ENOUGH and rates.min() < _BROKEN_RATE:
        problem = f"levels {rates.argmin()} and {rates.argmin() + 1} swap at a rate of {rates.min():.1%}"
        yield Finding("ladder", broken.format(problem, advice))
    elif offers >= 5 * ENOUGH * state.x.shape[1] and not round_trips:
        problem = "no replica has gone from the cold level to the hottest and back"
        yield Finding("ladder", broken.format(problem, advice))
    elif not round_trips or rates.min() < _BROKEN_RATE:
        yield Finding("ladder")


def undervalued(strays: int, evaluations: int, advice: str = TRAIN_AGAIN) -> Iterator[Finding]:
    """Warn if too many delayed-acceptance moves, the `strays`, began where the emulator is far too low."""
    if strays > _FEWEST_STRAYS + _STRAYS * evaluations:
        yield Finding("lingers", f"{LINGERS} {advice}")
    elif strays > 2 * _STRAYS * evaluations:
        yield Finding("lingers")
