"""A warning about a call that takes far longer than all earlier calls of its function.

The search for modes covers the whole prior, and a solver may hang at an extreme point of it. The timings here
decide only whether to warn, and never affect the draws.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .forking import OWN_THREAD

LEAST_SECONDS = 10.0  # no call that is shorter than this gets a warning
_FACTOR = 20  # a call is slow if it takes this many times as long as the function's longest so far

_LONGEST: dict[str, float] = {}  # seconds of the longest finished call, by function name
_UNDER_WAY: dict[int, tuple[float, str, Any]] = {}  # by thread: the start time, function name and inputs


def begin(name: str, inputs: Any) -> None:
    _UNDER_WAY[threading.get_ident()] = time.monotonic(), name, inputs


def end() -> None:
    if call := _UNDER_WAY.pop(threading.get_ident(), None):
        _LONGEST[call[1]] = max(_LONGEST.get(call[1], 0.0), time.monotonic() - call[0])


@contextmanager
def watching() -> Iterator[None]:
    """Within the context, warn about the first call that is far too slow."""

    def watch() -> None:
        while not has_ended.wait(LEAST_SECONDS / 4):
            for began, name, inputs in _UNDER_WAY.copy().values():
                seconds, longest = time.monotonic() - began, _LONGEST.get(name, np.inf)
                if seconds > max(LEAST_SECONDS, _FACTOR * longest):
                    logging.getLogger("pymc.ram").warning(_message(name, inputs, seconds, longest))
                    return

    has_ended = threading.Event()
    (thread := threading.Thread(target=watch, name=OWN_THREAD, daemon=True)).start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


def _message(name: str, inputs: Any, seconds: float, longest: float) -> str:
    with np.printoptions(threshold=50):
        shown = ", ".join(map(str, inputs))
    return (
        f"A call of {name} has run for {seconds:.0f} s, and none before it took over {longest:.2g} s. "
        f"Its inputs are: {shown}. Tuning tries all that the priors allow. If the solver hangs there, narrow "
        "them, or give `black_box` a `timeout`."
    )
