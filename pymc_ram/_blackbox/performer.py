"""Running one node of a graph from Python, in any process."""

import copy
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc.distributions.simulator import SimulatorRV
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RNGConsumerOp

from .._internals.pytensor import wrapped_function
from .._process.calling import Request
from .ledger import Answer
from .results import as_array, by_output, checked


def name_of(op: Op) -> str:
    return str(getattr(wrapped_function(op), "__name__", op))


def defines(op: Op, method: str) -> bool:
    """Whether the Op has this method from outside PyTensor."""
    found = getattr(type(op), method, None)
    return found is not None and not found.__module__.startswith("pytensor.")


class Performer:
    """Runs one node in Python, and checks its outputs. To a batch, it is a `Callee` with no cache."""

    def __init__(self, node: Apply) -> None:
        self._node, self._name, self._kinds = node, name_of(node.op), [v.type for v in node.outputs]
        self._is_random = isinstance(node.op, RNGConsumerOp)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {name: value for name, value in vars(self).items() if name != "_run"}
        return object.__new__, (Performer,), state

    def __call__(self, inputs: Sequence[Any]) -> Answer:
        values = zip(self._run(inputs), self._kinds, strict=True)
        return Answer([checked(self._name, value, kind, self._is_random) for value, kind in values])

    def request(self, inputs: list[Any]) -> Request:
        return Request(self._name, self, inputs)

    def stored(self, inputs: list[Any]) -> None:
        return None

    def store(self, inputs: list[Any], answer: Answer) -> None:
        pass

    @cached_property
    def _run(self) -> Callable[[Sequence[Any]], list[Any]]:
        """A function that runs the node: by the Op's `perform`, or else by its thunk, which may be C code."""
        node, op, name = self._node, self._node.op, self._name
        if function := type(op) is FromFunctionOp and wrapped_function(op):
            return lambda inputs: by_output(name, function(*inputs), self._kinds)
        if isinstance(op, SimulatorRV):  # its `perform` drops a mask
            op, simulate = copy.copy(op), op.rng_fn
            op.rng_fn = lambda *given: as_array(name, simulate(*given), np.dtype(node.outputs[-1].dtype))
        if defines(op, "perform") or isinstance(op, FromFunctionOp | Blockwise | Elemwise | SimulatorRV):
            op.prepare_node(node, None, None, "py")

            def by_perform(inputs: Sequence[Any]) -> list[Any]:
                cells: list[list[Any]] = [[None] for _ in node.outputs]
                op.perform(node, inputs, cells)
                return [cell[0] for cell in cells]

            return by_perform

        storage: dict[Variable, list[Any]] = {v: [None] for v in node.inputs + node.outputs}
        thunk = op.make_thunk(node, storage, {v: [v in node.inputs] for v in storage}, node.outputs)
        lock = threading.Lock()  # a batch may run on threads

        def by_thunk(inputs: Sequence[Any]) -> list[Any]:
            with lock:
                for cell, value in zip(storage.values(), [*inputs, *[None] * len(node.outputs)], strict=True):
                    cell[0] = value
                thunk()
                return [storage[v][0] for v in node.outputs]

        return by_thunk
