"""The PyTensor Op that a call of a `black_box` function puts in a model's graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Variable

from .._process.calling import Request
from . import handover, outside
from .cache import Cache
from .gate import register_with_numba
from .ledger import Answer, OwnOp
from .task import Task


class BlackBoxOp(OwnOp):
    """Runs a `Task` as a node of a graph, and answers from the cache if the function has one."""

    def __init__(self, task: Task) -> None:
        self._task, self._cache = task, Cache(task) if task.solver.cache else None
        self.token, self.is_cached, self.may_fail = task.key, bool(self._cache), bool(task.solver.catch)
        self.is_noisy = task.solver.is_random
        self._arrive()

    def _arrive(self) -> None:
        """Set up the state that is local to a process, when the Op is built or unpickled."""
        register_with_numba()
        self.compiled, self._repeats, self._gaps = [], outside.RepeatSchedule(), outside.Gaps()

    def __getstate__(self) -> dict[str, Any]:
        local = "compiled", "_repeats", "_gaps"
        return {name: value for name, value in vars(self).items() if name not in local}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._arrive()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlackBoxOp) and self.token == other.token

    def __hash__(self) -> int:
        return hash(BlackBoxOp)  # constant, since unpickling hashes an inner graph before it has its state

    def __str__(self) -> str:
        return str(self._task)

    def make_node(self, *inputs: Variable) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self._task.solver.shapes]
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), outputs)

    def pullback(self, inputs: Sequence[Variable], *_: object) -> list[Variable]:
        advice = f"{self} is a black box, and has no gradient. Use pm.sample(step=RAM())."
        return [grad_not_implemented(self, i, variable, advice) for i, variable in enumerate(inputs)]

    L_op = pullback  # PyMC 5's name

    def prepare_node(self, *_: object, **__: object) -> None:
        """PyTensor calls this whenever it compiles a function."""
        self.begin_use()

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Sequence[list[Any]]) -> None:
        for cell, output in zip(output_storage, self.outputs(list(map(np.asarray, inputs))), strict=True):
            cell[0] = output

    def outputs(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        if (handed := handover.take(self.token, inputs)) is not None:
            return handed
        with outside.one_at_a_time():
            answer = self._cache.answer(inputs, is_exact=False) if self._cache else self._task.run(inputs)
            self._repeats.hear(self._task, inputs, answer)
            if self.may_fail:
                outside.count_failures(self._task, answer)
            self._gaps.hear(self._task, answer)
        return answer.outputs

    def answer(self, inputs: list[np.ndarray]) -> Answer:
        return self._cache.answer(inputs, is_exact=True) if self._cache else self._task.run(inputs)

    def stored(self, inputs: list[np.ndarray]) -> Answer | None:
        return self._cache.find(inputs, is_exact=True) if self._cache else None

    def request(self, inputs: list[np.ndarray]) -> Request:
        return self._task.request(inputs)

    def store(self, inputs: list[np.ndarray], answer: Answer) -> None:
        if self._cache:
            self._cache.add(inputs, answer)

    def fresh_answer(self, inputs: list[np.ndarray]) -> Answer:
        return self._task.run(inputs)

    def retry(self, inputs: list[np.ndarray]) -> Answer:
        return self._cache.call(inputs) if self._cache else self._task.run(inputs)

    def begin_use(self) -> None:
        self._repeats, self._gaps = outside.RepeatSchedule(), outside.Gaps()
        # Drop the handed calls that an earlier run left unused, since the function's globals may have
        # changed.
        handover.clear()
        self._task.solver.begin_use(self._task.function)

    def begin_step(self) -> None:
        self.begin_chain()
        if self._cache:
            self._cache.examine_if_grown()

    def begin_chain(self) -> None:
        self.begin_use()
        if self._cache:
            self._cache.store.close()  # the file may have been replaced

    def limits_before(self, run: str, limit: float) -> list[float]:
        assert self._cache
        return self._cache.store.limits_before(self._task.arguments.form + run.encode(), limit)

    def verify(self, inputs: list[np.ndarray], stored: Answer) -> None:
        assert self._cache
        self._cache.verify(inputs, stored)
