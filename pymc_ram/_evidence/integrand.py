"""The model's log density on the unconstrained scale, and the calls that it costs."""

from collections.abc import Callable, Iterator

import numpy as np
import pytensor
from pymc import Model

from .._blackbox.tape import Recording
from .._internals.numba.routines import Bound
from .._kernels.chain import Chain
from .._kernels.target import SurrogateFailure
from .._model.block import BlockDensity, BlockGraph
from .._model.extent import Extent
from .._model.layout import Layout
from .._model.oracle import Best, BlockOracle, CompiledOracle
from .._model.population.calls import Unfit
from .._model.population.density import SubjectDensity
from .._model.population.socket import Socket, given
from .._model.population.subjects import PopulationGraph
from .._model.terms import block_terms
from .._process import calling
from .._process.errors import is_from_model
from .._results import stored_emulator
from .._results.codec import Tree
from .._surrogate.oracle import Unsuited
from .draws import Draws, refuse_model

_EVALUATIONS = 500  # the most true evaluations, unless the user sets `max_calls`
_ROUND = 100  # true evaluations between two looks at the error
_FEWEST = 30  # the fewest true evaluations that give an estimate
ENOUGH = 0.015  # the standard error from the true calls, in nats, at which no more are made
_SPARE = 8  # calls held in reserve, since a call whose worker dies is made again


