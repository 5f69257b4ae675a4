"""What a gate knows of the calls to `black_box` functions, which tell it more than other Ops do."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.graph import Op, Variable

from .._graphs import every_node
from .._process.calling import Request
from . import handover
from .handover import Known

ON_TIMEOUTS = (
    "Such points are rejected, so the posterior lacks its slowest places, and which those are depends on the "
    "machine's load. Raise `timeout`, unless the solver never ends there."
)

_RETRIES = 3
_REPLAYS = 10  # after so many, a chain checks one: it is then past the starting point, which may tell little
_MOST_BYTES, _ENTRY_BYTES = 2**26, 1000  # of recent calls; and what each takes beside its arrays


class Answer(NamedTuple):
    outputs: list[np.ndarray]
    failure: str | None = None  # the exception that was caught
    is_replayed: bool = False

    @property
    def is_timeout(self) -> bool:
        """Ours, or one that the function has set itself."""
        return self.failure is not None and self.failure.startswith(("TimeoutError:", "TimeoutExpired:"))

    @property
    def is_crash(self) -> bool:
        return self.failure is not None and self.failure.startswith("ChildProcessError:")


class OwnOp(Op):
    token: str  # equal for Ops that give the same results, in any process
    is_cached: bool
    may_fail: bool  # it catches exceptions
    is_noisy: bool  # it was declared to give a random estimate
    compiled: list[object]  # what compiled code refers to by address

    def outputs(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """For anyone but our steps."""
        raise NotImplementedError

    def answer(self, inputs: list[np.ndarray]) -> Answer:
        raise NotImplementedError

    def stored(self, inputs: list[np.ndarray]) -> Answer | None:
        """This and the next two are the parts of `answer`, for a batch."""
        raise NotImplementedError

    def request(self, inputs: list[np.ndarray]) -> Request:
        raise NotImplementedError

    def store(self, inputs: list[np.ndarray], answer: Answer) -> None:
        raise NotImplementedError

    def fresh_answer(self, inputs: list[np.ndarray]) -> Answer:
        """From the function itself, whatever a cache holds."""
        raise NotImplementedError

    def retry(self, inputs: list[np.ndarray]) -> Answer:
        """The same, and a cache gives this answer from now on."""
        raise NotImplementedError

    def begin_use(self) -> None:
        """A function that calls it is being compiled."""
        raise NotImplementedError

    def begin_step(self) -> None:
        """Check what was stored since the last check. Workers inherit the result."""
        raise NotImplementedError

    def begin_chain(self) -> None:
        raise NotImplementedError

    def limits_before(self, run: str, limit: float) -> list[float]:
        """Note a run in the cache. Return the limits on its calls under which it was first made before."""
        raise NotImplementedError

    def verify(self, inputs: list[np.ndarray], stored: Answer) -> None:
        """Raise unless the function still gives this."""
        raise NotImplementedError


def own_ops(outputs: Sequence[Variable]) -> list[OwnOp]:
    ops = (getattr(node.op, "core_op", node.op) for node in every_node(outputs))
    return list({op.token: op for op in ops if isinstance(op, OwnOp)}.values())


@dataclass
class Failures:
    calls: int = 0
    count: int = 0
    timeouts: int = 0
    first: str = ""

    def add(self, name: object, answer: Answer) -> None:
        self.calls += 1
        if answer.failure is not None:
            self.count, self.first = self.count + 1, self.first or f"{name} raised {answer.failure}"
            self.timeouts += answer.is_timeout

    def absorb(self, later: "Failures") -> None:
        self.calls, self.count = self.calls + later.calls, self.count + later.count
        self.timeouts, self.first = self.timeouts + later.timeouts, self.first or later.first

    def __str__(self) -> str:
        return (
            f"A black box failed in {self.count:,} of {self.calls:,} calls ({self.count / self.calls:.1%}). "
            f"At the first, {self.first.rstrip('.')}."
        )


class Ledger:
    def __init__(self, ops: Sequence[OwnOp] = (), recorded: Sequence[OwnOp] = ()) -> None:
        """`recorded` are the Ops that the model's Deterministics call."""
        self.ops, self.failures = ops, Failures()
        for op in ops:
            op.begin_step()
        self.has_failed = np.zeros(1, np.intp)  # in this evaluation, even if the model swallows the NaN
        self.recorded = {op.token for op in recorded} & {op.token for op in ops}
        self.is_insisting = False
        self._replays: dict[str, int] = {}
        self._recent: dict[tuple[object, ...], tuple[Known, Answer]] = {}
        self._recalled: dict[tuple[object, ...], tuple[Known, Answer]] | None = None
        self._bytes = 0

    def include(self, ops: Sequence[OwnOp]) -> None:
        """Further ones, whose outputs it need not hand over."""
        self.ops = [*self.ops, *ops]
        for op in ops:
            op.begin_step()

    @property
    def is_cached(self) -> bool:
        return any(op.is_cached for op in self.ops)

    def begin_chain(self) -> None:
        self._replays = {}
        self.forget_calls()
        for op in self.ops:
            op.begin_chain()

    def forget_calls(self) -> None:
        self.forget_recent()
        self.failures = Failures()
        handover.clear()

    def forget_recent(self) -> None:
        self._recent, self._bytes = {}, 0

    def call(self, op: OwnOp, inputs: list[np.ndarray], fetched: Answer | None) -> Answer:
        """A batch may have `fetched` the answer already."""
        is_remembered = self.recorded and not fetched
        answer = self._remembered(op, inputs) if is_remembered else self._ask(op, inputs, fetched)
        if answer.failure is not None:
            self.has_failed[0] = True
        return answer

    @contextmanager
    def insisting(self) -> Iterator[None]:
        """For a point that cannot be rejected, such as the chain's own. A timeout there is tried again."""
        before, self.is_insisting = self.is_insisting, True
        try:
            yield
        finally:
            self.is_insisting = before

    def _ask(self, op: OwnOp, inputs: list[np.ndarray], fetched: Answer | None = None) -> Answer:
        answer = fetched or op.answer(inputs)
        for _ in range(_RETRIES if self.is_insisting else 0):
            answer = op.retry(inputs) if answer.is_timeout else answer
        self.failures.add(op, answer)
        if answer.is_replayed:
            self._replays[op.token] = count = self._replays.get(op.token, 0) + 1
            if count == _REPLAYS:
                op.verify(inputs, answer)
        return answer

    def _remembered(self, op: OwnOp, inputs: list[np.ndarray]) -> Answer:
        key = (op.token, *[(a.shape, a.tobytes()) for a in inputs])
        if self._recalled is None or key not in self._recent:
            answer = self._ask(op, inputs)
            if self._recalled is None and self._bytes > _MOST_BYTES:
                return answer
            self._bytes += _ENTRY_BYTES + sum(a.nbytes for a in (*inputs, *inputs, *answer.outputs))
            self._recent[key] = Known(op.token, inputs, answer.outputs), answer
        if self._recalled is not None:
            self._recalled[key] = self._recent[key]
        return self._recent[key][1]

    @contextmanager
    def recalling(self) -> Iterator[list[Known]]:
        """Answer from the calls since the last time, and forget the rest. Collect those that are recorded."""
        found: list[Known] = []
        self._recalled = {}
        try:
            yield found
            self._recent, self._bytes = self._recalled, 0
            found += [known for known, _ in self._recent.values() if known.token in self.recorded]
        finally:
            self._recalled = None
