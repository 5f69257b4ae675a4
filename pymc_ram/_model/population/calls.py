"""The model's calls of a population's solver, and the one Op that stands for them all."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable, clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.subtensor import IncSubtensor
from pytensor.tensor.type import DenseTensorType

from ... import _compat
from ..._blackbox.gate import Gate, is_users
from ..._graphs import conditional_nodes, nodes_that_run, rebuilt
from ..._internals.numba import native
from ..._internals.numba.addresses import view
from ..blocking.evaluation import Evaluator
from .socket import results

Arguments = Mapping[Variable, np.ndarray]
_VERSION = 1  # the version of the Numba code of `Solve`, which is part of its key in PyTensor's cache


class Unfit(Exception):
    """The model's solver cannot be emulated subject by subject. The message says why."""


class SolverGraph(NamedTuple):
    """A piece of the model's graph that runs the user's Python. It has no constants among its inputs."""

    inputs: list[Variable]
    outputs: list[Variable]


class CallSite(NamedTuple):
    """One `SolverGraph` of the model, with the shapes of its inputs and outputs.

    The inputs of all call sites are laid end to end in one vector, and so are their outputs.
    """

    part: SolverGraph  # a copy, cut off from the model's graph by new input variables
    inputs: tuple[tuple[int, ...], ...]  # the shapes of the part's inputs
    outputs: tuple[tuple[int, ...], ...]  # the shapes of its outputs
    made: int = 1  # the number of calls of the user's functions in one evaluation

    @property
    def node(self) -> Apply | None:
        """The part's only node, if the part is a single call of a user's function. Otherwise None."""
        node = self.part.outputs[0].owner
        is_alone = node.outputs == self.part.outputs and not any(v.owner for v in node.inputs)
        return node if is_alone and is_users(node.op) else None

    @property
    def sizes(self) -> tuple[int, int]:
        return sum(map(prod, self.inputs)), sum(map(prod, self.outputs))

    def arguments(self, vector: np.ndarray) -> dict[Variable, np.ndarray]:
        """Split this call site's slice of the input vector into a value for each input variable."""
        found = {}
        for variable, shape in zip(self.part.inputs, self.inputs, strict=True):
            found[variable] = vector[: (size := prod(shape))].reshape(shape).astype(variable.dtype)
            vector = vector[size:]
        return found

    def results(self, vector: np.ndarray) -> list[np.ndarray]:
        """Split this call site's slice of the output vector into an array for each output."""
        parts = np.split(vector, np.cumsum(list(map(prod, self.outputs)))[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.outputs, strict=True)]


