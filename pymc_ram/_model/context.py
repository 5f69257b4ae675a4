"""The context: the part of a log density's graph that does not depend on the block's own variables.

It is computed again only when the data or another block has changed.
"""

import pickle
import zlib
from collections.abc import Iterable, Sequence

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.type import DenseTensorType

from .._graphs import conditional_nodes
from .._internals.pytensor import stored
from .._process.errors import blame_model
from .compiling import Compiler
from .terms import is_generator


def shared_inputs(outputs: Sequence[Variable]) -> list[SharedVariable]:
    """The data and the other blocks' values that `outputs` read."""
    return [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and not is_generator(v)]


def split_off_context(x: Variable, output: Variable) -> tuple[Variable, list[Variable], list[Variable]]:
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

    # What an `ifelse` may skip must not be computed ahead of it.
    varying -= {v for node in conditional_nodes([output]) for v in node.outputs}
    dense = {v for v in varying if isinstance(v.type, DenseTensorType)}
    cut = [v for v in ancestors([output], blockers=dense) if v in dense]
    inputs = [v.type() for v in cut]
    return clone_replace(output, dict(zip(cut, inputs, strict=True))), inputs, cut


class Watch:
    """Detects changes in shared variables. It compares contents, since PyMC and users both write in place."""

    def __init__(self, variables: Sequence[SharedVariable]) -> None:
        self.variables = list(variables)
        self._seen: list[object] | None = None

    def look(self) -> list[object] | None:
        """Return a snapshot of the contents, or None if they equal the last snapshot passed to `accept`."""
        values = (stored(v) for v in self.variables)
        found: list[object] = [
            (v.shape, v.tobytes()) if isinstance(v, np.ndarray) else pickle.dumps(v) for v in values
        ]
        return None if found == self._seen else found

    def accept(self, found: list[object] | None) -> None:
        self._seen = found

    def checksum(self) -> int:
        """Return a checksum of the contents, which is the same in any process."""
        return _checksum(stored(v) for v in self.variables)


def _checksum(values: Iterable[object]) -> int:
    total = 0
    for value in values:
        parts = (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
        total = zlib.crc32(pickle.dumps(parts), total)
    return total


class Context:
    """Holds the values that `split_off_context` cut off, and recomputes them when their inputs change.

    Nothing is computed until the first `update`: the model's default point may be one where a solver fails.
    """

    def __init__(
        self, cut: Sequence[Variable], watched: Sequence[SharedVariable], compiler: Compiler
    ) -> None:
        self.cut, self.watch = list(cut), Watch(watched)
        computed = [v for v in cut if v.owner is not None]
        self.function = compiler.function([], computed) if computed else None
        self.values = [np.zeros((0,) * v.ndim, v.dtype) for v in cut]
        self.version = 0

    def update(self) -> bool:
        """Bring `values` up to date. Return whether any of them is now a different array."""
        if not self.watch.variables or (found := self.watch.look()) is None:
            return False
        try:
            computed = iter(self.function() if self.function else ())
        except Exception as error:
            blame_model(error)
            raise
        replaced = False
        for i, variable in enumerate(self.cut):
            value = next(computed) if variable.owner else stored(variable)
            if np.shape(value) == self.values[i].shape:
                self.values[i][...] = value
            else:
                self.values[i], replaced = np.array(value, variable.dtype, order="C"), True
        self.watch.accept(found)
        self.version += 1
        return replaced

    def forget(self) -> None:
        """Make the next `update` recompute the values, even if their inputs have not changed."""
        self.watch.accept(None)

    def structure(self) -> int:
        """Return a checksum of the shapes, the integers and the pattern of zeros.

        These may decide which group each element of the log density depends on.
        """
        values = *self.values, *(stored(v) for v in self.watch.variables)
        return _checksum(v == 0 if isinstance(v, np.ndarray) and v.dtype.kind == "f" else v for v in values)
