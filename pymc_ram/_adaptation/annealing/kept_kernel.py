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


def choose(
    inner: Metropolis, emulator: Emulator, trainings: Sequence[Training], options: EmulationOptions,
    is_alone: bool,
) -> Kernel:  # fmt: skip
    """`inner` makes the proposals on the emulator."""
    economy = options.economy
    if not economy.is_exact:
        return Approximate(inner, emulator)
    if economy.batch > 1 and is_alone:
        return MultiProposal(inner, emulator, economy.room * math.ceil(_SHORTEST_RUN / economy.batch))
    if economy.is_shared and is_alone:  # the run is as long as it needs to be
        cycle = _RARE_STEPS if all(each.is_sound for each in trainings) else CYCLE
        # With a network, draws that repeat the last would only make the saved run larger.
        moves = round(1 / max(trainings[0].acceptance, 0.15)) if inner.hamiltonian else 1
        return delayed_acceptance(inner, emulator, moves, options.evaluations, cycle)
    return delayed_acceptance(inner, emulator, max(map(_moves, trainings)), options.evaluations)


def delayed_acceptance(
    inner: Metropolis, emulator: Emulator, moves: int, evaluations: int | None, cycle: int = CYCLE
) -> DelayedAcceptance:
    """With large errors in many dimensions, half of its moves are one short trajectory."""
    brief = None
    if (own := inner.hamiltonian) and emulator.usual_error > _LARGE_ERROR:
        short = own._replace(steps=max(round(_BRIEF / own.step), 1), share=1.0)
        brief = replace(inner, hamiltonian=short, iterations=1)
    return DelayedAcceptance(inner, emulator, moves, evaluations, cycle, brief)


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