def merged(graphs: Sequence[Variable]) -> list[Variable]:
    """Return the graphs with equal nodes merged, since each term may have its own copy of a solver's call."""
    graph = FunctionGraph(outputs=graphs, clone=True, copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    return list(graph.outputs)


def nodes_that_read(variables: Collection[Variable], graphs: Sequence[Variable]) -> list[Apply]:
    """Return the nodes that run the user's Python on inputs that depend on any of the variables."""
    return [
        node
        for node in nodes_that_run(is_users, graphs)
        if not set(variables).isdisjoint(ancestors(node.inputs))
    ]


def parts_that_read(variables: Collection[Variable], graphs: Sequence[Variable]) -> list[SolverGraph]:
    """Return the parts of the graphs that run the user's Python on any of the variables.

    Functions that feed each other make one part, with the nodes between them and any `ifelse` around them.
    """
    solvers = nodes_that_read(variables, graphs)
    solvers += nodes_that_run(is_users, [v for node in solvers for v in node.inputs])
    nodes, guarded = list(toposort(graphs)), conditional_nodes(graphs).intersection(solvers)
    ends = [
        *solvers,
        *(n for n in nodes if isinstance(n.op, _compat.IfElse) and guarded & {*toposort(n.inputs[1:])}),
    ]
    above, members = set(toposort([v for node in ends for v in node.outputs])), dict[Apply, list[Apply]]()
    for node in (node for node in nodes if node in above):
        if (before := {id(own): own for v in node.inputs if (own := members.get(v.owner))}) or node in ends:
            joined = [*(each for own in before.values() for each in own), node]
            members.update(dict.fromkeys(joined, joined))
    read = {*graphs, *(v for node in nodes if node not in members for v in node.inputs)}
    return [_part(own, read) for own in {id(own): own for own in members.values()}.values()]


def _part(nodes: Sequence[Apply], read: set[Variable]) -> SolverGraph:
    def inputs_of(node: Apply) -> Iterator[Variable]:
        for v in (v for v in node.inputs if v.owner not in nodes and not isinstance(v, Constant)):
            yield from inputs_of(v.owner) if v.owner and not _is_value(v) else [v]

    inputs = [v for node in nodes for v in inputs_of(node)]
    return SolverGraph(
        inputs, [v for node in nodes if not read.isdisjoint(node.outputs) for v in node.outputs]
    )


def _is_value(variable: Variable) -> bool:
    """Whether the variable is an array of real numbers, other than a buffer that a scan has yet to fill."""
    kind, node = variable.type, variable.owner
    if not isinstance(kind, DenseTensorType) or np.dtype(kind.dtype).kind == "c":
        return False
    if node and isinstance(node.op, IncSubtensor):
        return _is_value(node.inputs[0])
    return not (node and isinstance(node.op, AllocEmpty))


def calls_of(parts: Sequence[SolverGraph], evaluation: Evaluator) -> list[CallSite]:
    """Return a call site for each part, with the shapes that it has at the point of `evaluation`.

    A part is run once to find its output shapes, unless it is a single function that declares them.
    """
    gate, calls = Gate(), []
    for inputs, outputs in parts:
        if not all(map(_is_value, inputs + outputs)):
            raise Unfit("the solver takes or returns more than arrays of real numbers")
        own = [v.type() for v in inputs]
        part = SolverGraph(own, clone_replace(outputs, dict(zip(inputs, own, strict=True))))
        values = {new: np.array(evaluation[old]) for new, old in zip(own, inputs, strict=True)}
        call = CallSite(part, tuple(map(np.shape, values.values())), tuple(v.type.shape for v in outputs))
        if not call.node or any(None in shape for shape in call.outputs):
            before, found = gate.calls, runner(call, gate)(values)
            call = call._replace(outputs=tuple(map(np.shape, found)), made=max(gate.calls - before, 1))
        calls.append(call)
    return calls


def runner(call: CallSite, gate: Gate) -> Callable[[Arguments], list[np.ndarray]]:
    """Return a function that evaluates the call site, with its calls passing through `gate`."""
    return partial(_run_node if call.node else _run_graph, gate.install(call.part.outputs))


def _run_node(outputs: Sequence[Variable], given: Arguments) -> list[np.ndarray]:
    op = (node := outputs[0].owner).op
    return list(op.gate.call(op, inputs_of(node, given)))


def _run_graph(outputs: Sequence[Variable], given: Arguments) -> list[np.ndarray]:
    evaluation = Evaluator(given)
    return [np.asarray(evaluation[v]) for v in outputs]


def inputs_of(node: Apply, given: Arguments) -> list[np.ndarray]:
    return [given[v] if v in given else np.array(v.data) for v in node.inputs]


def with_outputs(
    graphs: Sequence[Variable],
    parts: Sequence[SolverGraph],
    calls: Sequence[CallSite],
    vector: TensorVariable,
) -> list[Variable]:
    """Return the graphs with slices of `vector` in place of the parts' outputs."""
    new, at = {}, 0
    for part, call in zip(parts, calls, strict=True):
        for old, shape in zip(part.outputs, call.outputs, strict=True):
            piece, at = vector[at : at + prod(shape)], at + prod(shape)
            piece = piece if len(shape) == 1 else piece.reshape(shape) if shape else piece[0]
            new[old] = pt.specify_shape(piece, shape).astype(old.dtype)
    return rebuilt(graphs, lambda node: None, inner=False, replaced=new)


class Solve(Op):
    """The Op that replaces all calls of a population's solver.

    It takes a `Socket`'s variable and the inputs of all calls. It returns their outputs, then a log density
    term for each subject, and then one for the outputs that belong to no subject.
    """

    __props__ = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size
        _register()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        _register()

    def make_node(self, socket: Variable, inputs: Variable) -> Apply:
        return Apply(self, [socket, inputs], [pt.tensor(dtype="float64", shape=(self.size,))])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Sequence[list[Any]]) -> None:
        address, table = view(int(inputs[0][0]), (2,), np.intp).tolist()
        output_storage[0][0] = results(address, table, inputs[1], self.size)


@cache
def _register() -> None:
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_default_op_cache_key(Solve)
    def funcify(op: Solve, node: Apply, **_: object) -> tuple[Callable[..., Any], int]:
        size = op.size

        @basic.numba_njit
        def solve(socket: np.ndarray, inputs: np.ndarray) -> np.ndarray:
            """One array holds the results and the inputs, or Numba would free the inputs before the call."""
            both, cell = np.empty(size + len(inputs)), native.integers(np.intp(socket[0]), 2)
            for i in range(len(inputs)):
                both[size + i] = inputs[i]
            start: Any = np.intp(both.ctypes.data)
            native.call_back(cell[0], cell[1], start + size * both.itemsize, start)
            return both[:size]

        return solve, _VERSION
