"""Which kernel makes the kept draws on a trained emulator, and how long its moves are."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._kernels.approximate import Approximate
from .._kernels.delayed import CYCLE, DelayedAcceptance
from .._kernels.metropolis import Metropolis
from .._kernels.multiproposal import MultiProposal
from .._surrogate.emulator import Surrogate
from .._surrogate.training import Training
from .options import EmulationOptions
from .report import Kernel

# A kept move has so many times the iterations that it needs: at least, at most, and where calls count most.
LONGER_MOVES, _LONGER, _LONGEST_MOVES = 2, 3, 8
_OPERATIONS, _FOR_AN_OUTPUT = 1e7, 30  # of arithmetic: in such a move, and in the likelihood of one output
_RARE_STEPS = 17  # the cycle of delayed acceptance, where calls count most and training has found no fault
_STAY = 0.15  # the chance that a kept draw has no accepted move, if their number is the user's
_SHORTEST_RUN = 32  # of a multiple-proposal kernel, whose efficiency grows with it


def choose(
    tuned: Metropolis,
    surrogate: Surrogate,
    trainings: Sequence[Training],
    options: EmulationOptions,
    is_alone: bool,
) -> Kernel:
    """`tuned` is the surrogate chain's kernel."""
    economy = options.economy
    inner = replace(tuned, iterations=_iterations(tuned.iterations, surrogate, options))
    if not economy.is_exact:
        return Approximate(inner, surrogate)
    if economy.batch > 1 and is_alone:
        return MultiProposal(inner, surrogate, economy.room * math.ceil(_SHORTEST_RUN / economy.batch))
    if economy.is_shared and is_alone:  # the run is as long as it needs to be
        cycle = _RARE_STEPS if all(each.is_sound for each in trainings) else CYCLE
        return DelayedAcceptance(inner, surrogate, 1, options.evaluations, cycle)
    return DelayedAcceptance(inner, surrogate, max(map(_moves, trainings)), options.evaluations)


def _iterations(needed: int, surrogate: Surrogate, options: EmulationOptions) -> int:
    """Of a kept move. They are cheap, but the emulator's own cost must stay small beside a call's."""
    fits = [each.emulator for each in surrogate.parts]
    affordable = _OPERATIONS / sum(
        e.weights.size + e.basis.size + _FOR_AN_OUTPUT * len(e.offset) for e in fits
    )
    longest = _LONGEST_MOVES if options.economy.is_shared else _LONGER
    longer = np.clip(affordable / needed, LONGER_MOVES, longest)
    return max(round(longer * needed), options.surrogate.iterations)


def _moves(training: Training) -> int:
    """Of delayed acceptance, in a draw."""
    moves = math.ceil(math.log(_STAY) / math.log(1 - np.clip(training.acceptance, 0.25, 0.99)))
    return max(moves, round(1 + min(training.error, 2.0) ** 2))  # a few large errors make long stays
