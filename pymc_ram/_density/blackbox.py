"""Running a user's Python Op from compiled code.

PyTensor's own route pickles the Op, and trusts it to return exactly the declared array type and to
neither keep nor change its inputs. This one asks none of that.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType
from pytensor.tensor.blockwise import Blockwise

from .python_call import PythonCall


class BlackBox(Op):
    """Stands in for one node, gives it copies of its inputs, and checks what it returns."""

    def __init__(self, node: Apply) -> None:
        self.node = Apply(node.op, [v.type() for v in node.inputs], [v.type() for v in node.outputs])
        node.op.prepare_node(self.node, None, None, "py")
        self.compiled: list[PythonCall] = []  # kept alive here
        self._expected = [(np.dtype(v.type.dtype), v.type.shape) for v in node.outputs]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "compiled": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _registries()  # a new process must learn how to compile this Op
        self.__dict__.update(state)

    def __eq__(self, other: object) -> bool:
        # Terms that share a solver's output reach here as equal nodes, which PyTensor must still merge.
        return isinstance(other, BlackBox) and (self.node.op, self._expected) == (
            other.node.op,
            other._expected,
        )

    def __hash__(self) -> int:
        return hash((BlackBox, self.node.op))

    def __str__(self) -> str:
        return str(self.node.op)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [v.type() for v in self.node.outputs])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, value in zip(output_storage, self.call([np.array(value) for value in inputs]), strict=True):
            cell[0] = value

    def call(self, inputs: Sequence[Any]) -> tuple[np.ndarray, ...]:
        """Run the user's Op on inputs that are its to keep."""
        cells: list[list[Any]] = [[None] for _ in self._expected]
        self.node.op.perform(self.node, inputs, cells)
        results = []
        for (value,), (dtype, shape) in zip(cells, self._expected, strict=True):
            if value is None:
                raise TypeError(f"{self} returned None instead of an array")
            # A copy, since later operations may overwrite it in place.
            result = np.array(value, dtype, order="C")
            fits = result.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, result.shape))  # noqa: B905
            if not fits:
                raise TypeError(
                    f"{self} returned shape {result.shape}, but its output type has shape {shape}"
                )
            results.append(result)
        return tuple(results)


def _funcify(op: BlackBox, node: Apply, **_: Any) -> Any:
    op.compiled.append(python_call := PythonCall(op.call, node.inputs, node.outputs))
    return python_call.function


@cache
def _registries() -> list[Any]:
    """PyTensor's tables of Numba implementations. They are slow to import, so this waits until now."""
    from pytensor.link.numba.dispatch import basic

    basic.numba_funcify.register(BlackBox, _funcify)
    return [basic.numba_funcify, basic.numba_funcify_and_cache_key, basic.numba_funcify_default_op_cache_key]


def _is_foreign(op: Op) -> bool:
    """Whether this is a user's Op with no Numba implementation."""
    if isinstance(op, Blockwise):
        return _is_foreign(op.core_op)
    kind = type(op)
    if kind.__module__.partition(".")[0] in ("pytensor", "pymc") and not isinstance(op, FromFunctionOp):
        return False
    return kind is not BlackBox and all(t.dispatch(kind) is t.dispatch(object) for t in _registries())


def _has_perform(op: Op) -> bool:
    return isinstance(op, FromFunctionOp | Blockwise) or not type(op).perform.__module__.startswith(
        "pytensor."
    )


def check_callable(output: Any) -> None:
    """Numba would accept an Op that has only C code or a thunk, and fail at its first call."""
    for node in toposort([output]):
        if _is_foreign(node.op) and not _has_perform(node.op):
            raise NotImplementedError(f"{node.op} has neither a `perform` method nor a Numba implementation")


def wrap_black_boxes(outputs: Sequence[Any]) -> list[Any]:
    """Put a `BlackBox` in place of each Python Op on dense tensors. This changes the graph in place."""
    graph = FunctionGraph(outputs=list(outputs), clone=False)
    for node in graph.toposort():
        is_dense = all(isinstance(v.type, TensorType) for v in node.inputs + node.outputs)
        if is_dense and _is_foreign(node.op) and _has_perform(node.op):
            wrapped = BlackBox(node).make_node(*node.inputs)
            graph.replace_all(list(zip(node.outputs, wrapped.outputs, strict=True)))
    return list(graph.outputs)
