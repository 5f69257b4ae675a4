"""Where the chains that share an emulator begin. They must begin apart, or R-hat would mean nothing."""

from collections.abc import Sequence

import numpy as np

from ..._algebra import algebra
from ..._kernels.target import UNDERVALUED
from ..._surrogate.design import spaced
from ..._surrogate.oracle import Call
from ..._surrogate.training import Training
from .surrogate_chain import SurrogateChain

_LOW = 1.0  # standard deviations of a Gaussian's log density, by which a start may be below the usual
_LATEST = 1200  # calls


def apart(
    by_mode: Sequence[Training], chain: SurrogateChain, ends: Sequence[Call | None]
) -> list[np.ndarray | None]:
    """One start for the tuning chain, and one for each other. They are the most distant of the usual calls.

    `ends` are the other modes to which the other chains' own starts have led. A chain begins there, or else
    it has no start, since the emulator does not reach so far.
    """
    x = np.array([call.x for training in by_mode for call in _usual(training)])
    with algebra():
        places = x / (x.std(axis=0) + 1e-300)
        picks = spaced(places, np.ones(len(x)), np.median(places, axis=0)[None], 1 + len(ends)) or [0]
    found: list[np.ndarray | None] = list(x[np.resize(picks, 1 + len(ends))])
    for i, end in enumerate(ends, 1):
        if end:
            found[i] = end.x if abs(end.lp - chain.log_density(end.x)) < UNDERVALUED else None
    return found


def _usual(training: Training) -> list[Call]:
    """Of the latest calls, which are the nearest to the posterior."""
    calls = training.plausible()[-_LATEST:]
    lowest = training.level - _LOW * (len(calls[0].x) / 2) ** 0.5
    return [call for call in calls if call.lp >= lowest] or [max(calls, key=lambda call: call.lp)]
