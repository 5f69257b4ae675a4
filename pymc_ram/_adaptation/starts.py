"""Where the chains that share a tuning begin. They must begin apart, or R-hat would mean nothing."""

from collections.abc import Sequence

import numpy as np

from .._algebra import algebra
from .._kernels.trace import Path
from .._surrogate.design import spaced
from .._surrogate.oracle import Call
from .._surrogate.training import Training
from .options import Economy

_LOW = 0.2  # the share of a path, lowest in log density, from which no start is taken
_LATEST = 1200  # the number of an emulator's latest calls among which starts are chosen


def spread(x: np.ndarray, economy: Economy) -> list[np.ndarray | None]:
    """Pick rows of x that lie far apart: one for the tuning chain, and one for each other chain."""
    count = 1 + len(economy.starts)
    with algebra():
        places = x / (x.std(axis=0) + 1e-300)
        picks = spaced(places, np.ones(len(x)), np.median(places, axis=0)[None], count) or [0]
    return list(x[np.resize(picks, count)])


def along(path: Path, x: np.ndarray, economy: Economy) -> list[np.ndarray | None]:
    """Pick starts from the typical points of a chain's path. If the path is empty, all chains start at x."""
    lp = path.marks["lp"]
    return spread(path.points[lp >= np.quantile(lp, _LOW)] if len(lp) else x[None].copy(), economy)


def among(by_mode: Sequence[Training], economy: Economy) -> list[np.ndarray | None]:
    """Pick starts from the typical ones of an emulator's latest calls, which are nearest to the posterior."""
    usual: list[Call] = []
    for training in by_mode:
        calls = training.plausible()[-_LATEST:]
        # A Gaussian's log density has the standard deviation sqrt(d / 2).
        lowest = training.level - (len(calls[0].x) / 2) ** 0.5
        usual += [call for call in calls if call.lp >= lowest] or [max(calls, key=lambda call: call.lp)]
    return spread(np.array([call.x for call in usual]), economy)
