"""Finding a model's population: its effects, its solver's calls, and the subject of each solver input."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.compile import Function
from pytensor.graph import Variable, clone_replace
from pytensor.graph.traversal import ancestors

from ... import _compat
from ..._algebra import algebra
from ..._graphs import lowered
from ..._kernels.groups import NO_GROUP
from ..._surrogate.member_fits import Inputs
from ..._surrogate.members import Emulators
from .. import classes
from ..blocking.evaluation import Evaluator
from ..blocking.independence import Axes
from ..blocking.plan import Planner
from ..compiling import Compiler
from ..context import Watch, shared_inputs
from ..layout import Point
from ..ownership import COUPLED, owners_by_size
from ..terms import Term, block_terms
from . import calls as model_calls
from .calls import CallSite, Solve, Unfit
from .gathering import Gatherer
from .socket import Socket

_POINTS = 64  # random points at which the solver's inputs are computed, which needs no call of the solver
_NEAR = 1e-6  # a spread of those points, on the unconstrained scale, within which the inputs are linear
_FAR = 3.0  # a spread on the same scale that shows which inputs vary, and which are always positive
_KNOWN: "WeakValueDictionary[object, PopulationGraph]" = WeakValueDictionary()


class Subjects(NamedTuple):
    """A population's number of subjects, its solver's call sites, and the inputs of those."""

    count: int  # type: ignore[assignment]
    calls: Sequence[CallSite]
    function: Function  # computes the vector of the solver's inputs
    names: Sequence[str]  # the names of the value variables that `function` takes
    inputs: Inputs

    @property
    def outputs(self) -> int:
        return sum(call.sizes[1] for call in self.calls)

    @property
    def calls_each(self) -> int:
        """The number of calls of the user's functions in one solve of all subjects."""
        return sum(call.made for call in self.calls)

    @property
    def results(self) -> int:
        """The size of `Solve`'s result: the outputs, a term for each subject, and one for no subject."""
        return self.outputs + self.count + 1

    def fit(self, emulators: Emulators) -> bool:
        """Whether the emulators have as many inputs, outputs and subjects as this solver."""
        sizes = len(emulators.is_log), len(emulators.constants), emulators.subjects
        return sizes == (len(self.inputs.owner), self.outputs, self.count)

    def inputs_at(self, point: Point) -> np.ndarray:
        variables = self.function.maker.inputs
        given = (
            np.asarray(point[name], v.variable.dtype) for name, v in zip(self.names, variables, strict=False)
        )
        return np.array(self.function(*given)[0])


class PopulationGraph:
    """A model's terms, with one `Solve` Op in place of all calls of its population's solver.

    The blocks of a scan are built one by one and must agree, so they share one instance.
    """

    def __init__(self, model: Model, point: Point, groups: Sequence[Axes] | None) -> None:
        self._point, terms = point, block_terms(model, model.value_vars)
        terms = classes.in_range(model, model.value_vars, terms)
        graphs = model_calls.merged([lowered(term.value) for term in terms])
        if groups is None:
            planner = Planner(model, model.continuous_value_vars, terms, point)
            groups = list(map(planner.with_labels, planner.groups(())))
        read = [axes for axes in groups if model_calls.nodes_that_read(axes, graphs)]
        if not read:
            raise Unfit("no Python function reads variables that are independent from group to group")
        self.effects = axes = max(read, key=lambda axes: _count(axes, point))
        parts = model_calls.parts_that_read(axes, graphs)
        at = {v: point[v.name] for v in model.value_vars}
        calls = model_calls.calls_of(parts, evaluation := Evaluator(at))
        inputs = Gatherer(evaluation).joined([v for part in parts for v in part.inputs], "float64")
        self.feeders = [v for v in model.value_vars if v in set(ancestors([inputs]))]
        self.subjects = _subjects(model, point, axes, calls, self.feeders, inputs)

        self._socket = pt.tensor(dtype="float64", shape=(1,))
        results = Solve(self.subjects.results)(self._socket, inputs)
        graphs = model_calls.with_outputs(graphs, parts, calls, results)
        gatherer = Gatherer(Evaluator(at | {results: np.ones(self.subjects.results)}))
        graphs = gatherer.with_few_joins(graphs, results)
        self._terms = [term._replace(value=graph) for term, graph in zip(terms, graphs, strict=True)]
        self._terms.append(Term.of("the solver", results[self.subjects.outputs :]))

    @classmethod
    def of(cls, model: Model, point: Point, groups: Sequence[Axes] | None = None) -> "PopulationGraph":
        """Return the latest instance that a step still holds for this model, or else build one.

        A new one is also built if the model or its data have changed, or if `groups` are given.
        """
        variables = _compat.mended(model).basic_RVs + model.potentials
        key = *map(id, variables), Watch(shared_inputs(variables)).checksum()
        if groups is not None or not (found := _KNOWN.get(key)):
            found = _KNOWN[key] = cls(model, point, groups)
            vars(found)["_variables"] = variables  # kept alive, so the ids in the key are not reused
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # pickled as None, since only the building of a step needs it

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def is_host(self, values: Collection[Variable]) -> bool:
        """Whether these are the subjects' effects, ignoring class labels, which another step may have."""
        return all(map(classes.is_discrete, set(values) ^ set(self.effects)))

    def is_read_by(self, values: Sequence[Variable]) -> bool:
        """Whether the terms of these variables need the solver's outputs."""
        solved = (term for term in self._terms if self._socket in set(ancestors([term.value])))
        return any(not set(values).isdisjoint(ancestors([term.value])) for term in solved)

    def is_tied_to(self, value: Variable) -> bool:
        """Whether some term reads both `value` and the subjects' effects."""
        roots = (set(ancestors([term.value])) for term in self._terms)
        return any(value in each and not each.isdisjoint(self.effects) for each in roots)

    def joins(self, axes: Axes) -> bool:
        """Whether some subject reads several of these groups, which its emulator would then couple."""
        rng, inputs = np.random.default_rng(0), self.subjects.inputs
        here, there = (_jittered(self._point, [*self.feeders, *axes], 0.1, rng) for _ in range(2))
        with np.errstate(all="ignore"):
            owner = _owners(self.subjects.inputs_at, axes, here, there)
        read = (owner[inputs.read_by(g)] for g in range(self.subjects.count))
        return COUPLED in owner or any(len(np.unique(each[each != NO_GROUP])) > 1 for each in read)

    def terms(self, socket: Socket) -> list[Term]:
        """Return all of the model's terms, with the `Solve` Op answered by this socket."""
        graphs = clone_replace([term.value for term in self._terms], {self._socket: socket.variable})
        return [
            Term.of(term.name, graph, term.prior_of) for term, graph in zip(self._terms, graphs, strict=True)
        ]


