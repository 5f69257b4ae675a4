"""Deciding, from a step's arguments and its log density, what its chains will learn, report and store."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from .._adaptation import searching
from .._adaptation.chain import TuningChain
from .._adaptation.emulating import EmulatingTuner
from .._adaptation.modes import by_group
from .._adaptation.options import Economy, EmulationOptions, Thinning, TuningOptions
from .._adaptation.rules import Rule
from .._adaptation.searching import SearchingTuner
from .._adaptation.thinning import usual_iterations
from .._adaptation.transport import adaptation as transport
from .._adaptation.tuner import MetropolisTuner, Tuner
from .._diagnostics.naming import Naming
from .._internals.numba.jit import IS_INTERPRETED
from .._kernels.chain import Chain
from .._kernels.metropolis import Metropolis
from .._kernels.walk import Walk
from .._model.block import BlockDensity
from .._model.extent import Extent
from .._model.oracle import Best, BlockOracle, CompiledOracle
from .._model.population.density import SubjectDensity
from .._surrogate.members import Emulators
from .arguments import Options

# The most dimensions for t-pCN moves: the usual tuning cannot estimate a larger covariance well enough.
_LARGEST_FOR_TPCN = 300


@dataclass(frozen=True)
class Plan:
    """The settings that all chains of a block share. It makes each chain's first kernel and its tuner."""

    given: Options
    tuning: TuningOptions
    walk: Walk  # the random walk that a chain begins with
    extent: Extent
    naming: Naming
    searches: bool  # tuning searches for other modes, even without an emulator
    emulation: EmulationOptions | None = None
    make_tuner: Callable[[TuningChain, TuningOptions, Metropolis], Tuner] = MetropolisTuner
    levels: int = 0  # the most levels that a tempering ladder may have, or 0 with no tempering
    subjects: Economy | None = None  # set only for the block that calls a population's solver
    earlier: Emulators | None = None  # an earlier run's emulators of the population's solver

    @cached_property
    def emulates(self) -> bool:
        """Whether the block trains an emulator, of its own black boxes or of a population's solver."""
        return bool(self.emulation or self.subjects)

    @property
    def keeps_trace(self) -> bool:
        return self.tuning.adapt == "tune" and not (self.levels or self.naming.layout.groups)

    @property
    def spares_a_worker(self) -> bool:
        """Whether batches leave a worker free for repeated calls.

        A block beside other blocks never does, since most of its calls are in no batch.
        """
        return (
            bool(self.emulation and self.emulation.economy.spares_a_worker) and not self.tuning.is_conditional
        )

    @cached_property
    def has_target(self) -> bool:
        """Whether the adaptation rule aims at an acceptance rate."""
        return self.tuning.rule.has_target

    @property
    def course(self) -> EmulationOptions | None:
        """The options of the search of a solver's prior with which tuning begins, or None if it has none.

        Chains that share a tuning would not reveal other modes by disagreeing, so they always get a search.
        """
        tuning, economy = self.tuning, self.tuning.economy
        is_wanted = self.searches or (economy.is_shared and tuning.rule == tuning.start_rule)
        if self.emulation or not (is_wanted and tuning.is_plain and tuning.fast_start):
            return self.emulation
        return EmulationOptions(
            tuning, None, False, self.naming.title, None, replace(economy, may_emulate=False)
        )

    def economised(self, economy: Economy) -> Self:
        """Return the plan under a run's budget. A block that calls no solver takes only the checkpoint."""
        own = economy if self.tuning.is_costly else Economy(checkpoint=economy.checkpoint)
        return replace(
            self, tuning=replace(self.tuning, economy=own),
            emulation=self.emulation and replace(self.emulation, economy=economy),
            subjects=self.subjects and economy,
        )  # fmt: skip

    def first_kernel(self, chain: Chain) -> Metropolis:
        return Metropolis(self.walk, self.extent.domain(chain.state.x), ladder=chain.ladder)

    def tuner(self, chain: Chain, best: Best) -> Tuner:
        first, options = self.first_kernel(chain), self.tuning
        if (S := options.economy.checkpoint.factor).shape == first.walk.columns.shape and not self.levels:
            first, options = replace(first, walk=first.walk.with_factor(S)), replace(options, is_warm=True)
        given = TuningChain(chain, first, options), options, first
        if course := self.course:
            return EmulatingTuner(*given, course, BlockOracle(chain, best, course.economy.room))
        if self.searches and not options.is_costly:
            return SearchingTuner(*given, CompiledOracle(chain, best))
        return self.make_tuner(*given)


