"""The step base: PyMC's contract around one `Chain`."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor
from numpy.typing import ArrayLike
from pymc import Model
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.model import modelcontext
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator, get_random_generator
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn

from .. import _compat
from .._chain.chain import Chain, Statistics
from .._chain.learner import Learner
from .._chain.monitor import Monitor
from .._chain.naming import Naming
from .._chain.recorder import Recorder
from .._kernels.driver import Kernel
from .._kernels.state import Rule
from .._learners.calls import BoxWatch, CallCounter, EvaluationCounter, RepeatCheck
from .._learners.factor import FactorLearner, FactorSettings
from .._learners.noise import NoiseLearner
from .._learners.roster import RosterLearner, roster_of
from .._model.block import Block, BlockDensity
from .._model.groups import GroupDensity
from .._model.layout import Layout, Point
from .._model.noisy import NoisyDensity
from .._process import workers
from .._results.record import ANNEXES, Header, Saved
from . import arguments, statistics
from .arguments import Options, Vars
from .grouping import Groups, grouped
from .learners import emulation, mixing
from .starting_factor import starting_factor
from .stopping import how_to_go_on
from .terms import terms_of

_log = logging.getLogger("pymc.ram")


@dataclass_state
class AdaptiveStepState(StepMethodState):
    tune: bool
    _chain: Chain | None


class AdaptiveStep(_compat.ChainHook, ArrayStepShared):
    """A random walk on the compiled loop. A subclass names its arguments, and picks its rule and learners."""

    name: ClassVar[str]
    default_blocked = True
    _learns_unasked = True  # jumps and an emulator. A comparator does not: it is there to show its own rule
    _tells_of_stops = True  # unless its driver speaks for all chains
    _state_class = AdaptiveStepState

    def __new__(cls, vars: Vars = None, **kwargs: Any) -> BlockedStep:
        # PyMC's default is every variable, discrete ones too, and `blocked=False` splits the list.
        return super().__new__(cls, arguments.block_of(modelcontext(kwargs.get("model")), vars), **kwargs)

    def __init__(
        self,
        vars: Vars,
        options: Options,
        *,
        cov: ArrayLike | None,
        groups: Groups,
        model: Model | None,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
        rng: RandomGenerator,
        blocked: bool,
        interweave: Vars = None,
    ) -> None:
        model = modelcontext(model)
        values = arguments.block_of(model, vars)
        point = arguments.whole_point(model, initial_point)
        self._layout = layout = grouped(Layout.of(model, values, point), groups, model)
        arguments.check_dimension(layout.d)
        self._options = options
        self._rule = options.rule(layout.d, layout.is_rounded)
        self._is_warm = cov is not None
        self._S = starting_factor(cov, layout, model.coords, self._rule)

        terms, origins, carried = terms_of(model, values, interweave, point)
        self._free = {value: model.values_to_rvs[value].name for value in model.value_vars}
        along = tuple(name for value, name in self._free.items() if value.name in carried)
        self._naming = Naming(type(self).__name__, layout, model.coords, along)
        read = frozenset().union(*(term.roots for term in terms))
        others = {
            value: pytensor.shared(np.asarray(point[value.name], value.dtype), shape=value.type.shape)
            for value in (*model.value_vars, *origins)
            if value in read and value not in values
        }
        super().__init__(values, others, blocked=blocked, rng=rng)
        self._density = self._build_density(
            Block(model, values, layout, terms, others, compile_kwargs or {}, carried)
        )
        self._roster = roster_of(model)

        learners = self._learners(self._factor())
        fields = tuple(field for learner in learners for field in learner.fields(layout.d).items())
        self._names = statistics.Names.for_block(model, values)
        widths = {name: n for learner in learners for name, n in learner.annexes(layout.d).items()}
        annexes = tuple(widths.get(name, 0) for name in ANNEXES)
        self._declare(
            Header(self.name, options.proposal, layout, fields, annexes, options.auto, carried=along)
        )
        self._begin_chain(self.rng)
        spare = self._spare_chain(point)  # this also compiles the loop before any fork
        self._density.check_early(spare.driver)

    def _declare(self, header: Header) -> None:
        declared = self._names.declarations(self._learners(self._factor()))
        self._header, declared[header.name] = header, (np.float64, [header.width])
        self.stats_dtypes_shapes, self.stats_dtypes = declared, [statistics.as_dtypes(declared)]

    # What a chain is made of

    def _build_density(self, block: Block) -> BlockDensity:
        if block.layout.groups:
            return GroupDensity(block)
        return NoisyDensity(block) if any(term.is_random for term in block.terms) else BlockDensity(block)

    def _own_rule(self) -> Rule:
        """How this step adapts. The fast start always runs on `_rule`, which is RAM's."""
        return self._rule

    def _iterations(self) -> int:
        return self._options.iterations(self._layout.d)

    def _factor(self) -> FactorLearner:
        settings = FactorSettings(
            rule=self._own_rule(), adapt=self._options.adapt, fast_start=self._options.fast_start,
            is_warm=self._is_warm, is_conditional=bool(self.shared), is_noisy=self._density.is_random,
        )  # fmt: skip
        return FactorLearner(settings)

    def _learners(self, factor: FactorLearner) -> list[Learner]:
        density = self._density
        own, needed = map(self._free.__getitem__, self.vars), self._free.values()
        learners: list[Learner] = [RosterLearner(self._roster, own, needed if density.is_random else ())]
        if density.gate.ops:
            is_alone = not (self.shared or self._layout.groups)
            learners.append(RepeatCheck(is_evaluation=density.feeders.has_boxes, is_alone=is_alone))
            if density.feeders.has_boxes:
                learners.append(EvaluationCounter(may_recall=not density.is_random))
            learners.append(CallCounter())
        if density.gate.ledger.ops:
            learners.append(BoxWatch())
        if density.is_random:
            learners.append(NoiseLearner(None if self._options.target_accept else self._rule.target_accept))
        emulator = emulation(
            factor, self._options, density, is_alone=not self.shared, unasked=self._learns_unasked
        )
        return [*learners, *emulator, factor, *self._mixing_learners(factor)]

    def _mixing_learners(self, factor: FactorLearner) -> list[Learner]:
        return mixing(
            factor, self._options, self._density, is_alone=not self.shared, unasked=self._learns_unasked
        )

    def _new_chain(self, x: np.ndarray, rng: np.random.Generator) -> Chain:
        own = self._own_rule()
        # A comparator's gamma is for its own rule; 1 would stall the fast start.
        rule = self._rule if own is self._rule else self._rule._replace(gamma=2 / 3)
        kernel = Kernel.at(x, self._S, rule, self._density.extent)
        self._density.equip(kernel)
        monitor, recorder = Monitor(kernel, self._naming), Recorder(self._header, own.has_target)
        chain = Chain(kernel, self._learners(self._factor()), self._iterations(), monitor, recorder)
        chain.connect(self._density, rng)
        return chain

    def _spare_chain(self, point: Point) -> Chain:
        self._show_others(point)
        return self._new_chain(
            self._layout.to_lanes(self._layout.ravel(point).data), np.random.default_rng(0)
        )

    # Between chains

    def _begin_chain(self, rng: np.random.Generator) -> None:
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._chain: Chain | None = None
        self._roster.clear()
        self._density.gate.ledger.begin_chain()
        if self._functions:
            workers.watch_pymc_worker(self._functions)

    @property
    def _functions(self) -> list[str]:
        """The names of the user's Python functions."""
        return [op.name for op in self._density.gate.ops]

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this before a sequential chain."""
        self._chain = None

    def _restore(self, saved: Saved, point: Point) -> None:
        self._show_others(point)
        self._chain = self._new_chain(saved.x, self.rng)
        self._chain.restore(saved)

    def _why_not_resumable(self, saved: Saved) -> str | None:
        return None

    def _take_over(self, point: Point) -> None:
        """Go on from a `sampling_state` that has just been set, on the data that it was taken with."""
        if self._chain:
            self._show_others(point)
            self._chain.connect(self._density, self.rng)
            self._density.take_over(self._chain.driver, is_alone=not self.shared)

    def _review(self) -> tuple[str | None, bool]:
        """Check the chain now. Return any new warning, and whether more draws may well bring another."""
        if not self._chain:
            return None, False
        if not self._chain.is_tuning:
            self._chain.check()
        return self._chain.monitor.report(), bool(self._chain.monitor.doubts)

    def _best(self, point: Point) -> tuple[float, Point]:
        """The best point of tuning. Log densities compare only in a single block, so otherwise this one."""
        best = self._chain and self._chain.monitor.best
        if not best or not self._names.has_lp or self._layout.groups:
            return -np.inf, point
        return best[0], self._layout.unravel(best[1][None])

    def _log_density(self, point: Point) -> float:
        """The sum of the block's terms at any point, apart from any chain."""
        driver = self._spare_chain(point).driver
        self._density.start(driver)
        return self._density.total(driver)

    # One draw

    def _show_others(self, point: Point) -> None:
        for name, shared in self.shared.items():
            if shared.container.data is not point[name]:
                shared.set_value(point[name], borrow=True)

    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        """Return the next point and its statistics. The vector is in the model's order, not the point's."""
        try:
            return self._draw(point)
        except KeyboardInterrupt:
            if self._tells_of_stops and self.tune and self._functions:
                self._tell_of_stop(point)
            raise

    def _tell_of_stop(self, point: Point) -> None:
        gate, learners = self._density.gate, self._chain.learners if self._chain else ()
        calls = gate.made + sum(each.total for each in learners if isinstance(each, CallCounter))
        advice = how_to_go_on(calls, self._best(point)[1], any(op.is_cached for op in gate.ledger.ops))
        _log.warning(f"{self._naming.title}: A chain was interrupted before tuning had ended. {advice}")

    def _draw(self, point: Point) -> tuple[Point, list[Statistics]]:
        self._show_others(point)
        raveled, stats = self.astep(self._layout.ravel(point))
        return DictToArrayBijection.rmap(raveled, start_point=point), stats

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[Statistics]]:
        """Run one stored draw's iterations from `q0`."""
        chain = self._chain_at(q0.data)
        stats = self._names.for_pymc(chain.draw(), chain)
        return RaveledVars(self._layout.from_lanes(chain.kernel.walkers.x), q0.point_map_info), [stats]

    def _chain_at(self, flat: np.ndarray) -> Chain:
        layout, chain = self._layout, self._chain
        if chain is None:
            chain = self._new_chain(layout.to_lanes(flat), self.rng)
            chain.start()
            self._chain = chain
        else:
            if not chain.is_connected(self.rng):  # `sampling_state` was set
                chain.connect(self._density, self.rng)
            # The kernel keeps float64 even where the model rounds.
            if flat.tobytes() != layout.from_lanes(chain.kernel.walkers.x).tobytes():
                self._relocate(chain, layout.to_lanes(flat))
        if chain.is_tuning and not self.tune:
            chain.freeze()
        return chain

    def _relocate(self, chain: Chain, x: np.ndarray) -> None:
        chain.relocate(x)

    # PyMC's plumbing

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Compatible with continuous variables, but never chosen unasked."""
        return Competence.COMPATIBLE if np.dtype(var.dtype).kind == "f" else Competence.INCOMPATIBLE

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        return statistics.progress_columns(self._header.name, n_chains, bool(self._functions))

    def _make_progressbar_update_functions(self) -> tuple[Callable[[Mapping[str, float]], object]]:
        return (partial(statistics.progress_values, self._header.name),)
