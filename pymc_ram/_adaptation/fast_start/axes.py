"""The fast start's first phase, which finds each coordinate's scale across many orders of magnitude."""

import math

import numpy as np

from ..._internals.numba.routines import routine
from ..._kernels.chain import Chain, Stages
from ..._kernels.metropolis import Metropolis
from ..._kernels.state import Move, State, copy
from .. import noise
from ..chain import TuningChain, iterate
from .phase import RESCALE_FROM, Progress, StartPhase, adopt, delayed_counter

_SWEEPS = 40  # sweeps over the axes. Each can triple a step or cut it to a fifth: some 15 decades each way
_AVERAGED = 10  # the last sweeps, over which the steps' lengths are averaged
_STRIDE_ON = 3.0  # the factor on an axis's step after it is accepted
_TURN_BACK = -0.5  # the factor on an axis's step after it is rejected
_FAR_TOO_LONG = -100.0  # the change in log density, in nats, from which a rejected step was far too long
_TURN_WELL_BACK = -0.2  # the factor on a step that was far too long


class AxisSteps:
    """Proposals along one axis at a time, in place of the kernel's. They are not reversible."""

    def __init__(self, tuning: TuningChain) -> None:
        self._seen, self._limit = tuning.restraint, tuning.rule.limit
        self.steps = 0.5 + 1e-6 * np.abs(tuning.state.x)  # signed; long enough to change a huge coordinate

    def add_to(self, stages: Stages, chain: Chain, kernel: Metropolis) -> None:
        seen = self._seen.low, self._seen.high, self._seen.fraction
        stages.propose = [_propose.bind(chain.rng, chain.state, self.steps)]
        stages.record = [_adapt.bind(chain.state, self.steps, *seen, self._limit)]


class AxisSearch(StartPhase):
    """The phase that steps along each axis in turn, and so climbs while it finds the scales. It runs once."""

    def __init__(self, tuning: TuningChain, progress: Progress, is_noisy: bool) -> None:
        super().__init__(tuning, progress)
        self._is_noisy, self._axes = is_noisy, AxisSteps(tuning)
        self._log_lengths = np.zeros_like(tuning.state.x)

    def begin(self) -> int:
        return 0 if self.progress.cycles else _SWEEPS * int(self.tuning.state.x.shape[1])

    def run(self, done: int, budget: int) -> int:
        tuning, d = self.tuning, int(self.tuning.state.x.shape[1])
        count = min(budget, d - done % d)
        if self._is_noisy:  # one lucky estimate would reject everything, and shrink every length to nothing
            noise.estimate_again(tuning.chain, self._axes.steps)
            count = 1
        walkers, tuning.chain.walkers = tuning.chain.walkers, None  # each step needs the last one's result
        iterate(tuning.chain, tuning.kernel, count, self._axes, tuning.restraint)
        tuning.chain.walkers = walkers
        sweeps, within = divmod(done + count, d)
        if not within and sweeps > _SWEEPS - _AVERAGED:
            self._log_lengths += np.log(np.abs(self._axes.steps)) / _AVERAGED
        return count

    def end(self) -> None:
        deviations = np.exp(self._log_lengths) / 2  # the steps settle at about twice a conditional sd
        adopt(self.tuning, self.tuning.rule.spread * deviations[:, :, None] * np.eye(deviations.shape[1]))
        self.tuning.rule_state.counters["scale_n"] = RESCALE_FROM + delayed_counter(self.tuning)


@routine
def _propose(rng: np.random.Generator, state: State, steps: np.ndarray) -> None:
    for g in range(len(steps)):
        member = state.members[g]
        i = int(member["iterations"]) % steps.shape[1]
        member["move"] = Move.WALK.value
        member["correction"] = 0.0
        copy(state.x[g], state.y[g])
        state.y[g, i] += steps[g, i] * (0.5 + rng.random())


@routine
def _adapt(
    state: State, steps: np.ndarray, lows: np.ndarray, highs: np.ndarray, fractions: np.ndarray, limit: float
) -> None:
    """Lengthen an accepted step. Reverse and shorten a rejected one, and more so if it was far too long."""
    for g in range(len(steps)):
        member = state.members[g]
        i, change = int(member["iterations"]) % steps.shape[1], member["gain"] + member["correction"]
        ratio = (
            _STRIDE_ON if member["accepted"] else _TURN_BACK if change > _FAR_TOO_LONG else _TURN_WELL_BACK
        )
        if change == 0.0:  # the step is too short, or on a plateau. Reject it, and look further the other way
            ratio, member["accepted"] = -_STRIDE_ON, 0.0
            lows[g, i], highs[g, i] = min(lows[g, i], state.y[g, i]), max(highs[g, i], state.y[g, i])
        step = steps[g, i] * fractions[g] * ratio
        steps[g, i] = math.copysign(min(max(abs(step), 1.0 / limit), limit), step)
