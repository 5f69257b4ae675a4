"""What to tell a user whose run has stopped in tuning."""

from collections.abc import Mapping

import numpy as np

_MOST_SHOWN = 50  # numbers of one variable


def how_to_go_on(calls: int, best: Mapping[str, np.ndarray], is_cached: bool) -> str:
    spent = f"It has made {calls:,} calls so far. " if calls else ""
    values = ", ".join(f"{name!r}: {_written(value)}" for name, value in best.items())
    advice = "To start there next time, pass it as `initvals`."
    if is_cached:
        advice = "To go on, run it again with the same `random_seed` and start: the cache replays the calls."
    elif calls:
        advice += " With black_box(cache=...) and a `random_seed`, a later run would not repeat the calls."
    return f"{spent}The best point is {{{values}}}. {advice}"


def _written(value: np.ndarray) -> str:
    """As Python, to be pasted."""
    text = np.array2string(
        np.asarray(value), separator=", ", threshold=_MOST_SHOWN, formatter={"float_kind": "{:.8g}".format}
    )
    return " ".join(text.split())
