"""A gate's bookkeeping for `black_box` functions: failures and cache replays.

Other Ops only return arrays. A `black_box` also tells whether a call failed or came from its cache.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.graph import Op, Variable

from .._graphs import every_node
from .._process.calling import Request
from . import handover

ON_TIMEOUTS = (
    "Such points are rejected, so the posterior lacks its slowest places, and which those are depends on the "
    "machine's load. Raise `timeout`, unless the solver never ends there."
)

_RETRIES = 3  # further attempts after a timeout at a point that cannot be rejected
# A chain verifies one cached answer: the last of its first so many. By then it has left its starting point,
# where a changed function may well give the same result.
_REPLAYS = 10


class Answer(NamedTuple):
    """The result of one call of the user's function. The outputs of a failed call are NaN."""

    outputs: list[np.ndarray]
    failure: str | None = None  # the type and message of the exception that was caught
    is_replayed: bool = False  # whether it came from a cache

    @property
    def is_timeout(self) -> bool:
        """Whether the call timed out, by `black_box(timeout=...)` or by a limit of the function's own."""
        return self.failure is not None and self.failure.startswith(("TimeoutError:", "TimeoutExpired:"))

    @property
    def is_crash(self) -> bool:
        return self.failure is not None and self.failure.startswith("ChildProcessError:")


class OwnOp(Op):
    """The interface of a `black_box` Op, as gates and runs use it. `op.BlackBoxOp` implements it."""

    token: str  # equal for Ops that give the same results, in any process
    is_cached: bool
    may_fail: bool  # whether it has a `catch`
    is_noisy: bool  # whether it was declared with `random=True`
    compiled: list[object]  # keeps alive the objects that compiled code refers to by address

    def outputs(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """Return the outputs for any caller but this package's steps, which use `answer`."""
        raise NotImplementedError

    def answer(self, inputs: list[np.ndarray]) -> Answer:
        raise NotImplementedError

    def stored(self, inputs: list[np.ndarray]) -> Answer | None:
        """Return the cached answer, if any. A batch uses this, `request` and `store` in place of `answer`."""
        raise NotImplementedError

    def request(self, inputs: list[np.ndarray]) -> Request:
        raise NotImplementedError

    def store(self, inputs: list[np.ndarray], answer: Answer) -> None:
        raise NotImplementedError

    def fresh_answer(self, inputs: list[np.ndarray]) -> Answer:
        """Call the function itself, without reading or writing the cache."""
        raise NotImplementedError

    def retry(self, inputs: list[np.ndarray]) -> Answer:
        """Call the function itself, and add the answer to the cache, where a success overrides a failure."""
        raise NotImplementedError

    def begin_use(self) -> None:
        """Reset the Op's checks, since a PyTensor function that calls it is being compiled."""
        raise NotImplementedError

    def begin_step(self) -> None:
        """Check the cache for staleness if it has grown.

        This runs as a step is built, so workers need not.
        """
        raise NotImplementedError

    def begin_chain(self) -> None:
        raise NotImplementedError

    def limits_before(self, run: str, limit: float) -> list[float]:
        """Note in the cache that `run` is made with this limit on its calls.

        Return the limits under which the same run was made before it first had this limit.
        """
        raise NotImplementedError

    def verify(self, inputs: list[np.ndarray], stored: Answer) -> None:
        """Raise if the function no longer gives the `stored` answer."""
        raise NotImplementedError


def own_ops(outputs: Sequence[Variable]) -> list[OwnOp]:
    """Return the distinct `black_box` Ops in a graph, including those in inner graphs."""
    ops = (getattr(node.op, "core_op", node.op) for node in every_node(outputs))
    return list({op.token: op for op in ops if isinstance(op, OwnOp)}.values())


@dataclass
class Failures:
    """A tally of black-box calls and of those that failed, with the first failure's message."""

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
    """Makes one gate's `black_box` calls, and tallies their failures."""

    def __init__(self, ops: Sequence[OwnOp] = (), recorded: Sequence[OwnOp] = ()) -> None:
        """`recorded` are the Ops that the model's Deterministics call."""
        self.ops, self.failures = ops, Failures()
        for op in ops:
            op.begin_step()
        # Whether a call has failed in this evaluation, even if the model hides the NaN. It is an array so
        # that compiled code can read it.
        self.has_failed = np.zeros(1, np.intp)
        self.recorded = {op.token for op in recorded} & {op.token for op in ops}
        self.is_insisting = False
        self._replays: dict[str, int] = {}

    def include(self, ops: Sequence[OwnOp]) -> None:
        """Add Ops whose outputs this ledger need not hand over to PyMC."""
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
        self.failures = Failures()
        handover.clear()

    @contextmanager
    def insisting(self) -> Iterator[None]:
        """Within the context, retry timeouts. Use it for a point that cannot be rejected, as the chain's."""
        before, self.is_insisting = self.is_insisting, True
        try:
            yield
        finally:
            self.is_insisting = before

    def call(self, op: OwnOp, inputs: list[np.ndarray], fetched: Answer | None) -> Answer:
        """Answer one call. `fetched` is the answer if a batch has already made the call."""
        answer = fetched or op.answer(inputs)
        for _ in range(_RETRIES if self.is_insisting else 0):
            answer = op.retry(inputs) if answer.is_timeout else answer
        self.failures.add(op, answer)
        self.has_failed[0] |= answer.failure is not None
        if answer.is_replayed:
            self._replays[op.token] = count = self._replays.get(op.token, 0) + 1
            if count == _REPLAYS:
                op.verify(inputs, answer)
        return answer