def _count(axes: Axes, point: Point) -> int:
    return next(np.shape(point[value.name])[axis] for value, axis in axes.items())


def _subjects(
    model: Model,
    point: Point,
    axes: Axes,
    calls: Sequence[CallSite],
    feeders: Sequence[Variable],
    inputs: Variable,
) -> Subjects:
    count, rng = _count(axes, point), np.random.default_rng(0)
    arrays = [pt.tensor(dtype=v.dtype, shape=np.shape(point[v.name])) for v in feeders]
    stand_ins = {v: v.type.filter_variable(array) for v, array in zip(feeders, arrays, strict=True)}
    function = Compiler(model, {}).function(arrays, [lowered(clone_replace(inputs, stand_ins))])

    def at(values: Point) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(function(*(np.asarray(values[v.name], v.dtype) for v in feeders))[0])

    here, there = (_jittered(point, feeders, 0.1, rng) for _ in range(2))  # zeros would hide a product
    labels = {v.name: n for v in axes if (n := classes.count_of(model, v))}

    def in_class(values: Point, label: int) -> Point:
        return values | {name: np.full_like(point[name], label % n) for name, n in labels.items()}

    def near_here(size: float) -> Point:
        drawn = {name: rng.integers(n, size=np.shape(point[name])) for name, n in labels.items()}
        return _jittered(here, feeders, size, rng) | drawn

    rounding = 256 * max(float(np.finfo(v.dtype).eps) for v in ancestors([inputs]) if _is_real(v))
    others = (in_class(there, label) for label in range(1, max([2, *labels.values()])))
    owners = np.array([_owners(at, axes, in_class(here, 0), each) for each in others])
    owner = np.where((owners == COUPLED).any(axis=0), NO_GROUP, owners.max(axis=0))  # such an input is shared
    far, near = (
        np.array([at(near_here(size)) for _ in range(_POINTS)]) for size in (_FAR, max(_NEAR, 100 * rounding))
    )
    varies = (far != far[0]).any(axis=0) & np.isfinite(near).all(axis=0)
    call = np.repeat(np.arange(len(calls)), [each.sizes[0] for each in calls])
    with algebra():
        found = Inputs(owner, call, varies, varies & (far > 0).all(axis=0)).with_choice(count, near, far)
    return Subjects(count, calls, function, [v.name for v in feeders], found)


def _jittered(centre: Point, values: Sequence[Variable], size: float, rng: np.random.Generator) -> Point:
    real = (v.name for v in values if v.dtype.startswith("float"))
    return centre | {name: centre[name] + size * rng.standard_normal(np.shape(centre[name])) for name in real}


def _owners(inputs_at: Callable[[Point], np.ndarray], axes: Axes, here: Point, there: Point) -> np.ndarray:
    """The group along these axes that each input depends on."""

    def with_moved(rows: np.ndarray) -> np.ndarray:
        masks = {
            v.name: rows[np.indices(np.shape(here[v.name]), sparse=True)[axis]] for v, axis in axes.items()
        }
        return inputs_at(
            here | {name: np.where(mask, there[name], here[name]) for name, mask in masks.items()}
        )

    return owners_by_size(with_moved, _count(axes, here), inputs_at(here))


def _is_real(variable: Variable) -> bool:
    """Whether the variable is a float that is not constant.

    PyTensor keeps a constant in the narrowest type that holds it, so that type says nothing about rounding.
    """
    is_constant = all(hasattr(v, "data") for v in ancestors([variable]) if v.owner is None)
    return str(getattr(variable, "dtype", "")).startswith("float") and not is_constant
