"""Which kernel makes the kept draws on a trained emulator, and how long its moves are."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._kernels.approximate import Approximate
from ..._kernels.delayed import CYCLE, DelayedAcceptance
from ..._kernels.metropolis import Metropolis
from ..._kernels.multiproposal import MultiProposal
from ..._surrogate.emulator import Emulator
from ..._surrogate.training import Training
from ..options import EmulationOptions
from ..report import Kernel

# A kept move has so many times the iterations that it needs: at least, at most, and where calls count most.
LONGER_MOVES, _LONGER, _LONGEST_MOVES = 2, 3, 8
_IN_A_TAIL = (
    30  # iterations that it may need however few the core takes, since tuning seldom sees a long tail
)
_OPERATIONS, _FOR_AN_OUTPUT = 1e7, 30  # of arithmetic: in such a move, and in the likelihood of one output
_RARE_STEPS = 17  # the cycle of delayed acceptance, where calls count most and training has found no fault
_LARGE_ERROR, _BRIEF = 0.3, 0.6  # nats; and the length of a short trajectory, in standard deviations
_STAY = 0.1  # the chance that a kept draw has no accepted move, if their number is the user's
_SHORTEST_RUN = 32  # of a multiple-proposal kernel, whose efficiency grows with it
_FEWEST_RUNS, _TINIEST_RUN, _AMPLE = 3, 4, 1e9  # for which a chain's calls must do; and bounds on such a run
_FOR_NOISE, _NOISIEST = 32, 3.0  # such a run, in effective draws; and the most variance that lengthens it


def choose(
    inner: Metropolis, emulator: Emulator, trainings: Sequence[Training], options: EmulationOptions,
    is_alone: bool,
) -> Kernel:  # fmt: skip
    """`inner` makes the proposals on the emulator."""
    economy = options.economy
    if not economy.is_exact:
        return Approximate(inner, emulator)
    if economy.is_shared and is_alone:  # the run is as long as it needs to be
        cycle = _RARE_STEPS if all(each.is_sound for each in trainings) else CYCLE
        # With a network, draws that repeat the last would only make the saved run larger.
        moves = round(1 / max(trainings[0].acceptance, 0.15)) if inner.hamiltonian else 1
    else:
        cycle, moves = CYCLE, max(map(_moves, trainings))
    if emulator.noise:  # the mean of a log estimate is too low, and most of all in the noisier tails
        emulator = emulator._replace(level=trainings[0].level - (inner.walk.S.shape[1] / 2) ** 0.5)
        each = math.exp(min(emulator.noise**2, _NOISIEST)) * (0.5 if economy.is_shared else 1.5)
        moves = max(round(each), 1) if is_alone else moves
    return exact(inner, emulator, moves, options, is_alone, cycle)


def exact(
    inner: Metropolis, emulator: Emulator, moves: int, options: EmulationOptions, is_alone: bool,
    cycle: int = CYCLE,
) -> Kernel:  # fmt: skip
    """Noise gets multiple proposals even on one worker. One at a time, they would take twice the calls.

    With large errors in many dimensions, half of the moves of delayed acceptance are one short trajectory.
    """
    economy = options.economy
    affordable = int(np.clip(economy.calls / economy.chains / _FEWEST_RUNS, _TINIEST_RUN, _AMPLE))
    if is_alone and emulator.noise:
        wanted = _FOR_NOISE * math.exp(min(emulator.noise**2, _NOISIEST))
        size = min(economy.room * math.ceil(wanted / economy.room), affordable)
        return MultiProposal(inner, emulator, size, options.evaluations or moves, emulator.undervalued)
    if is_alone and economy.batch > 1:
        size = min(economy.room * math.ceil(_SHORTEST_RUN / economy.batch), affordable)
        return MultiProposal(inner, emulator, size)
    brief = None
    if (own := inner.hamiltonian) and emulator.usual_error > _LARGE_ERROR:
        short = own._replace(steps=max(round(_BRIEF / own.step), 1), share=1.0)
        brief = replace(inner, hamiltonian=short, iterations=1)
    return DelayedAcceptance(inner, emulator, moves, options.evaluations, cycle, brief)


def lengthened(tuned: Metropolis, emulator: Emulator, options: EmulationOptions) -> Metropolis:
    """With the iterations of a kept move. They are cheap, but their cost must stay small beside a call's."""
    needed = tuned.iterations
    affordable = _OPERATIONS / sum(part.operations + _FOR_AN_OUTPUT * part.size for part in emulator.parts)
    longest = _LONGEST_MOVES if options.economy.is_shared else _LONGER
    longer = np.clip(affordable, LONGER_MOVES * needed, longest * max(needed, _IN_A_TAIL))
    return replace(tuned, iterations=max(round(longer), options.surrogate.iterations))


def _moves(training: Training) -> int:
    """Of delayed acceptance, in a draw."""
    moves = math.ceil(math.log(_STAY) / math.log(1 - np.clip(training.acceptance, 0.25, 0.99)))
    return max(moves, round(1 + min(training.error, 2.0) ** 2))  # a few large errors make long stays
