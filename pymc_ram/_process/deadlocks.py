"""A warning for a solver that deadlocks after a fork, by waiting for a thread that was not copied."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from .forking import OWN_THREAD

FORKS_LOSE_THREADS = (
    "A pool, thread or lock that a solver keeps between calls does not survive a fork, and the solver then "
    'hangs. The cure for that is to call multiprocessing.set_start_method("spawn") first.'
)
_WAIT = 10.0  # seconds before the processor time is read, and then between the two readings
_IDLE = 0.05  # a process is idle if it uses the processor for less than this share of `_WAIT`

_log = logging.getLogger("pymc.ram")


@contextmanager
def watching(name: str, pid: int) -> Iterator[None]:
    """Warn if process `pid` and its descendants fall idle within the context. `name` is the solver's."""

    def watch() -> None:
        if has_ended.wait(_WAIT):
            return
        before = _processor_time(pid)
        if not has_ended.wait(_WAIT) and 0 <= _processor_time(pid) - before < _IDLE * _WAIT:
            _log.warning(
                f"The first call of {name} in a forked process has not returned, and has used no processor "
                f"time for {_WAIT:.0f} s. {FORKS_LOSE_THREADS}"
            )

    has_ended = threading.Event()
    threading.Thread(target=watch, name=OWN_THREAD, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()


def _processor_time(pid: int) -> float:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        return float(sum(sum(each.cpu_times()[:4]) for each in (process, *process.children(recursive=True))))
    return float("nan")
