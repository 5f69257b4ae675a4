"""One call of a black box in a model's graph, and where its answer comes from."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Variable

from .._density import handover
from .._density.gate import register_with_numba
from .._density.ledger import Answer, OwnOp
from . import packing, store
from .arguments import Arguments
from .solver import Solver, brief
from .store import Row

_CHECKED = 3  # stored results that are computed again, when a file is first used
_SAME = 1e-10  # relative: threads may add up in any order


class BlackBoxOp(OwnOp):
    def __init__(self, boxed: Callable[..., Any], solver: Solver, arguments: Arguments) -> None:
        """It keeps the decorated function, since that is the one that pickle finds under the name."""
        register_with_numba()
        self._boxed, self._solver, self._arguments = boxed, solver, arguments
        self.token, self.is_cached = solver.token + arguments.form.hex(), bool(solver.cache)
        self.may_fail, self.compiled = bool(solver.catch), []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "compiled": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        register_with_numba()
        self.__dict__.update(state)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlackBoxOp) and self.token == other.token

    def __hash__(self) -> int:
        return hash(BlackBoxOp)  # an inner graph is hashed while it is unpickled, before this has its state

    def __str__(self) -> str:
        return self._solver.name.rpartition(".")[2]

    def make_node(self, *inputs: Variable) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self._solver.shapes]
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), outputs)

    def pullback(self, inputs: Sequence[Variable], *_: object) -> list[Variable]:
        advice = f"{self} is a black box, and has no gradient. Use pm.sample(step=RAM())."
        return [grad_not_implemented(self, i, variable, advice) for i, variable in enumerate(inputs)]

    L_op = pullback  # PyMC 5's name

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Sequence[list[Any]]) -> None:
        for cell, output in zip(output_storage, self.outputs(list(map(np.asarray, inputs))), strict=True):
            cell[0] = output

    def outputs(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        if (handed := handover.take(self.token, inputs)) is not None:
            return handed
        answer = self._answer(inputs, is_exact=False)
        if self._solver.catch:
            self._solver.count(answer)
        return answer.outputs

    def answer(self, inputs: list[np.ndarray]) -> Answer:
        return self._answer(inputs, is_exact=True)

    def begin_step(self) -> None:
        self.begin_chain()
        if self.is_cached and self._solver.trusted.get(self._arguments.form) != self._store.length():
            self._examine()

    def begin_chain(self) -> None:
        if self.is_cached:
            self._store.close()  # it may have been replaced

    def verify(self, inputs: list[np.ndarray], stored: Answer) -> None:
        fresh = self._run(inputs)
        if (fresh.failure is None) != (stored.failure is None) or not all(
            map(_agree, fresh.outputs, stored.outputs)
        ):
            old, new = (a.failure or ", ".join(map(brief, a.outputs)) for a in (stored, fresh))
            self._solver.trusted.clear()
            raise self._store.refusal(
                f"is stale: it holds {old} for {self._described(inputs)}, which now gives {new}. The "
                "function or its data have changed, or it is random. Delete the file, or choose another path."
            )

    @property
    def _store(self) -> store.Store:
        assert self._solver.cache
        return store.at(self._solver.cache)

    def _described(self, inputs: list[np.ndarray]) -> str:
        return f"{self}({self._arguments.written(inputs)})"

    def _run(self, inputs: list[np.ndarray]) -> Answer:
        function, (args, kwargs) = vars(self._boxed)["__wrapped__"], self._arguments.filled(inputs)
        return self._solver.run(function, args, kwargs, lambda: self._described(inputs))

    def _answer(self, inputs: list[np.ndarray], is_exact: bool) -> Answer:
        """A chain must replay exactly. Other graphs round the same draw differently, and need not."""
        if not self.is_cached:
            return self._run(inputs)
        file, form = self._store, self._arguments.form
        if form not in self._solver.trusted:
            self._examine()
        key, packed = packing.key_of(form, inputs), packing.pack(inputs)
        row = next((row for row in file.find(form, key) if row.inputs == packed), None)
        if row is None and not is_exact:
            near = (row for each in packing.keys_near(form, inputs) for row in file.find(form, each))
            row = next((row for row in near if handover.are_alike(packing.unpack(row.inputs), inputs)), None)
        if row is not None:
            return _stored(row)
        answer = self._run(inputs)
        failure = answer.failure and answer.failure.encode(errors="replace").decode()
        file.add(form, key, Row(packed, packing.pack(answer.outputs), failure))
        return answer

    def _examine(self) -> None:
        self._store.examine()
        for row in self._store.some(self._arguments.form, _CHECKED):
            self.verify(packing.unpack(row.inputs), _stored(row))
        self._solver.trusted[self._arguments.form] = self._store.length()


def _stored(row: Row) -> Answer:
    return Answer(packing.unpack(row.outputs), row.failure, is_replayed=True)


def _agree(fresh: np.ndarray, stored: np.ndarray) -> bool:
    return fresh.shape == stored.shape and np.allclose(fresh, stored, _SAME, _SAME * _usual(stored), True)


def _usual(values: np.ndarray) -> float:
    """The median size, so that one huge output cannot hide a change in the rest."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.median(sizes)) if sizes.size else 0.0
