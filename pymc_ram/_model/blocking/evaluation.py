"""The value of any variable of a graph at one point, with no compilation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from ... import _compat


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    if isinstance(node.op, CheckAndRaise):  # the point may break a rule, and still show shapes and indices
        return [inputs[0]]
    if isinstance(node.op, _compat.IfElse):
        count = len(node.outputs)
        return list(inputs[1 : 1 + count] if inputs[0] else inputs[1 + count :])
    storage = {v: [None] for v in node.outputs} | {v: [x] for v, x in zip(node.inputs, inputs, strict=True)}
    done = {v: [v in node.inputs] for v in storage}
    with np.errstate(all="ignore"):
        node.op.make_thunk(node, storage, done, [], impl="py")()
    return [storage[v][0] for v in node.outputs]


class Evaluation:
    def __init__(self, given: Mapping[Variable, np.ndarray]) -> None:
        self.given, self._values = given, dict[Variable, Any](given)

    def __getitem__(self, variable: Variable) -> Any:
        if variable not in self._values:
            if variable.owner is None:
                return variable.container.data if hasattr(variable, "container") else variable.data
            for node in toposort([variable], blockers=self._values):
                results = perform(node, [self[v] for v in node.inputs])
                self._values.update(zip(node.outputs, results, strict=True))
        return self._values[variable]
