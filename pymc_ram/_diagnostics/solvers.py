"""Warnings about the user's functions: failures, timeouts, noise, and results that do not repeat."""

from collections.abc import Collection, Iterable, Iterator

from .._blackbox.ledger import ON_TIMEOUTS, Failures
from .._blackbox.repeats import complaint
from .monitor import Finding

# The range of the log likelihood's noise, as an sd, that costs under 25% more than the best.
_RIGHT = 0.7, 1.35

UNSEEDED = Finding(
    "unseeded",
    "A black box has a `cache`, but there is no `random_seed`, so running this again cannot replay its "
    "calls. Pass an integer.",
)

TIMEOUTS = Finding(
    "timeouts",
    f"A call timed out after tuning, so timeouts fell inside the posterior or at its edge. {ON_TIMEOUTS}",
)


def two_results(differences: Iterable[str]) -> Finding:
    return Finding("repeats", complaint(differences), explains=("emulator",), is_urgent=True)


def noise(deviation: float, differences: Collection[str]) -> Finding:
    """Report the sd of a random log likelihood, and advise on the number of particles.

    `differences` describes calls that did not repeat, if the function was not declared random. The calls for
    an effective draw grow like exp(variance), and the particles in a call like 1 / variance.
    """
    variance, text = deviation**2, f"The log likelihood's noise has an sd of about {deviation:.2g}."
    if differences:
        text = (
            f"The same input gave two results {', and '.join(differences)}. {text} If the function gives an "
            "unbiased estimate, as a particle filter does, the draws are exact, and black_box(random=True) "
            "declares that. If it keeps state or shares files instead, mend that."
        )
    if _RIGHT[0] < deviation < _RIGHT[1]:
        advice = "That is near the best, which is 1, so neither more nor fewer particles would be cheaper."
    else:
        which, factor = "More" if deviation > 1 else "Fewer", max(variance, 0.1)
        advice = f"{which} particles would be cheaper: try {factor:.2g} times as many, for an sd nearer 1."
    return Finding("repeats", f"{text} {advice}")


def caught(failures: Failures) -> Iterator[Finding]:
    if failures.count:
        message = f"{failures} Those points were rejected, which cuts them out of the posterior."
        yield Finding("caught", message, explains=("invalid",))


def other_steps(variables: Collection[str]) -> Iterator[Finding]:
    """Warn that steps from outside this package move these variables, in a model with a Simulator."""
    if variables:
        yield Finding(
            "other steps",
            f"Other steps move {', '.join(variables)}, and the model has a Simulator. They simulate afresh "
            "at every evaluation, so their draws are not exact. Give each variable to a RAM, and marginalise "
            "the discrete ones.",
        )
