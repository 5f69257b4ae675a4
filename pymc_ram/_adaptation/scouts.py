"""Climbing again from the starting point, in case the chain has taken a wrong turn.

Nonlinear models have false modes, such as a pole that cancels a zero, and some climbs end there.
"""

import copy
import math

import numpy as np
from scipy.linalg import solve_triangular

from .chain import TuningChain
from .factor import FactorAdaptation
from .fast_start.axes import AxisSearch
from .fast_start.schedule import FastStart
from .fast_start.suggestions import log_volume
from .modes.multistart import COMPARABLE
from .options import TuningOptions
from .report import OtherMode
from .windows import Windows

LARGEST = 20
"""In more dimensions a climb takes so much of tuning that a move would come too late."""

_MOST_SCOUTS = 3
_IF_CURVED = 2  # scouts that must agree with the chain, since a curve means a nonlinear model
_LAST_DRAW = 400  # at which one may set out, so that most of the usual tuning is left after a move
_PACE = 8  # a scout's iterations beside each of the chain's draws, per dimension
_MOST_DRAWS = 75  # that one scout has
_SETTLED = 3  # stationary cycles, of the chain before scouts set out, and of a scout before it is judged
_HIGHER, _HEAVIER = 3.0, 6.0  # nats by which a mode must be better, in log density and in log mass
_WITHIN = 1.5  # times the distance between two of the chain's points, if S is right


class Scouts:
    """Sends one after another, until one arrives where the chain is, or as high."""

    def __init__(self, tuning: TuningChain, options: TuningOptions) -> None:
        self._tuning, self._options, self._origin = tuning, options, copy.deepcopy(tuning)
        self._scout: TuningChain | None = None
        self._sent = self._agreed = 0

    def advance(self, factor: FactorAdaptation, windows: Windows, modes: list[OtherMode]) -> bool:
        """Return whether the chain has moved to a far better mode."""
        tuning, scout = self._tuning, self._scout
        if not factor.fast_start:
            return False
        if not scout:
            is_wanted = self._agreed < (_IF_CURVED if tuning.kernel.transport else 1)
            may_go = self._sent < _MOST_SCOUTS and tuning.draws <= _LAST_DRAW
            if is_wanted and may_go and factor.fast_start.stationary[0] >= _SETTLED:
                self._scout, self._sent = copy.deepcopy(self._origin), self._sent + 1
                self._scout.chain.evaluations = 0
                self._fast_start = FastStart.of(self._scout, self._options)
                first_phase = self._fast_start._phases[0]
                if isinstance(first_phase, AxisSearch):  # the chain's first steps all went upward
                    first_phase._axes.steps *= tuning.chain.rng.choice([-1.0, 1.0], tuning.state.x.shape)
                else:
                    tuning.chain.rng.choice([-1.0, 1.0], tuning.state.x.shape)
                self._levels: list[list[tuple[float, float]]] = []
            return False
        if _has_joined(scout, tuning):
            self._scout, self._agreed = None, self._agreed + 1
            return False
        if not scout.chain.is_connected(tuning.chain.rng):
            scout.chain.connect(tuning.chain.density, tuning.chain.rng)
        self._fast_start.advance(_PACE * scout.state.x.shape[1])
        tuning.chain.evaluations, scout.chain.evaluations = (
            tuning.chain.evaluations + scout.chain.evaluations,
            0,
        )
        self._levels.append([_level(scout), _level(tuning)])
        if self._fast_start.stationary[0] < _SETTLED and len(self._levels) < _MOST_DRAWS:
            return False
        theirs, ours = np.mean(self._levels[len(self._levels) * 2 // 3 :], axis=0)
        (higher, heavier), self._scout = theirs - ours, None
        unseen = max(_log_spread(windows.path.points) - _log_volume(tuning), 0.0)
        if higher > _HIGHER and heavier - unseen > _HEAVIER:
            tuning.state.x[:] = scout.state.x
            tuning.set_factor(scout.S)
            tuning.chain.refresh()
            tuning.forget_counts()
            factor.fast_start, self._agreed = FastStart.afresh(tuning, self._options), 0
            return True
        if heavier > -COMPARABLE:
            self._agreed += abs(higher) < _HIGHER
            modes.append(OtherMode(scout.state.x[0], *theirs))
        return False


def _log_volume(tuning: TuningChain) -> float:
    S = tuning.S / tuning.rule.spread
    return float(S.shape[1] * log_volume(S)[0])


def _log_spread(points: np.ndarray) -> float:
    root = np.linalg.qr((points - points.mean(axis=0)) / math.sqrt(len(points)), mode="r")
    with np.errstate(divide="ignore"):
        return float(np.log(np.abs(root.diagonal())).sum())


def _level(tuning: TuningChain) -> tuple[float, float]:
    return tuning.state.lp, tuning.state.lp + _log_volume(tuning)


def _has_joined(scout: TuningChain, tuning: TuningChain) -> bool:
    offset = (scout.state.x - tuning.state.x)[0]
    steps = solve_triangular(tuning.S[0], offset, lower=True, check_finite=False)
    return math.hypot(*steps) * tuning.rule.spread < _WITHIN * math.sqrt(2 * len(offset))
