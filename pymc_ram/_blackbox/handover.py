"""Handing a draw's black-box outputs to PyMC, so that it need not call again for a `pm.Deterministic`.

PyMC records a draw in the parent process, straight after it has received the draw's statistics. So the
outputs travel inside one of the statistics. Each handed call is used once, and unused ones are dropped before
the function's next use.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

ROUNDING = {8: 64, 4: 8}
"""The units in the last place by which two graphs may differ on one float, by its size in bytes."""


class Known(NamedTuple):
    """A finished call of a black box. `token` identifies the Op."""

    token: str
    inputs: list[np.ndarray]
    outputs: list[np.ndarray]


class _Pending(threading.local):
    """The calls that have been handed to this thread and not yet used, by their sender."""

    def __init__(self) -> None:
        self.by_sender: dict[object, list[Known]] = {}


_PENDING = _Pending()


class TotalWithCalls(int):
    """An integer statistic that carries a draw's calls.

    Creating or unpickling it makes the calls available to `take` on that thread.
    """

    _handed: tuple[object, Sequence[Known]]

    def __new__(cls, value: int, sender: object, calls: Sequence[Known]) -> "TotalWithCalls":
        self = super().__new__(cls, value)
        self._handed, _PENDING.by_sender[sender] = (sender, calls), list(calls)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return TotalWithCalls, (int(self), *self._handed)


def take(token: str, inputs: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Return the outputs of a handed call with these inputs, if there is one, and forget that call."""
    for sender, calls in _PENDING.by_sender.items():
        for i, known in enumerate(calls):
            if known.token == token and are_alike(known.inputs, inputs):
                del calls[i]
                if not calls:
                    del _PENDING.by_sender[sender]
                return [output.copy() for output in known.outputs]
    return None


def clear() -> None:
    _PENDING.by_sender.clear()


def are_alike(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    """Whether two lists of arrays are equal up to `ROUNDING`."""
    return all(map(_is_alike, first, second))


def _is_alike(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if a.tobytes() == b.tobytes():
        return True
    units = ROUNDING.get(a.itemsize, 0) if a.dtype.kind == "f" else 0
    with np.errstate(all="ignore"):
        return bool(units and ((a == b) | (np.abs(a - b) <= units * np.spacing(np.abs(a)))).all())
