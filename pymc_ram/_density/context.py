"""The part of a log density that the block cannot change, computed once per draw."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorType

from .terms import is_generator


def shared_inputs(outputs: Sequence[Any]) -> list[Any]:
    """The data and the other blocks' values that `outputs` read."""
    return [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and not is_generator(v)]


def split_off_context(x: Any, output: Any) -> tuple[Any, list[Any], list[Any]]:
    """Cut the graph wherever a value that does not depend on `x` meets one that does.

    Return the graph below the cut, its new inputs, and the values that they stand for.
    """
    nodes = list(toposort([output]))
    moving = {x, *(v for v in ancestors([output]) if v.owner is None and is_generator(v))}
    varying = set(shared_inputs([output]))
    for node in nodes:
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
        elif not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)

    dense = {v for v in varying if isinstance(v.type, TensorType)}
    cut = [v for v in ancestors([output], blockers=dense) if v in dense]
    inputs = [v.type() for v in cut]
    return clone_replace(output, dict(zip(cut, inputs, strict=True))), inputs, cut


class Context:
    """Holds the values above the cut, and computes them again when what they read has changed."""

    def __init__(self, cut: Sequence[Any], watched: Sequence[Any], compile: Callable[..., Any]) -> None:
        self._cut, self._watched = list(cut), list(watched)
        computed = [v for v in cut if v.owner is not None]
        self._function = compile([], computed) if computed else None
        self._seen: list[Any] | None = None
        self.values = [np.zeros((0,) * v.ndim, v.dtype) for v in cut]
        self.version = 0

    def _fingerprint(self) -> list[Any]:
        # Values are compared by content, since PyMC and users both write into arrays in place.
        values = (v.container.data for v in self._watched)
        return [(v.shape, v.tobytes()) if isinstance(v, np.ndarray) else object() for v in values]

    def update(self) -> bool:
        """Bring `values` up to date. Return whether any of them is now a different array."""
        if not self._watched or (seen := self._fingerprint()) == self._seen:
            return False
        computed = iter(self._function() if self._function else ())
        replaced = False
        for i, variable in enumerate(self._cut):
            value = next(computed) if variable.owner else variable.container.data
            if np.shape(value) == self.values[i].shape:
                self.values[i][...] = value
            else:
                self.values[i], replaced = np.array(value, variable.dtype, order="C"), True
        self._seen = seen
        self.version += 1
        return replaced
