"""Which learners a chain has, beside the one for its factor."""

from dataclasses import replace

from .._chain.learner import Learner
from .._learners import curve, scouts
from .._learners.emulator import EmulatorLearner
from .._learners.factor import FactorLearner
from .._learners.jumps import JumpLearner
from .._learners.modes import ModeWatch
from .._learners.necks import NeckWatch
from .._learners.pace import BlockPace, MeasuredPace
from .._learners.rounds import Rounds
from .._model.block import BlockDensity
from .._numba.jit import IS_INTERPRETED
from .arguments import Options

_LARGEST_FOR_JUMPS = 300  # dimensions: the usual tuning cannot find a larger covariance well enough


def mixing(
    factor: FactorLearner,
    options: Options,
    density: BlockDensity,
    *,
    is_alone: bool,
    unasked: bool,
    may_scout: bool = True,
) -> list[Learner]:
    """Jumps, their curve, the number of iterations, scouts and the watch for necks, wherever each applies."""
    if options.adapt != "tune":
        return []
    layout, is_noisy = density.layout, density.is_random
    learners: list[Learner] = [rounds := Rounds()]
    jumps, are_apt = None, unasked and not is_noisy and layout.d <= _LARGEST_FOR_JUMPS
    if are_apt if "jumps" in options.auto else options.jumps:
        learners.append(jumps := JumpLearner(factor, rounds, is_alone))
        if not layout.groups and not is_noisy and layout.d <= curve.LARGEST:
            learners.append(curve.CurveLearner(rounds, jumps))
    is_whole = is_alone and not layout.groups and not options.take_turns
    is_paced = "steps_per_draw" in options.auto and not options.take_turns  # turns have a pace of their own
    if is_paced:
        learners.append(
            MeasuredPace(rounds, jumps, density.calls_python) if is_whole else BlockPace(rounds, jumps)
        )
    if is_noisy:
        return learners
    learners.append(watch := ModeWatch())
    if may_scout and is_whole and is_paced and layout.d <= scouts.LARGEST:
        learners.append(scouts.Scouts(factor, rounds, watch))
    return [*learners, NeckWatch()]


def emulation(
    factor: FactorLearner, options: Options, density: BlockDensity, *, is_alone: bool, unasked: bool
) -> list[Learner]:
    """An emulator, where it applies. It has learners of its own, which tune on the emulated posterior."""
    is_required = "emulate" not in options.auto
    if not options.emulate or not (is_required or unasked):
        return []
    if reason := _why_no_emulator(options, density, unasked):
        if is_required:
            raise ValueError(f'`emulate` is True, but {reason}. Use "auto".')
        return []
    warm, paced = factor.warm(), replace(options, steps_per_draw="auto")
    stand_ins = [warm, *mixing(warm, paced, density, is_alone=is_alone, unasked=True, may_scout=False)]
    evaluations = None if "steps_per_draw" in options.auto else int(options.steps_per_draw)
    return [EmulatorLearner(stand_ins, is_required=is_required, is_alone=is_alone, evaluations=evaluations)]


def _why_no_emulator(options: Options, density: BlockDensity, is_ram: bool) -> str | None:
    reasons = {
        "only RAM's own rule can tune on an emulator": not is_ram,
        'it needs adapt="tune"': options.adapt != "tune",
        "the log density is random, as with a Simulator": density.is_random,
        "the block's variables feed no Python function": not density.feeders.has_boxes,
        "a block with `groups` is not emulated": density.layout.groups,
        "a block that takes turns is not emulated": options.take_turns,
        "a block with a circular variable is not emulated": density.extent["is_periodic"].any(),
        f"the block has over {_LARGEST_FOR_JUMPS} dimensions": density.layout.d > _LARGEST_FOR_JUMPS,
        "NUMBA_DISABLE_JIT is set": IS_INTERPRETED,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
