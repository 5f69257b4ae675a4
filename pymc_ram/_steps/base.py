"""The step base: PyMC's contract around one `Chain`."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pytensor
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.exceptions import SamplingError
from pymc.model import modelcontext
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from .. import _compat
from .._density.block import BlockDensity
from .._density.groups import GroupDensity
from .._density.layout import Layout
from .._density.noisy import NoisyDensity
from .._density.terms import Term, block_terms
from .._kernel.driver import Driver, Kernel
from .._kernel.state import Proposal, Rule, Shape, Walkers
from .._record import Header, Saved
from .._warmup.fast_start import FastStart
from .._warmup.jumps import JumpTuner
from . import arguments, saving, statistics
from .arguments import Options
from .chain import Chain
from .naming import Naming
from .starting_factor import starting_factor
from .trouble import Monitor

Point = dict[str, np.ndarray]
Stats = list[dict[str, Any]]


@dataclass_state
class AdaptiveStepState(StepMethodState):
    tune: bool
    _chain: Chain | None


class AdaptiveStep(_compat.ChainHook, ArrayStepShared):
    """A random walk on the compiled loop. Subclasses name the arguments and choose the rule."""

    name: ClassVar[str]
    default_blocked = True
    _has_target = True
    _why_not_resumable = ""
    _state_class = AdaptiveStepState
    _extra_statistics: Mapping[str, type] = {}

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        # PyMC's default is every variable, discrete ones too, and `blocked=False` splits the list.
        return super().__new__(cls, arguments.block_of(modelcontext(kwargs.get("model")), vars), **kwargs)

    def __init__(
        self,
        vars: Any,
        options: Options,
        *,
        cov: Any,
        groups: str | None,
        model: Any,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
        rng: Any,
        blocked: bool,
    ) -> None:
        self._model = model = modelcontext(model)
        block = arguments.block_of(model, vars)
        point = model.initial_point() if initial_point is None else initial_point
        self._layout = layout = Layout.of(model, block, point, groups)
        arguments.check_groups(model, layout)
        arguments.check_dimension(layout.d)
        self._options, self._naming = options, Naming(type(self).__name__, layout, model.coords)
        self._rule = options.rule(layout.d, layout.is_rounded)
        self._warm = cov is not None
        self._S = starting_factor(cov, layout, model.coords, self._rule)

        terms = block_terms(model, block)
        read = frozenset().union(*(term.roots for term in terms))
        others = {
            value: pytensor.shared(np.asarray(point[value.name], value.dtype), shape=value.type.shape)
            for value in model.value_vars
            if value in read and value not in block
        }
        super().__init__(block, others, blocked=blocked, rng=rng)
        self._density = self._build_density(terms, others, compile_kwargs or {})

        self._saved: list[Saved] = []  # one state per chain, while `resume` runs
        self._declare_statistics()
        self._reset()
        self._density.check_early(self._spare_driver(point))  # this also compiles the loop before any fork

    def _build_density(self, terms: list[Term], others: Mapping[Any, Any], options: Mapping[str, Any]) -> Any:
        kind: type[BlockDensity] = NoisyDensity if any(term.is_random for term in terms) else BlockDensity
        if self._layout.groups:
            kind = GroupDensity
        return kind(self._model, self.vars, self._layout, terms, others, options)

    def _declare_statistics(self) -> None:
        options, layout = self._options, self._layout
        fields = saving.fields(layout.d, self._own_rule().shape == Shape.COVARIANCE, options.jumps)
        self._header = Header(self.name, options.proposal, layout, fields)
        self._names = statistics.Names.for_block(self._model, self.vars)
        declared = self._names.declarations(statistics.OF_JUMPS if options.jumps else self._extra_statistics)
        declared[self._header.name] = (np.float64, [self._header.width])
        self.stats_dtypes_shapes, self.stats_dtypes = declared, [statistics.as_dtypes(declared)]

    # A chain's life

    def _reset(self) -> None:
        self.tune = True
        self._chain: Chain | None = None
        self._driver: Driver | None = None
        self._returned = b""

    def _begin_chain(self, rng: Any) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self._reset()

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this before a sequential chain."""
        self._chain = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_driver": None}

    def _new_kernel(self, x: np.ndarray) -> Kernel:
        bounded = self._options.eigenvalue_bounds is not None
        # A comparator's gamma is for its own rule; 1 would stall the fast start.
        rule = self._rule if self._own_rule() is self._rule else self._rule._replace(gamma=2 / 3)
        return Kernel(rule, Walkers.at(x, bounded), Proposal.of(self._S))

    def _own_rule(self) -> Rule:
        """How this step adapts. The fast start always runs on `_rule`, which is RAM's."""
        return self._rule

    def _new_chain(self, kernel: Kernel) -> Chain:
        options, noisy = self._options, self._density.is_random
        adapting = options.adapt != "never"
        rule, fast_start = self._own_rule(), None
        if options.fast_start and adapting and self.tune:
            fast_start = FastStart(kernel, warm=self._warm, conditional=bool(self.shared), noisy=noisy)
        else:
            # The paper counts the starting point as n = 1.
            kernel.start_rule(rule if adapting else rule.frozen(), n=1.0)
        return Chain(
            kernel,
            iterations=options.iterations(self._layout.d),
            fast_start=fast_start,
            monitor=Monitor(kernel),
            noisy_target=self._rule.target_accept if noisy and options.target_accept is None else None,
            context_version=self._density.update(),
            adapting=adapting,
            jump_tuner=JumpTuner(kernel, options.iterations(self._layout.d)) if options.jumps else None,
            keeps_iterations=options.steps_per_draw != "auto",
            successor=None if rule is self._rule else rule,
        )

    def _start(self, x: np.ndarray) -> tuple[Chain, Driver]:
        saved = saving.nearest(self._saved, x) if self._saved else None
        chain = self._new_chain(self._new_kernel(saved.x if saved else x))
        self._driver = driver = Driver(chain.kernel, self._density, self.rng)
        self._density.start_chain(driver)
        if not np.isfinite(chain.kernel.walkers.lanes["lp"]).all():
            raise SamplingError(
                f"{self._naming.title}: the log density at the starting point is not finite. "
                "Pass other `initvals`; `model.debug()` shows which term is to blame."
            )
        if saved:
            saving.restore(chain, saved)
            self._density.restore(driver, saved.lp)
        if message := statistics.lost_lp_warning(self, _compat.steps_beside(self)):
            chain.monitor.note("lp", message)
        self._chain = chain
        return chain, driver

    def _catch_up(self, chain: Chain, flat: np.ndarray) -> Driver:
        """Begin a draw from wherever the other steps and the user have left things."""
        driver = self._driver
        if driver is None or driver.kernel is not chain.kernel or driver.rng is not self.rng:
            self._driver = driver = Driver(chain.kernel, self._density, self.rng)  # a state was restored
            self._returned = self._position(chain).tobytes()
        driver.start_draw()
        if flat.tobytes() != self._returned:
            chain.kernel.walkers.x[: self._layout.lanes] = self._layout.to_lanes(flat)
            chain.context_version = self._density.update()
            self._density.start_chain(driver)
        elif not (self.tune and chain.needs_fixed_context):
            version = self._density.update()
            if version != chain.context_version:
                chain.context_version = version
                self._density.follow_context(driver)
        return driver

    def _show_others(self, point: Point) -> None:
        for name, shared in self.shared.items():
            shared.set_value(point[name], borrow=True)

    def _log_density(self, point: Point) -> float:
        """The sum of the block's terms at any point, apart from any chain."""
        self._show_others(point)
        self._density.update()
        driver = self._spare_driver(point)
        self._density.start_chain(driver)
        return self._density.total(driver)

    def _spare_driver(self, point: Point) -> Driver:
        kernel = self._new_kernel(self._layout.to_lanes(self._layout.ravel(point).data))
        return Driver(kernel, self._density, np.random.default_rng(0))

    def _position(self, chain: Chain) -> np.ndarray:
        """The point as PyMC holds it. The kernel keeps float64 even where the model rounds."""
        return self._layout.from_lanes(chain.kernel.walkers.x)

    # One draw

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Return the next point and its statistics. The vector is in the model's order, not the point's."""
        self._show_others(point)
        raveled, stats = self.astep(self._layout.ravel(point))
        return DictToArrayBijection.rmap(raveled, start_point=point), stats

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, Stats]:
        """Run one stored draw's iterations from `q0`."""
        if (chain := self._chain) is None:
            chain, driver = self._start(self._layout.to_lanes(q0.data))
        else:
            driver = self._catch_up(chain, q0.data)
        if chain.tuning and not self.tune:
            self._end_tuning(chain, driver)
        if self.shared and chain.tuning:
            chain.kernel.walkers.origin[:] = chain.kernel.walkers.x

        self._draw(chain, driver)
        self._density.end_draw(driver)

        if chain.tuning:
            chain.monitor.after_tuning_draw(chain.kernel, chain.draws)
        elif chain.monitor.is_check_due():
            self._check(chain)
        if chain.adapting or not chain.scale:
            chain.scale = driver.mean_scale(self._layout.lanes)
        flat = self._position(chain)
        self._returned = flat.tobytes()
        return RaveledVars(flat, q0.point_map_info), [self._stats(chain, driver)]

    def _draw(self, chain: Chain, driver: Driver) -> None:
        chain.draw(driver)

    def _stats(self, chain: Chain, driver: Driver) -> dict[str, Any]:
        trouble = None if chain.tuning else chain.monitor.report()
        stats: dict[str, Any] = {
            self._names.acceptance: chain.acceptance,
            "n_evals": driver.evaluations,
            "n_invalid": driver.invalid,
            "proposal_scale": chain.scale,
            "warning": trouble and statistics.warning(f"{self._naming.title}: {trouble}"),
        }
        stats[self._header.name] = saving.next_row(self._header, chain, self._density.checkpoint(driver))
        if self._options.jumps:
            stats["jump_share"] = driver.jumps / max(driver.jumps + driver.proposals, 1)
            stats["jump_acceptance_rate"] = driver.jump_alpha / max(driver.jumps, 1)
        if self._names.has_lp:
            stats["lp"] = self._density.total(driver)
        return stats

    def _check(self, chain: Chain) -> None:
        chain.monitor.check_moves(chain.kernel, self._naming)

    def _end_tuning(self, chain: Chain, driver: Driver) -> None:
        kernel, monitor, fast_start = chain.kernel, chain.monitor, chain.fast_start
        has_adapted = chain.adapting and chain.draws > 0 and not chain.is_restored
        has_learned = has_adapted and not (fast_start and fast_start.rounds == 0)
        chain.end_tuning(keep_adapting=self._options.adapt == "always")
        if self._options.adapt == "tune" and not (has_learned or self._warm or chain.is_restored):
            monitor.note_untuned(chain.draws)
        if not has_adapted:
            return
        # Rejections alone say nothing about the scale.
        kernel.proposal.set_factor(self._S, np.flatnonzero(monitor.check_moves(kernel, self._naming)))
        monitor.check_proper(driver, self._naming)
        if self._density.is_random:
            monitor.check_noise(kernel)
        if self._has_target:
            monitor.check_acceptance(kernel, self._naming)
        if fast_start and not self._density.is_random:
            monitor.check_arrival(fast_start.climbing, self._naming)

    # PyMC's plumbing

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Compatible with continuous variables, but never chosen unasked."""
        return Competence.COMPATIBLE if np.dtype(var.dtype).kind == "f" else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        return statistics.progress_columns(n_chains)

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Mapping[str, Any]], dict[str, Any]]]:
        return (statistics.progress_values,)
