"""Tuning on a log density that is a random estimate."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._internals.numba.routines import routine
from .._kernels.chain import Chain, Stages
from .._kernels.metropolis import Metropolis
from .._kernels.state import Move, State
from .._kernels.walk import Walk
from .chain import iterate

_MEASURING_SHARE = 0.25  # the share of the iterations that measure the acceptance rate which noise allows
_ATTEMPTS = 50  # tries at getting an estimate of the density that is above 0
_HOPELESS = 3.0  # the noise's standard deviation, in nats, if no point has two estimates above 0
_NUDGE = 1e-3  # the share of a step that gives a new estimate, and hardly changes the true log density


@dataclass(frozen=True)
class _Nudges:
    """Proposals that hardly move, in place of the kernel's. Only noise can cause their rejection."""

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        stages.propose, stages.record = [_nudge.bind(chain.rng, chain.state, kernel.walk)], []


def reachable(chain: Chain, kernel: Metropolis, budget: int) -> tuple[float, int]:
    """Return the acceptance rate of the shortest steps, and the iterations that are left of the budget.

    Noise alone rejects proposals. If this rate were below the target, the rule would shrink S to nothing.
    """
    count, alpha = max(1, int(_MEASURING_SHARE * budget)), 0.0
    for _ in range(count):
        iterate(chain, kernel, 1, _Nudges())
        alpha += chain.state.members["alpha"][0]
    return float(alpha / count), max(1, budget - count)


def deviation(acceptance: float) -> float:
    """The standard deviation of normal noise at which the shortest steps have this acceptance rate.

    The formula is from Pitt and others (2012).
    """
    return float(-math.sqrt(2) * ndtri(max(acceptance, 1e-6) / 2))


def nudged(points: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return np.asarray(points + _NUDGE * widths + 1e-9 * np.abs(points))


def estimate_again(chain: Chain, widths: np.ndarray) -> None:
    """Nudge the chain's point to get a new estimate of its log density, unless that estimate is -inf."""
    if chain.log_density(y := nudged(chain.state.x, widths)) > -np.inf:
        chain.state.x[:], members = y, chain.state.members
        for name in ("lp", "huge", "excess"):
            members[name] = members[f"proposed_{name}"]


def between(first: np.ndarray, second: np.ndarray) -> float:
    """The noise's standard deviation, from two estimates of the log density at each of some points.

    The gaps are capped, so that no wild estimate dominates. An estimate of the density that is 0 with
    probability q adds what normal noise of variance -log(1 - q) would.
    """
    finite = np.isfinite(first).astype(int) + np.isfinite(second)
    if not len(gaps := np.abs(first[finite == 2] - second[finite == 2])):
        return _HOPELESS
    spread = np.minimum(gaps, 3 * np.quantile(gaps, 0.75)).mean() * math.sqrt(math.pi) / 2
    return math.sqrt(spread**2 + math.log(finite.sum() / (2 * len(gaps))))


def find_estimate(chain: Chain, widths: np.ndarray) -> None:
    """If the chain's log density is -inf, try for a finite estimate at points ever further beside it.

    A particle filter may collapse by chance, even at a good point.
    """
    for attempt in range(_ATTEMPTS):
        if chain.state.lp > -np.inf:
            return
        estimate_again(chain, (1 + attempt) * widths)


@routine
def _nudge(rng: np.random.Generator, state: State, walk: Walk) -> None:
    for g in range(len(state.members)):
        state.members[g]["move"], state.members[g]["correction"] = Move.OFFERED.value, 0.0
        for i in range(state.x.shape[1]):
            state.y[g, i] = state.x[g, i] + _NUDGE * walk.scale[g] * walk.columns[g, i, i] * (
                rng.random() - 0.5
            )
