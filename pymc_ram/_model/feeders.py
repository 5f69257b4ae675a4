"""The other blocks' variables that feed a block's black boxes."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from .._blackbox.gate import Gated
from .._graphs import nodes_that_run, reads
from .._internals.pytensor import stored
from .population.calls import Solve


class Feeders:
    """The black boxes that depend on a block, and the other blocks' variables among their inputs.

    An emulator must take those variables as inputs too.
    """

    def __init__(self, x: Variable, output: Variable, others: Collection[SharedVariable]) -> None:
        """Black boxes that do not read `x` are part of the context, and are left out."""
        gated = nodes_that_run(lambda op: isinstance(op, Gated), [output])
        boxes = [node for node in gated if reads(node.outputs[0], [x])]
        read = set(ancestors([v for node in boxes for v in node.inputs]))
        self.names = list(dict.fromkeys(node.op.name for node in boxes))
        solves = nodes_that_run(lambda op: isinstance(op, Solve), [output])
        # Whether the block feeds a population's solver.
        self.has_subjects = any(reads(node.outputs[0], [x]) for node in solves)
        self.has_boxes, self._variables = bool(boxes), [v for v in others if v in read]

    def values(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(stored(v) for v in self._variables)], axis=None)

    @contextmanager
    def at(self, values: np.ndarray) -> Iterator[None]:
        """Set the feeding variables from this flat vector, and restore them on exit."""
        before = [np.asarray(stored(v)) for v in self._variables]
        parts = np.split(values, np.cumsum([old.size for old in before], dtype=int))
        try:
            for variable, old, new in zip(self._variables, before, parts, strict=False):
                variable.set_value(new.reshape(old.shape).astype(old.dtype))
            yield
        finally:
            for variable, old in zip(self._variables, before, strict=True):
                variable.set_value(old, borrow=True)
