"""Looking for a better mode, once an ordinary chain has settled in one.

Nonlinear models have false modes, such as a pole that cancels a zero, and some chains end there.
"""

import math

import numpy as np

from ..._algebra import algebra
from ..._surrogate.oracle import Oracle, Unsuited
from ..chain import TuningChain
from ..fast_start.phase import adopt
from ..report import OtherMode
from .ends import QUICK, Effort, Ends
from .multistart import MultiStart, Survey

LARGEST = 20
"""In more dimensions, the differences of one climb cost as much as all of tuning."""

SETTLED = 3
"""The stationary cycles of the fast start after which the check is made."""

LAST_DRAW = 400
"""At which it may be, so that most of the usual tuning is left after a move."""

_HIGHER, _HEAVIER = 3.0, 6.0  # nats by which a mode must be better, in log density and in log mass
_JITTERED = 3  # starts for a solver: most chains that begin between two modes then see both


def check(
    tuning: TuningChain, oracle: Oracle, origin: np.ndarray, S: np.ndarray, path: np.ndarray, is_costly: bool
) -> tuple[bool, list[OtherMode]]:
    """Move the chain only to a mode with hundreds of times the mass. Return whether it has, and others.

    The chain began at `origin`, with the factor S. A solver may not bear draws from the prior, so its climbs
    begin within one such step of there.
    """
    starts, effort = [origin], QUICK
    if is_costly:
        starts += list(origin + oracle.rng.uniform(-1, 1, (_JITTERED, len(origin))) @ S.T)
        effort = Effort(1 + len(starts), 1 + len(starts))
    try:
        survey = Survey.at(oracle, tuning.state.x[0])
        search = MultiStart(oracle, survey, effort, survey.start, starts)
        while not search.is_done:
            search.advance()
        return _act(tuning, search.ends, path)
    except Unsuited:
        pass
    finally:
        oracle.end()
    return False, []


def _act(tuning: TuningChain, ends: Ends, path: np.ndarray) -> tuple[bool, list[OtherMode]]:
    """Curvature gives a mode's volume only if that is straight. The path gives the most that it can be."""
    own, best = ends.modes[0], ends.best
    with algebra():
        root = np.linalg.qr((path - path.mean(axis=0)) / math.sqrt(len(path)), mode="r")
        most_mass = np.fmax(own.log_mass, own.call.lp + np.log(np.abs(root.diagonal())).sum())
    if not (best.call.lp > own.call.lp + _HIGHER and best.log_mass > most_mass + _HEAVIER):
        return False, ends.other_modes(own)
    tuning.state.x[:] = tuning.kernel.domain.wrapped(best.call.x[None])
    tuning.chain.refresh()
    tuning.forget_counts()
    adopt_covariance(tuning, best.gaussian.root)
    return True, ends.other_modes(best)


def adopt_covariance(tuning: TuningChain, root: np.ndarray) -> None:
    """Set S for a Gaussian whose covariance is root^T root."""
    with algebra():
        lower = np.linalg.qr(root, mode="r").T
        adopt(tuning, (tuning.rule.spread * lower * np.sign(lower.diagonal()))[None])