def plan_for(
    given: Options, density: BlockDensity, naming: Naming, walk: Walk, rules: tuple[Rule, Rule], *,
    is_warm: bool, is_alone: bool, is_ram: bool,
) -> Plan:  # fmt: skip
    """Return a block's plan. `rules` holds the step's own adaptation rule, and then RAM's.

    A comparator (AM, ASM or ASWAM) learns no further moves unless asked to, so that it shows its own rule.
    """
    layout, is_random, learns = density.layout, density.is_random, given.adapt == "tune"
    is_apt = is_ram and not is_random and layout.d <= _LARGEST_FOR_TPCN
    has_tpcn = learns and bool(is_apt if "jumps" in given.auto else given.jumps)
    is_auto_thinned = learns and "steps_per_draw" in given.auto and not given.take_turns
    thinning: Thinning = "measured" if is_alone and not layout.groups else "block"
    has_subjects = isinstance(density, SubjectDensity)
    is_searched = is_ram and not naming.carried and (has_subjects or not density.socket)
    is_special = layout.groups or given.take_turns
    # A scan's blocks depend on each other too strongly for one of them to change its mode alone.
    may_leave_a_mode = not (is_special or is_random or naming.carried)
    is_noisy = is_random or (density.is_noisy and not layout.groups)
    may_search = density.calls_python or (layout.d <= searching.LARGEST and not is_noisy)
    tuning = TuningOptions(
        rule=rules[0], start_rule=rules[1], adapt=given.adapt, fast_start=given.fast_start,
        iterations=given.iterations(layout.d), is_log=density.extent.is_log, classes=density.extent.classes,
        is_warm=is_warm, is_conditional=not is_alone, is_costly=density.calls_python,
        is_noisy=is_noisy, owns_target=not given.target_accept,
        is_plain=learns and density.feeders.has_boxes and not (is_random or is_special),
        may_hang=density.may_hang, tpcn=has_tpcn, has_subjects=has_subjects,
        darting=is_searched and has_tpcn and bool(layout.groups) and layout.d <= by_group.LARGEST,
        transport=has_tpcn and not layout.groups and not is_random and layout.d <= transport.LARGEST,
        has_modes=has_tpcn and may_search and may_leave_a_mode and rules[0] == rules[1],
        thinning=thinning if is_auto_thinned else "fixed",
    )  # fmt: skip
    emulation = None
    if not density.socket and _is_emulated(given, density):
        emulation = EmulationOptions(
            replace(
                tuning,
                is_warm=True,
                is_noisy=False,
                iterations=usual_iterations(layout.d),
                thinning=thinning,
            ),
            evaluations=None if "steps_per_draw" in given.auto else int(given.steps_per_draw),
            is_required="emulate" not in given.auto,
            title=naming.title,
        )
    subjects = Economy() if has_subjects else None
    searches = tuning.has_modes or (may_search and tuning.thinning == "measured")
    return Plan(given, tuning, walk, density.extent, naming, searches, emulation, subjects=subjects)


def _is_emulated(given: Options, density: BlockDensity) -> bool:
    reasons = {
        'it needs adapt="tune"': given.adapt != "tune",
        "the log density is random, as with a Simulator": density.is_random,
        "the block's variables feed no Python function": not density.feeders.has_boxes,
        "a block with `groups` is emulated only if it takes turns": density.layout.groups,
        "a block that takes turns is emulated only if it reads the subjects' solver": given.take_turns,
        f"the block has over {_LARGEST_FOR_TPCN} dimensions": density.layout.d > _LARGEST_FOR_TPCN,
        "NUMBA_DISABLE_JIT is set": IS_INTERPRETED,
    }
    reason = next((reason for reason, holds in reasons.items() if holds), None)
    if reason and given.emulate and "emulate" not in given.auto:
        raise ValueError(f'`emulate` is True, but {reason}. Use "auto".')
    return bool(given.emulate) and not reason
