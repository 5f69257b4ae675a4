"""The base class of all steps, which implements PyMC's step interface around one `Block`."""

import copy
import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pytensor
from numpy.typing import ArrayLike
from pymc import Model
from pymc.blocking import RaveledVars
from pymc.model import modelcontext
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator, get_random_generator
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn

from .. import _compat
from .._adaptation.rules import Rule
from .._diagnostics.naming import Naming
from .._diagnostics.stopping import how_to_go_on
from .._internals.pymc import check_names
from .._model.block import BlockDensity, BlockGraph
from .._model.groups import GroupDensity
from .._model.layout import Layout, Point
from .._model.noisy import NoisyDensity
from .._model.population.density import SubjectDensity
from .._model.population.socket import Socket
from .._results import stored_kernel
from .._results.record import Header, Saved
from . import arguments, statistics
from .arguments import Options, Vars
from .block import Block, Membership
from .grouping import Groups, grouped
from .plan import Plan, plan_for
from .sampler import Sampler
from .scan import GibbsScan, join
from .starting_factor import starting_factor
from .statistics import Statistics

_log = logging.getLogger("pymc.ram")


@dataclass_state
class AdaptiveStepState(StepMethodState):
    """The `sampling_state` of a step: all that PyMC must save and set to continue a chain."""

    tune: bool
    _sampler: Sampler | None


def _of_block(name: str) -> Any:
    """Return a property that forwards a step's attribute, which PyMC reads and sets, to its `Block`."""
    return property(
        lambda step: getattr(step._block, name), lambda step, value: setattr(step._block, name, value)
    )


