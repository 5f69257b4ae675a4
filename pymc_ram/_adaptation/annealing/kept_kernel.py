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

# A proposal for the kept draws makes a multiple of the iterations that tuning found necessary.
LONGER_MOVES = 2  # the smallest multiple
_LONGER = 3  # the largest multiple
# The largest multiple if the run goes on for as long as it needs, so that calls count most.
_LONGEST_MOVES = 8
# The largest multiple applies to at least this many iterations, however few the posterior's core needs, since
# tuning seldom sees a long tail.
_IN_A_TAIL = 30
_OPERATIONS = 1e7  # arithmetic operations that such a proposal can afford
_FOR_AN_OUTPUT = 30  # the cost of one output's likelihood, in operations
# Delayed acceptance makes one step on the true density in this many evaluations, if calls count most and
# training has found no fault.
_RARE_STEPS = 17
_LARGE_ERROR = 0.3  # nats of emulator error above which every other proposal is a short trajectory
_BRIEF = 0.6  # the length of that trajectory, in standard deviations
_STAY = 0.1  # the chance that a kept draw has no accepted move, if the user has fixed the number of draws
# The fewest points in a run of the multiple-proposal kernel, whose efficiency grows with them.
_SHORTEST_RUN = 32
_FEWEST_RUNS = 3  # a chain's share of the budget must pay for this many runs
_TINIEST_RUN = 4  # the fewest points to which a budget may cut a run
_AMPLE = 1e9  # a finite cap on a run's points, for when there is no budget
_FOR_NOISE = 32  # effective draws in a run on a noisy solver. It has this many times exp(variance) points
_NOISIEST = 3.0  # cap on that variance of the log density


def choose(
    inner: Metropolis, emulator: Emulator, trainings: Sequence[Training], options: EmulationOptions,
    is_alone: bool,
) -> Kernel:  # fmt: skip
    """Return the kernel for the kept draws, in which `inner` makes the proposals on the emulator."""
    economy = options.economy
    if not economy.is_exact:
        return Approximate(inner, emulator)
    if economy.is_shared and is_alone:  # the run makes as many draws as it needs
        cycle = _RARE_STEPS if all(each.is_sound for each in trainings) else CYCLE
        # With a network, draws that repeat the last would only make the saved run larger.
        moves = round(1 / max(trainings[0].acceptance, 0.15)) if inner.hamiltonian else 1
    else:
        cycle, moves = CYCLE, max(map(_moves, trainings))
    # The logarithm of an unbiased estimate is too low on average, most of all in the noisier tails. So the
    # emulator is flattened there.
    if emulator.noise:
        emulator = emulator._replace(level=trainings[0].level - (inner.walk.S.shape[1] / 2) ** 0.5)
        each = math.exp(min(emulator.noise**2, _NOISIEST)) * (0.5 if economy.is_shared else 1.5)
        moves = max(round(each), 1) if is_alone else moves
    return exact(inner, emulator, moves, options, is_alone, cycle)


def exact(
    inner: Metropolis, emulator: Emulator, moves: int, options: EmulationOptions, is_alone: bool,
    cycle: int = CYCLE,
) -> Kernel:  # fmt: skip
    """Return a multiple-proposal kernel for batches or noise, and otherwise delayed acceptance.

    A noisy solver gets multiple proposals even on one worker, since single ones would take twice the calls.
    If a Hamiltonian kernel's emulator has large errors, every other move of delayed acceptance is one short
    trajectory.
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
    """Return the tuned kernel with the iterations of one proposal for the kept draws.

    Iterations on the emulator are cheap, but their cost must stay small beside that of a call.
    """
    needed = tuned.iterations
    affordable = _OPERATIONS / sum(part.operations + _FOR_AN_OUTPUT * part.size for part in emulator.parts)
    longest = _LONGEST_MOVES if options.economy.is_shared else _LONGER
    longer = np.clip(affordable, LONGER_MOVES * needed, longest * max(needed, _IN_A_TAIL))
    return replace(tuned, iterations=max(round(longer), options.surrogate.iterations))


def _moves(training: Training) -> int:
    """Return the number of delayed-acceptance moves in one draw."""
    moves = math.ceil(math.log(_STAY) / math.log(1 - np.clip(training.acceptance, 0.25, 0.99)))
    return max(moves, round(1 + min(training.error, 2.0) ** 2))  # a few large errors make the chain stick
