"""What `sample_until` says of a run that has not converged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymc import Model

from .._compat import Run
from .._model.layout import Point
from .._steps.stopping import how_to_go_on
from . import jobs
from .chains import Track
from .convergence import Goal, Verdict
from .resume import Steps, can_resume
from .starts import constrainer

_ENDINGS = {
    "max_draws": "It reached `max_draws`",
    "max_time": "It reached `max_time`",
    "interrupted": "It was interrupted",
    "dead_worker": "Its workers died",
    "modes": "It stopped early",
}
_HUNG = (
    " A chain did not stop in time, and its last draws and calls are lost. If its solver hangs, give that a "
    "black_box(timeout=...). A worker of your own executor may still be busy with it."
)


class Ending(NamedTuple):
    reason: str
    has_hung: bool
    goal: Goal
    verdict: Verdict | None
    tracks: Sequence[Track]


def advice(ending: Ending, idata: Run, step: Steps, model: Model) -> str:
    text = f"`sample_until` did not converge. {_ENDINGS[ending.reason]}"
    if idata.posterior.sizes["draw"]:
        text += _on_draws(ending, idata, can_resume(idata, step, model))
    else:
        calls, best = sum(track.calls for track in ending.tracks), _best(ending.tracks, model)
        text += " before tuning had ended, so the posterior is empty. "
        text += how_to_go_on(calls, best, jobs.has_cache(model))
    return text + _HUNG * ending.has_hung + jobs.advice_on_deaths(model) * (ending.reason == "dead_worker")


def _best(tracks: Sequence[Track], model: Model) -> Point:
    point = max(tracks, key=lambda track: (track.best[0], track.draws)).best[1]
    with np.errstate(all="ignore"):
        return constrainer(model)(point)


def _on_draws(ending: Ending, idata: Run, is_resumable: bool) -> str:
    sizes, verdict = idata.posterior.sizes, ending.verdict
    text = f", with {sizes['draw']:,} draws in {sizes['chain']} of {len(ending.tracks)} chains"
    shortfalls = ending.goal.shortfalls(verdict) if verdict else []
    text += f": {', and '.join(shortfalls)}." if shortfalls else "."
    if verdict and not verdict.is_whole:
        text += " There was no time to judge every element."
    if verdict and verdict.split and shortfalls:
        return (
            f"{text} The chains sit in different modes of {verdict.split}, and more draws will not join "
            "them. Use TemperedRAM, or rule modes out with a prior or an ordering."
        )
    return f"{text} `resume` can extend it." if is_resumable else f"{text} For more draws, run it again."