class Allowance:
    """The budget of solver calls for one estimate, counted from when this object is made."""

    density: BlockDensity
    is_costly = True

    def __init__(self, max_calls: int | None) -> None:
        self._before, self._limit, self.calls_each = calling.calls_made(), max_calls, 1

    @property
    def most_calls(self) -> int:
        return self._limit or _EVALUATIONS * self.calls_each

    @property
    def calls(self) -> int:
        return calling.calls_made() - self._before

    @property
    def left(self) -> int:
        """The number of evaluations that the budget still allows."""
        return (self.most_calls - _SPARE - self.calls) // self.calls_each

    def rounds(self, batch: int) -> Iterator[int]:
        """Yield the number of evaluations in each round, until the budget is spent."""
        if (left := self.left) < _FEWEST:
            raise ValueError(
                f"`max_calls` leaves {max(left, 0)} evaluations of this model, and it takes {_FEWEST}. Each "
                f"makes {self.calls_each} calls."
            )
        while (left := self.left) > 0:
            yield min(-(-_ROUND // batch) * batch, left)


class Integrand(Allowance):
    """The model's unnormalised log posterior, as a function of points on the unconstrained scale."""

    def __init__(
        self, model: Model, layout: Layout, x: np.ndarray, rng: np.random.Generator, max_calls: int | None
    ) -> None:
        """Compile the log density, and evaluate it at x, which is one of the run's draws."""
        super().__init__(max_calls)
        terms = block_terms(model, model.value_vars)
        if random := [term.name for term in terms if term.is_random]:
            raise ValueError(f"The model has no evidence to give: the log density of {random[0]} is random.")
        self.density = BlockDensity(BlockGraph(model, model.value_vars, layout, terms, {}, {}, {}))
        self.density.gate.ledger.begin_chain()
        self._chain, self._x = Chain(x[None]), x
        self._chain.connect(self.density, rng)
        self._chain.notes = Recording() if self.density.feeders.has_boxes else None  # `BlockOracle` needs it
        self.density.start(self._chain)
        self.is_costly, self.at_draw = self.density.feeders.has_boxes, self._chain.state.lp
        if not np.isfinite(self.at_draw):
            refuse_model(f"its log density is {self.at_draw} at one of the draws")
        self.calls_each = self._chain.calls_each
        self._oracle = (BlockOracle if self.is_costly else CompiledOracle)(self._chain, Best())

    def is_random_at(self, x: np.ndarray) -> bool:
        """Whether the first draw, x, evaluates differently again, as with an undeclared particle filter."""
        return self.is_costly and not self.density.layout.agree(self(x[None])[0], self.at_draw)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._where_valid(self._oracle.log_densities, points)

    def _where_valid(self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        found, is_valid = np.full(len(points), -np.inf), (points < self.density.extent.ceiling).all(axis=1)
        if is_valid.any():
            found[is_valid] = function(points[is_valid])
        return found

    def emulated(self, annex: Tree | None) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return the log density on the run's emulator, or None unless few calls can restore one."""
        if not (self.is_costly and annex and stored_emulator.calls_for(annex) < self.left / 2):
            return None
        try:
            surrogate = stored_emulator.emulator_of(annex, self._oracle, self._x)._replace(level=-np.inf)
        except Unsuited as reason:
            refuse_model(str(reason))
        (chain := Chain(self._x[None])).connect(
            self.density.approximated_by(surrogate, self._chain), self._chain.rng
        )

        def one(x: np.ndarray) -> float:
            try:
                return chain.log_density(x)
            except SurrogateFailure:
                return -np.inf

        return lambda points: self._where_valid(lambda valid: np.array(list(map(one, valid))), points)


class SubjectIntegrand(Allowance):
    """The log density of a model with a solver for each subject, on the emulators or on the solver.

    Its points hold all of the model's variables.
    """

    density: SubjectDensity

    def __init__(self, model: Model, draws: Draws, rng: np.random.Generator, max_calls: int | None) -> None:
        super().__init__(max_calls)
        assert draws.subjects
        own, emulators = draws.subjects
        self._layout, self.extent = draws.layout, Extent.of(model, model.value_vars, draws.layout)
        point = self._layout.cut(x := draws.x[0, -1])
        try:
            subjects = (population := PopulationGraph.of(model, point)).subjects
        except Unfit as reason:
            refuse_model(str(reason))
        if {v.name for v in population.effects} != {slot.name for slot in own.slots} or not subjects.fit(
            emulators
        ):
            refuse_model("it has other subjects, or another solver")
        sizes = np.cumsum([0, *(slot.size for slot in self._layout.slots)]).tolist()
        self.effects = own.places(dict(zip(point, sizes, strict=False)))  # the effects' indices in a point
        values = [v for v in model.value_vars if v in population.effects]
        self._others = {
            v: pytensor.shared(point[v.name], shape=v.type.shape) for v in model.value_vars if v not in values
        }
        terms = population.terms(socket := Socket(subjects.results))
        graph = BlockGraph(model, values, own, terms, self._others, {}, {}, socket)
        self.density, self._socket, self._answer = SubjectDensity(graph, subjects), socket, emulators.answer()
        self.density.gate.ledger.begin_chain()
        self.density.solver.memory.is_watched[:] = False  # all subjects move between two calls
        self.calls_each, self.largest_error = subjects.calls_each, 0.0
        (chain := Chain(x[self.effects])).connect(self.density, rng)
        self._show(x, self._answer)
        self.density.start(chain)
        if not chain.ownership:
            refuse_model("it rules out one of the run's draws")
        self._chain = chain

    def _show(self, x: np.ndarray, answer: Bound) -> None:
        self._socket.use(answer)
        point = self._layout.cut(x)
        for value, shared in self._others.items():
            shared.set_value(point[value.name])

    def by_subject(self, x: np.ndarray, effects: np.ndarray, answer: Bound | None = None) -> np.ndarray:
        """Return each subject's log density at x, for each set of `effects` in place of those in x.

        The last column sums the terms that belong to no subject. By default, the emulators give the outputs.
        """
        self._show(x, answer or self._answer)
        try:
            if (x < self.extent.ceiling).all():
                return np.array([self.density.by_subject(self._chain, each) for each in effects])
        except Exception as error:  # the emulated outputs may be ones that no solver would give
            if answer or not is_from_model(error):
                raise
        return np.full((len(effects), len(self.effects) + 1), -np.inf)

    def emulated_at(self, x: np.ndarray) -> float:
        return float(self.by_subject(x, x[None, self.effects]).sum())

    def errors(self, points: np.ndarray) -> np.ndarray:
        """Call the solver at the points, and return the true log densities minus the emulated ones."""
        solver, found = self.density.solver, []
        solutions = solver.solve([solver.subjects.inputs_at(self._layout.cut(x)) for x in points], True)
        for x, solution in zip(points, solutions, strict=True):
            true = self.by_subject(x, x[None, self.effects], given(solver.as_results(solution))).sum()
            found.append(true - np.fmax(self.emulated_at(x), -np.inf) if abs(true) < np.inf else -np.inf)
        self.largest_error = max(self.largest_error, *np.abs(found))
        return np.array(found)
