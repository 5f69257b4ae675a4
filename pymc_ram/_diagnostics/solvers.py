"""What the user's functions have done."""

from collections.abc import Collection, Iterable, Iterator

from .._blackbox.ledger import ON_TIMEOUTS, Failures
from .._blackbox.repeats import complaint
from .monitor import Finding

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


def caught(failures: Failures) -> Iterator[Finding]:
    if failures.count:
        message = f"{failures} Those points were rejected, which cuts them out of the posterior."
        yield Finding("caught", message, explains=("invalid",))


def other_steps(variables: Collection[str]) -> Iterator[Finding]:
    """For a model with a Simulator. These variables are moved by steps that are not ours."""
    if variables:
        yield Finding(
            "other steps",
            f"Other steps move {', '.join(variables)}, and the model has a Simulator. They simulate afresh "
            "at every evaluation, so their draws are not exact. Give each variable to a RAM, and marginalise "
            "the discrete ones.",
        )
