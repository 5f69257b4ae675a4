"""The log density of the block whose groups are a population's subjects."""

from contextlib import suppress

import numpy as np

from ..._blackbox.ledger import own_ops
from ..._internals.numba.in_python import InPython
from ..._kernels.chain import Chain
from ..._kernels.groups import NO_GROUP
from ..._process.errors import blaming_model
from ..block import BlockGraph
from ..groups import GroupDensity
from .solver import PopulationSolver, SolutionLog
from .subjects import Subjects


class SubjectDensity(GroupDensity):
    """A `GroupDensity` that owns the population's solver, and makes the true calls for the whole scan."""

    def __init__(self, block: BlockGraph, subjects: Subjects) -> None:
        super().__init__(block)
        self.gate.ledger.include(own_ops([v for call in subjects.calls for v in call.part.outputs]))
        self.solver = PopulationSolver(subjects, self.gate, own_ops(block.model.deterministics))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in super().__getstate__().items() if name != "_true"}

    @property
    def true(self) -> InPython:
        with suppress(AttributeError):
            return self._true
        subjects = self.solver.subjects
        self._true: InPython = InPython(self.solver.results, len(subjects.inputs.owner), subjects.results)
        return self._true

    def use_solver(self, memory: SolutionLog | None = None) -> None:
        """Answer the socket with the true solver, reusing the solutions in a chain's `memory`, if any."""
        assert self.socket
        self.solver.memory = memory or SolutionLog(self.solver.subjects)
        self.socket.use(self.true.bound)
        self.context.forget()

    def check_early(self, chain: Chain) -> None:
        self.use_solver()
        self.solver.trusts_rows = False
        try:
            super().check_early(chain)
        finally:
            self.solver.trusts_rows = True

    def by_subject(self, chain: Chain, x: np.ndarray) -> np.ndarray:
        """Return each subject's log density at `x`, and last the sum of the elements that have no subject.

        The chain is not changed.
        """
        assert chain.ownership
        self.read_context()
        with blaming_model():
            elements = self._bridge.function(x.ravel().copy(), *self.context.values)[0]
        owner = chain.ownership.owner
        owner = (
            np.where(owner == NO_GROUP, len(x), owner)
            if len(owner) == len(elements)
            else len(x) + 0 * elements.astype(bool)
        )
        return np.bincount(owner[: -len(self._names)], elements[: -len(self._names)], len(x) + 1)
