"""What to tell a user whose run has stopped early."""

from collections.abc import Mapping, Sequence

import numpy as np

from .convergence import Convergence, Goal

_MOST_SHOWN = 50  # the most numbers of one variable that a message prints
_TO_TELL_MODES = 100  # draws needed to blame modes. In fewer, chains that are merely slow seem to sit apart
_ENDINGS = {
    "max_draws": "It reached `max_draws`",
    "max_time": "It reached `max_time`",
    "max_calls": "It reached `max_calls`",
    "interrupted": "It was interrupted",
    "dead_worker": "Its workers died",
    "modes": "It stopped early",
}
APPROXIMATE = (
    " For the best approximate posterior within a budget, pass exact=False. `RAM(emulate=that_run)` can "
    "make it exact later."
)
AFTER_TRAINING_AGAIN = " Compare a run with another seed, or pass emulate=False."
OTHER_MODES = (
    " The chains have found different modes, so their weights are wrong, whatever the ESS and R-hat say. "
    "Start the chains with `initvals` in the mode that was found least often, or use TemperedRAM."
)
POORLY_TUNED = (
    " But the budget has cut tuning short, and `resume` does not tune again. A new run with a larger "
    "`max_calls` may well be quicker."
)
HUNG = (
    " A chain did not stop in time, and its last draws and calls are lost. If its solver hangs, give that a "
    "black_box(timeout=...). A worker of your own executor may still be busy with it."
)


def no_draws(function: str, reason: str, advice: str) -> str:
    return (
        f"`{function}` did not converge. {_ENDINGS[reason]} before its first draw, so the posterior is "
        f"empty. {advice}"
    )


def too_few_draws(
    reason: str,
    sizes: Mapping[str, int],
    chains: int,
    goal: Goal,
    found: Convergence | None,
    is_resumable: bool,
) -> str:
    text = f"`sample_until` did not converge. {_ENDINGS[reason]}"
    text += f", with {sizes['draw']:,} draws in {sizes['chain']} of {chains} chains"
    shortfalls = goal.shortfalls(found) if found else []
    text += f": {', and '.join(shortfalls)}." if shortfalls else "."
    if found and not found.is_whole:
        text += " There was no time to judge every element."
    if found and found.split and shortfalls and sizes["draw"] >= _TO_TELL_MODES:
        return (
            f"{text} The chains sit in different modes of {found.split}, and more draws will not join "
            "them. Use TemperedRAM, or rule modes out with a prior or an ordering."
        )
    return f"{text} `resume` can extend it." if is_resumable else f"{text} For more draws, run it again."


def too_few_resumed(made: int, wanted: int) -> str:
    return f"`resume` reached `max_calls` after {made:,} of {wanted:,} draws. Call it again for the rest."


def still_doubted(reasons: Sequence[str]) -> str:
    text = f"The run has warned that {', and that '.join(reasons)}. More draws do not mend that."
    return text if reasons else ""


def approximate(error: float, held_out: int, calls: int) -> str:
    measured = (
        f" At {held_out} that it was not fitted to, the largest error of a probability was {error:.3f}."
    )
    text = f"The posterior is approximate: its draws come from an emulator, after {calls:,} calls."
    return text + measured * bool(np.isfinite(error))


def not_vouched_for(doubt: str, step: str) -> str:
    return (
        f"The approximate posterior is not vouched for: {doubt}. Do not rely on it. To go on from its calls, "
        f"run `sample_until(lambda: {step}(emulate=this_run))`, with a larger `max_calls` or for exact draws."
    )


def unjudged(constants: Sequence[str]) -> str:
    if not constants:
        return ""
    return (
        f"`sample_until` could not judge {', '.join(constants[:5])}, which never changed. Either the data "
        "leave no doubt, or its step is stuck: try other `initvals`."
    )


def how_to_go_on(
    calls: int, lp: float, best: Mapping[str, np.ndarray], is_cached: bool, is_resumable: bool = False
) -> str:
    """Describe the best point of a stopped tuning, and how to continue from it.

    `lp` is -inf if the log densities of points cannot be compared. `best` is then only the latest point.
    """
    spent = f"It has made {calls:,} calls so far. " if calls else ""
    values = ", ".join(f"{name!r}: {_written(value)}" for name, value in best.items())
    advice = "To give the next run that start, pass it as `initvals`."
    if is_resumable:
        advice = "The run holds what it has learned, and `resume` goes on from there."
    elif is_cached:
        advice = "To go on, run it again with the same `random_seed` and start: the cache replays the calls."
    elif calls:
        advice += " With black_box(cache=...) and a `random_seed`, a later run would not repeat the calls."
    which = f"best point so far, with a log density of {lp:.6g}," if lp > -np.inf else "latest point"
    return f"{spent}The {which} is {{{values}}}. It may be far from the posterior. {advice}"


def _written(value: np.ndarray) -> str:
    """Format an array as Python code that the user can paste."""
    text = np.array2string(
        np.asarray(value), separator=", ", threshold=_MOST_SHOWN, formatter={"float_kind": "{:.8g}".format}
    )
    return " ".join(text.split())