class AdaptiveStep(_compat.ChainHook, ArrayStepShared):
    """A PyMC step method that compiles a block's log density, and leaves the sampling to its `Block`.

    A subclass declares the public arguments, and chooses the adaptation rule and the tuner.
    """

    name: ClassVar[str]
    default_blocked = True
    rng, tune, _sampler = _of_block("rng"), _of_block("tune"), _of_block("sampler")
    _is_ram = True
    _follows_priors = False  # whether it may make moves into necks
    _tells_of_stops = True  # whether it warns on an interrupt. `_run` warns once for all chains instead
    _may_stretch = True  # whether it makes kept draws ahead of PyMC's requests. `_run` asks for them in bulk
    _state_class = AdaptiveStepState
    _scan: GibbsScan | None

    def __new__(cls, vars: Vars = None, **kwargs: Any) -> BlockedStep:
        # PyMC's default is every variable, discrete ones too, and `blocked=False` splits the list.
        model, has_groups = modelcontext(kwargs.get("model")), kwargs.get("groups") is not None
        return super().__new__(cls, arguments.block_of(model, vars, has_groups=has_groups), **kwargs)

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
        check_names()
        model = modelcontext(model)
        values = arguments.block_of(model, vars, has_groups=groups is not None and interweave is None)
        point = arguments.whole_point(model, initial_point)
        layout = grouped(Layout.of(model, values, point), groups, model)
        arguments.check_dimension(layout.d)
        rule = options.rule(layout.d, layout.is_rounded)
        walk = options.walk(starting_factor(cov, layout, model.coords, rule))

        self._population = population = arguments.population_of(model, options, point)
        socket = Socket(population.subjects.results) if population else None
        among = population.terms(socket) if population and socket else None
        effects = population.effects if population and not layout.groups else None
        terms, origins, carried, stand_in = arguments.terms_of(
            model, values, interweave, point, among, effects
        )
        read = frozenset().union(*(term.roots for term in terms))
        socket = socket if socket and socket.variable in read else None
        is_host = population and population.is_host(values) and layout.groups and not carried
        subjects = population.subjects if population and is_host else None
        others = {
            value: pytensor.shared(np.asarray(point[value.name], value.dtype), shape=value.type.shape)
            for value in (*model.value_vars, *origins)
            if value in read and value not in values
        }
        along = tuple(model.values_to_rvs[value].name for value in model.value_vars if value.name in carried)
        naming, own = Naming(type(self).__name__, layout, model.coords, along), self._own_rule(rule, layout.d)
        # The fast start runs RAM's rule. A comparator's gamma may be 1, which would stall it.
        rules = own, rule if own is rule else rule._replace(gamma=2 / 3)

        graph = BlockGraph(
            model,
            values,
            layout,
            terms,
            others,
            compile_kwargs or {},
            carried,
            socket,
            stand_in,
            follows_priors=self._follows_priors and options.follows_priors and not layout.groups,
        )
        density = SubjectDensity(graph, subjects) if subjects else self._density(graph)
        plan = plan_for(
            options, density, naming, walk, rules,
            is_warm=cov is not None, is_alone=not others, is_ram=self._is_ram,
        )  # fmt: skip
        plan = self._own_plan(plan, density)
        header = Header(
            self.name, options.proposal, layout,
            stored_kernel.fields(layout.d, plan.tuning, options.take_turns),
            options.auto, along,
            annexes=stored_kernel.widths(layout, plan.tuning, bool(plan.emulation), plan.levels, subjects),
        )  # fmt: skip
        self._block = Block(
            plan, density, header, {v.name: s for v, s in others.items()}, Membership.of(model)
        )
        super().__init__(values, others, blocked=blocked, rng=rng)
        self._names = statistics.Names.for_block(model, values)
        self._declare(header)
        self._begin_chain(self.rng)
        self._block.prepare(point)

    def __copy__(self) -> Self:
        """Give the copy a block of its own. PyMC copies a step for each chain in population sampling."""
        twin = object.__new__(type(self))
        twin.__dict__ = {**self.__dict__, "_block": copy.copy(self._block), "_scan": None}
        return twin

    def _declare(self, header: Header) -> None:
        """Declare the statistics to PyMC, including the vector that stores the kernel as `header` says."""
        declared = self._names.declarations(self._block.plan, self._block.density)
        self._block.header, declared[header.name] = header, (np.float64, [header.width])
        self.stats_dtypes_shapes, self.stats_dtypes = declared, [statistics.as_dtypes(declared)]

    # Hooks for subclasses

    def _density(self, graph: BlockGraph) -> BlockDensity:
        if graph.layout.groups:
            return GroupDensity(graph)
        return NoisyDensity(graph) if any(term.is_random for term in graph.terms) else BlockDensity(graph)

    def _own_rule(self, rule: Rule, d: int) -> Rule:
        """Return this step's adaptation rule, derived from RAM's `rule`."""
        return rule

    def _own_plan(self, plan: Plan, density: BlockDensity) -> Plan:
        return plan

    def _why_not_resumable(self, saved: Saved) -> str | None:
        return None

    # PyMC's step interface

    def _begin_chain(self, rng: np.random.Generator) -> None:
        self._block.begin_chain(get_random_generator(rng, copy=False))
        self._scan = None

    def _go_on(self, point: Point, saved: Saved | None) -> None:
        """Continue a chain from a saved run, or else from a `sampling_state` that has just been set."""
        if saved:
            self._block.restore(saved, point)
        else:
            self._block.take_over(point)
        self._scan = join(self._block) if self._sampler or saved else None

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this before a sequential chain."""
        self._block.sampler = None

    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        """Return the next point and its statistics.

        The block's variables are flattened in the model's order, whatever their order in `point`.
        """
        block = self._block
        if not self._scan:
            self._scan = join(block)
        elif self._scan.is_open:
            self._scan.close()
        try:
            made = self._scan.drawn_ahead(block, point, self._may_stretch)
            if made or block.plan.given.take_turns:
                point, own = made or self._scan.take_turns(block, point)
                return point, [self._names.for_pymc(own)]
            block.show(point)
            raveled, stats = self.astep(block.layout.ravel(point))
            return {**point, **block.layout.cut(raveled.data)}, stats
        except KeyboardInterrupt:
            if self._tells_of_stops and block.tune and block.functions:
                self._tell_of_stop(point)
            raise

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[Statistics]]:
        """Run one stored draw's iterations from `q0`."""
        flat, stats = self._block.draw(q0.data)
        return RaveledVars(flat, q0.point_map_info), [self._names.for_pymc(stats)]

    def _tell_of_stop(self, point: Point) -> None:
        block, gate = self._block, self._block.density.gate
        calls = gate.made + (block.sampler.account.calls if block.sampler else 0)
        advice = how_to_go_on(calls, *block.best(point), gate.ledger.is_cached)
        _log.warning(f"{block.plan.naming.title}: A chain was interrupted before tuning had ended. {advice}")

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Declare the step compatible with continuous variables, so that PyMC never assigns it unasked."""
        return Competence.COMPATIBLE if np.dtype(var.dtype).kind == "f" else Competence.INCOMPATIBLE

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[Any]]]:
        block = self._block
        return statistics.progress_columns(
            block.header.name, n_chains, bool(block.functions), block.plan.emulates
        )

    def _make_progressbar_update_functions(self) -> tuple[Callable[[Mapping[str, float]], object]]:
        return (partial(statistics.progress_values, self._block.header.name),)
