"""Uses of PyTensor's internals."""

import copy
import operator
from collections.abc import Callable, Sequence
from typing import Any

from pytensor.compile import Function
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import FunctionGraph, Op, Variable

stored: Callable[[Variable], Any] = operator.attrgetter("container.data")
"""Returns the very object that a shared variable holds, and is quicker than its `get_value`."""


def jitted(function: Function) -> Any:
    """The Numba function behind a function of PyTensor's Numba backend."""
    return function.vm.jit_fn


def wrapped_function(op: Op) -> Callable[..., Any] | None:
    """The user's function if `wrap_py` has made the Op, and otherwise None."""
    return op._FromFunctionOp__fn if isinstance(op, FromFunctionOp) else None


def inner_graph(op: Op) -> tuple[list[Variable], list[Variable]]:
    """Return the inputs and outputs of an inner graph, such as a scan's body, in a form to build nodes on."""
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return list(graph.inputs), list(graph.outputs)


def with_inner_graph(op: Op, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Op:
    """Return a copy of the Op with another inner graph."""
    graph = FunctionGraph(inputs, outputs, clone=True)
    if hasattr(op, "clone_with_inner_graph"):
        return op.clone_with_inner_graph(graph)
    op = copy.copy(op)
    op.fgraph, op._fn, op._fn_wrapped = graph, None, None
    return op
