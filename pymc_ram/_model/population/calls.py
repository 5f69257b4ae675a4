"""The model's calls of a population's solver, and the one Op that stands for them all."""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.type import DenseTensorType

from ..._blackbox.gate import Gate, Gated, is_users
from ..._graphs import conditional_nodes, copy_of, nodes_that_run, rebuilt
from ..._numba import native
from ..._numba.addresses import view
from ..blocking.evaluation import Evaluation
from .socket import results

_VERSION = 1  # of the compiled Op, for PyTensor's cache


class Unfit(Exception):
    """The model's solver cannot be emulated subject by subject. The text says why."""


class Call(NamedTuple):
    """One place in the model. The inputs of all calls make one vector, and so do their outputs."""

    node: Apply  # on inputs of its own, but for the constants
    inputs: tuple[tuple[int, ...], ...]  # the shapes of those
    outputs: tuple[tuple[int, ...], ...]

    @property
    def sizes(self) -> tuple[int, int]:
        return sum(map(prod, self.inputs)), sum(map(prod, self.outputs))

    def arguments(self, vector: np.ndarray) -> list[np.ndarray]:
        """From its part of the inputs."""
        found, shapes = [], iter(self.inputs)
        for variable in self.node.inputs:
            if isinstance(variable, Constant):
                found.append(np.array(variable.data))
            else:
                size = prod(shape := next(shapes))
                found.append(vector[:size].reshape(shape).astype(variable.dtype))
                vector = vector[size:]
        return found

    def results(self, vector: np.ndarray) -> list[np.ndarray]:
        """From its part of the outputs."""
        parts = np.split(vector, np.cumsum(list(map(prod, self.outputs)))[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.outputs, strict=True)]


def merged(graphs: Sequence[Variable]) -> list[Variable]:
    """Terms that share a solver's output may each have a copy of the call."""
    graph = FunctionGraph(outputs=graphs, clone=True, copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    return list(graph.outputs)


def nodes_that_read(variables: Collection[Variable], graphs: Sequence[Variable]) -> list[Apply]:
    """Those that run the user's Python."""
    return [
        node
        for node in nodes_that_run(is_users, graphs)
        if not set(variables).isdisjoint(ancestors(node.inputs))
    ]


def calls_of(nodes: Sequence[Apply], graphs: Sequence[Variable], evaluation: Evaluation) -> list[Call]:
    """The shapes are those at this point. A function that does not declare its own is called once."""
    if nodes_that_run(is_users, [v for node in nodes for v in node.inputs]):
        raise Unfit("one Python function feeds another")
    if not conditional_nodes(graphs).isdisjoint(nodes):
        raise Unfit("an `ifelse` guards the solver")
    gate, calls = Gate(), []
    for node in nodes:
        kinds = [v.type for v in node.inputs + node.outputs]
        if not all(isinstance(kind, DenseTensorType) and np.dtype(kind.dtype).kind != "c" for kind in kinds):
            raise Unfit("the solver takes or returns more than arrays of real numbers")
        own = copy_of(node, inputs=[v if isinstance(v, Constant) else v.type() for v in node.inputs])
        op, values = gate.install(own.outputs)[0].owner.op, [np.array(evaluation[v]) for v in node.inputs]
        if not isinstance(op, Gated):
            raise Unfit("the solver is called inside a `scan`")
        shapes = [v.type.shape for v in node.outputs]
        if any(None in shape for shape in shapes):
            shapes = list(map(np.shape, gate.call(op, values)))
        given = (
            value.shape for v, value in zip(node.inputs, values, strict=True) if not isinstance(v, Constant)
        )
        calls.append(Call(own, tuple(given), tuple(shapes)))
    return calls


def inputs_of(nodes: Sequence[Apply]) -> list[Variable]:
    """In the order of the one vector."""
    return [v for node in nodes for v in node.inputs if not isinstance(v, Constant)]


def with_outputs(
    graphs: Sequence[Variable], nodes: Sequence[Apply], calls: Sequence[Call], vector: TensorVariable
) -> list[Variable]:
    """The graphs, with parts of the vector in place of those nodes' outputs."""
    new, at = dict[Apply, list[Variable]](), 0
    for node, call in zip(nodes, calls, strict=True):
        for old, shape in zip(node.outputs, call.outputs, strict=True):
            part, at = vector[at : at + prod(shape)], at + prod(shape)
            part = part if len(shape) == 1 else part.reshape(shape) if shape else part[0]
            new.setdefault(node, []).append(pt.specify_shape(part, shape).astype(old.dtype))
    return rebuilt(graphs, new.get, inner=False)


class Solve(Op):
    """From a socket and the inputs of all calls, to their outputs and then a term for each subject."""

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
            """One array holds both, or Numba would free the inputs before the call."""
            both, cell = np.empty(size + len(inputs)), native.integers(np.intp(socket[0]), 2)
            for i in range(len(inputs)):
                both[size + i] = inputs[i]
            start: Any = np.intp(both.ctypes.data)
            native.call_back(cell[0], cell[1], start + size * both.itemsize, start)
            return both[:size]

        return solve, _VERSION
