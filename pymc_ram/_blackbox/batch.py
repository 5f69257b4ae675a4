"""Making the solver calls of several log-density evaluations in parallel.

A compiled log density blocks on each call. So each evaluation is first run only as far as its first call that
has no answer. Those calls are made together, and this repeats until every evaluation can run to its end.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from .._process import calling
from .._process.calling import Request
from .ledger import Answer
from .tape import comparable


class Callee(Protocol):
    """A function as a batch sees it, with a call split into cache look-up, request and storing."""

    def stored(self, inputs: list[Any]) -> Answer | None:
        """Return the cached answer for these inputs, if there is one."""

    def request(self, inputs: list[Any]) -> Request:
        """Return a request for the call, whose result is an `Answer`."""

    def store(self, inputs: list[Any], answer: Answer) -> None: ...


class _Unanswered(BaseException):
    """Abandons an evaluation at a call that has no answer yet.

    It is not an `Exception`, so that an `except Exception` in the model cannot swallow it.
    """


class Batch:
    """Collects the calls that several evaluations need, makes them in parallel, and holds their answers."""

    def __init__(self) -> None:
        self.is_collecting = False
        self._outcomes: dict[object, Future[Answer]] = {}
        self._wanted: dict[object, tuple[Callee, list[Any]]] = {}

    def fetch(
        self, evaluate: Callable[[np.ndarray], object], points: Sequence[np.ndarray], extra: Sequence[Request]
    ) -> dict[int, Future[Answer]]:
        """Make all the calls that evaluating `points` needs, and cache each answer as it arrives.

        A call's exception is held until the real evaluation asks for that call. The `extra` requests are sent
        along with the first round of calls, and their outcomes are returned by index.
        """
        found: dict[int, Future[Answer]] = {}
        while points := [point for point in points if not self._is_answered(evaluate, point)]:
            wanted, self._wanted = list(self._wanted.items()), {}
            requests = [callee.request(inputs) for _, (callee, inputs) in wanted]
            for i, outcome in calling.outcomes(requests if found else [*requests, *extra]):
                if i >= len(wanted):
                    found[i - len(wanted)] = outcome
                    continue
                key, (callee, inputs) = wanted[i]
                self._outcomes[key] = outcome
                if not outcome.exception():
                    callee.store(inputs, outcome.result())
        return found

    def _is_answered(self, evaluate: Callable[[np.ndarray], object], point: np.ndarray) -> bool:
        self.is_collecting = True
        try:
            with suppress(Exception):
                evaluate(point)
        except _Unanswered:
            return False
        finally:
            self.is_collecting = False
        return True

    def collect(self, callee: Callee, inputs: list[Any]) -> Answer:
        """Return the call's answer if it is known. Otherwise note the call, and abandon the evaluation."""
        if (key := (callee, comparable(inputs))) not in self._outcomes:
            if (stored := callee.stored(inputs)) is None:
                self._wanted[key] = callee, inputs
                raise _Unanswered
            self._outcomes[key] = Future()
            self._outcomes[key].set_result(stored)
        return self._outcomes[key].result()

    def answer(self, callee: Callee, inputs: list[Any]) -> Answer | None:
        outcome = self._outcomes.get((callee, comparable(inputs)))
        return outcome.result() if outcome else None
