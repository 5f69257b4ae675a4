"""Which learners a chain has, beside the one for its factor."""

from .._chain.learner import Learner
from .._density.block import BlockDensity
from .._learners import curve, scouts
from .._learners.factor import FactorLearner
from .._learners.jumps import JumpLearner
from .._learners.modes import ModeWatch
from .._learners.necks import NeckWatch
from .._learners.pace import BlockPace, MeasuredPace
from .._learners.rounds import Rounds
from .arguments import Options

_LARGEST_FOR_JUMPS = 300  # dimensions: the usual tuning cannot find a larger covariance well enough


def mixing(
    factor: FactorLearner, options: Options, density: BlockDensity, *, is_alone: bool, may_jump: bool
) -> list[Learner]:
    """Jumps, their curve, the number of iterations, scouts and the watch for necks, wherever each applies."""
    if options.adapt != "tune":
        return []
    layout, is_noisy = density.layout, density.is_random
    learners: list[Learner] = [rounds := Rounds()]
    jumps, are_apt = None, may_jump and not is_noisy and layout.d <= _LARGEST_FOR_JUMPS
    if are_apt if "jumps" in options.auto else options.jumps:
        learners.append(jumps := JumpLearner(factor, rounds, is_alone))
        if not layout.groups and not is_noisy and layout.d <= curve.LARGEST:
            learners.append(curve.CurveLearner(rounds, jumps))
    if "steps_per_draw" in options.auto:
        is_whole = is_alone and not layout.groups
        learners.append(
            MeasuredPace(rounds, jumps, density.calls_python) if is_whole else BlockPace(rounds, jumps)
        )
        if is_whole and not is_noisy and layout.d <= scouts.LARGEST:
            learners += [watch := ModeWatch(), scouts.Scouts(factor, rounds, watch)]
    return learners if is_noisy else [*learners, NeckWatch()]
