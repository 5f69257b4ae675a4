"""What the package knows of Dask beyond the interface of `concurrent.futures`. Dask is never imported."""

from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any


def as_executor(given: Any) -> Any:
    """Return a Dask client's executor, and any other value as it is."""
    return given.get_executor() if hasattr(given, "get_executor") else given


def is_killed_worker(error: BaseException | None) -> bool:
    """Whether this is Dask's error for a task that has been on several workers that died.

    The class is matched by name, since Dask is optional.
    """
    return type(error).__name__ == "KilledWorker"


def has_workers(executor: Any, futures: Sequence[Future[Any]]) -> bool:
    """Whether the executor has any worker for these futures.

    Dask's futures never report that they are running, so its client is asked for its workers instead.
    """
    if type(executor).__name__ == "ClientExecutor":
        return bool(executor._client.nthreads())
    return any(future.running() or future.done() for future in futures)
