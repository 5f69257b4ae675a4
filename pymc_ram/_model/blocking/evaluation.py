"""Evaluating any variable of a graph at one point in Python, with no compilation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise

from ... import _compat
from ..._internals.pytensor import stored


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    if isinstance(node.op, CheckAndRaise):  # skip checks: an invalid point still shows shapes and indices
        return [inputs[0]]
    storage = {v: [None] for v in node.outputs} | {v: [x] for v, x in zip(node.inputs, inputs, strict=True)}
    done = {v: [v in node.inputs] for v in storage}
    with np.errstate(all="ignore"):
        node.op.make_thunk(node, storage, done, [], impl="py")()
    return [storage[v][0] for v in node.outputs]


class Evaluator:
    """Maps a graph's variables to their values, given those of its inputs. Values are computed on demand."""

    def __init__(self, given: Mapping[Variable, np.ndarray]) -> None:
        self.given, self._values = given, dict[Variable, Any](given)

    def __getitem__(self, variable: Variable) -> Any:
        """Return the variable's value. Only the branch that an `ifelse` takes is computed."""
        values, wanted = self._values, [variable]
        while wanted:
            if (v := wanted[-1]) in values:
                wanted.pop()
            elif not (node := v.owner):
                values[v] = stored(v) if hasattr(v, "container") else v.data
            elif missing := [each for each in self._inputs_of(node) if each not in values]:
                wanted += reversed(missing)
            else:
                given = [values[each] for each in self._inputs_of(node)]
                results = given if isinstance(node.op, _compat.IfElse) else perform(node, given)
                values.update(zip(node.outputs, results, strict=True))
        return values[variable]

    def _inputs_of(self, node: Apply) -> list[Variable]:
        if not isinstance(node.op, _compat.IfElse):
            return list(node.inputs)
        condition, *branches = node.inputs
        return list(branches[: len(node.outputs)] if self[condition] else branches[len(node.outputs) :])
