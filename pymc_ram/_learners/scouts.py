"""Climbing again from the starting point, in case the chain has taken a wrong turn.

Nonlinear models have false modes, such as a pole that cancels a zero, and some climbs end there.
"""

import copy
import math

import numpy as np
from scipy.linalg import solve_triangular

from .._adaptation.fast_start.suggestions import log_volume
from .._chain.learner import Host, Learner
from .._kernels.driver import Kernel
from .factor import FactorLearner
from .modes import COMPARABLE, ModeWatch, Sighting
from .rounds import Rounds

LARGEST = 20
"""In more dimensions a climb takes so much of tuning that a move would come too late."""

_MOST_SCOUTS = 3
_IF_CURVED = 2  # scouts that must agree with the chain, since a curve means a nonlinear model
_LAST_DRAW = 400  # at which one may set out, so that most of the usual tuning is left after a move
_PACE = 8  # a scout's iterations beside each of the chain's draws, per dimension
_MOST_DRAWS = 75  # that one scout has
_SETTLED = 3  # calm rounds, of the chain before scouts set out, and of a scout before it is judged
_HIGHER, _HEAVIER = 3.0, 6.0  # nats by which a mode must be better, in log density and in log mass
_WITHIN = 1.5  # times the distance between two of the chain's points, if S is right


class Scouts(Learner):
    """Sends one after another, until one arrives where the chain is, or as high.

    The chain moves only to a mode with hundreds of times the mass, and `ModeWatch` hears of the others.
    """

    def __init__(self, factor: FactorLearner, rounds: Rounds, watch: ModeWatch) -> None:
        self._factor, self._rounds, self._watch = factor, rounds, watch
        self._origin: Kernel | None = None
        self._scout: Kernel | None = None

    def start(self, chain: Host) -> None:
        self._origin, self._sent, self._agreed = copy.deepcopy(chain.kernel), 0, 0

    def tune(self, chain: Host) -> None:
        own = self._factor.fast_start
        if not (self._origin and own):
            return
        if self._scout:
            self._advance(chain, self._scout)
        elif self._sent == _MOST_SCOUTS or chain.draws > _LAST_DRAW:
            self.freeze(chain)
        elif own.calm[0] >= _SETTLED and self._agreed < (_IF_CURVED if chain.kernel.curve else 1):
            self._send(chain, copy.deepcopy(self._origin))

    def _send(self, chain: Host, scout: Kernel) -> None:
        self._scout, self._sent = scout, self._sent + 1
        self._fast_start = self._factor.new_fast_start(scout)
        first_steps = scout.proposal.axes  # the chain's all went upward
        first_steps *= chain.driver.rng.choice([-1.0, 1.0], first_steps.shape)
        self._levels: list[list[tuple[float, float]]] = []

    def _advance(self, chain: Host, scout: Kernel) -> None:
        if _has_joined(scout, chain.kernel):
            self._scout, self._agreed = None, self._agreed + 1
            return
        with chain.driver.lent_to(scout) as driver:
            self._fast_start.advance(driver, _PACE * scout.walkers.x.shape[1])
        self._levels.append([_level(scout), _level(chain.kernel)])
        if self._fast_start.calm[0] >= _SETTLED or len(self._levels) == _MOST_DRAWS:
            self._judge(chain, scout)

    def _judge(self, chain: Host, scout: Kernel) -> None:
        """S gives the volume of a mode only if that is straight. A covariance gives the most it can be."""
        theirs, ours = np.mean(self._levels[len(self._levels) * 2 // 3 :], axis=0)
        (higher, heavier), self._scout = theirs - ours, None
        unseen = max(_log_spread(self._rounds.path.points) - _log_volume(chain.kernel), 0.0)
        if higher > _HIGHER and heavier - unseen > _HEAVIER:
            self._factor.fast_start, self._agreed = self._fast_start, 0
            chain.move_to_mode(scout)
        elif heavier > -COMPARABLE:
            self._agreed += abs(higher) < _HIGHER
            self._watch.seen.append(Sighting(scout.walkers.x[0], *theirs))

    def freeze(self, chain: Host) -> None:
        self._origin = self._scout = None


def _log_volume(kernel: Kernel) -> float:
    S = kernel.proposal.S / kernel.rule.spread
    return float(S.shape[1] * log_volume(S)[0])


def _log_spread(points: np.ndarray) -> float:
    """The same from points. Their covariance is never formed, since it could overflow."""
    root = np.linalg.qr((points - points.mean(axis=0)) / math.sqrt(len(points)), mode="r")
    with np.errstate(divide="ignore"):
        return float(np.log(np.abs(root.diagonal())).sum())


def _level(kernel: Kernel) -> tuple[float, float]:
    """The log density, and a rough log mass of the mode."""
    return kernel.walkers.first_total, kernel.walkers.first_total + _log_volume(kernel)


def _has_joined(scout: Kernel, kernel: Kernel) -> bool:
    offset = (scout.walkers.x - kernel.walkers.x)[0]
    steps = solve_triangular(kernel.proposal.S[0], offset, lower=True, check_finite=False)
    return math.hypot(*steps) * kernel.rule.spread < _WITHIN * math.sqrt(2 * len(offset))
