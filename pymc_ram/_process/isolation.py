"""What a worker's crash or hang means for a call of an isolated function."""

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
    """The call has ended without a result. `error` says how, and is the user's to catch."""

    def __init__(self, error: TimeoutError | ChildProcessError) -> None:
        self.error = error


def timeout_error(seconds: float) -> TimeoutError:
    return TimeoutError(f"{TOO_LATE} of {seconds!r} s")


class Isolation(Workers):
    """The workers of one isolated function."""

    def __init__(self, name: str, timeout: float | None, was_told_to_spawn: bool = False) -> None:
        super().__init__(name, calling.prepare_process)
        self._timeout, self._was_told = timeout, was_told_to_spawn

    def __reduce__(self) -> tuple[Any, ...]:
        return Isolation, (self._name, self._timeout, self._is_told_to_spawn)

    def call(self, key: str, task: Callable[[Any], Any], argument: Any) -> Any:
        """Return `task(argument)`, or raise what it does, or `NoResult`."""
        self.expect(key, task)
        reply = self._ask(key, argument)
        if isinstance(reply, Died) and (reply.status is None or -reply.status in FROM_OUTSIDE):
            calling.count(1)
            reply = self._ask(key, argument)  # if it is killed again, this point is the cause after all
        if isinstance(reply, Died):
            raise NoResult(ChildProcessError(f"its process {reply.fate}"))
        return reply.result()

    def _ask(self, key: str, argument: Any) -> Returned | Raised | Died:
        try:
            with self.borrowed(key) as worker:
                # A caller that is a fork itself has a watch on its own first call.
                is_watched = not worker.pid and worker.method == "fork" and not forking.is_forked()
                with deadlocks.watching(self._name, worker.supervisor.pid) if is_watched else nullcontext():
                    return worker.ask(key, argument, self._timeout)
        except Late:
            assert self._timeout
            raise NoResult(timeout_error(self._timeout)) from None
