"""Calling an isolated function in a worker process, and turning a crash or a hang into an exception."""

import signal
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from . import calling, deadlocks, forking
from .supervisor import Died, Raised, Returned
from .workers import Late, Workers

FROM_OUTSIDE = frozenset(
    getattr(signal, name)
    for name in ("SIGHUP", "SIGINT", "SIGQUIT", "SIGKILL", "SIGTERM", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
)
"""The signals by which a user, a scheduler or the system ends a program, whatever it was computing."""

TOO_LATE = "no result within the timeout"


class NoResult(Exception):
    """An isolated call has crashed or timed out.

    `error` is the exception that the user's `catch` may name.
    """

    def __init__(self, error: TimeoutError | ChildProcessError) -> None:
        self.error = error


def timeout_error(seconds: float) -> TimeoutError:
    return TimeoutError(f"{TOO_LATE} of {seconds!r} s")


class Isolation(Workers):
    """The worker processes of one function that was declared with `isolate=True` or a `timeout`."""

    def __init__(self, name: str, timeout: float | None, was_told_to_spawn: bool = False) -> None:
        super().__init__(name, calling.prepare_process)
        self._timeout, self._was_told = timeout, was_told_to_spawn

    def __reduce__(self) -> tuple[Any, ...]:
        return Isolation, (self._name, self._timeout, self._is_told_to_spawn)

    def call(self, key: str, task: Callable[[Any], Any], argument: Any) -> Any:
        """Return `task(argument)`, computed on a worker.

        The task's own exception is raised again here, and a crash or a timeout raises `NoResult`. A call
        whose worker was killed from outside is made once more.
        """
        self.expect(key, task)
        reply = self._ask(key, argument)
        if isinstance(reply, Died) and (reply.status is None or -reply.status in FROM_OUTSIDE):
            calling.count(1)
            reply = self._ask(key, argument)  # a second death is blamed on these inputs
        if isinstance(reply, Died):
            raise NoResult(ChildProcessError(f"its process {reply.fate}"))
        return reply.result()

    def _ask(self, key: str, argument: Any) -> Returned | Raised | Died:
        try:
            with self.borrowed(key) as worker:
                # If the caller is itself a fork, `calling.call` already watches this first call.
                is_watched = worker.is_new and worker.method == "fork" and not forking.is_forked()
                with deadlocks.watching(self._name, worker.supervisor.pid) if is_watched else nullcontext():
                    return worker.ask(key, argument, self._timeout)
        except Late:
            assert self._timeout
            raise NoResult(timeout_error(self._timeout)) from None
