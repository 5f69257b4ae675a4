"""Handing a draw's black-box outputs to PyMC, which would call again for each `pm.Deterministic`.

PyMC records a draw in the parent process, straight after it has received the draw's statistics. So the
outputs travel inside one of those. Each answers one call, and those that are left are dropped before the
function's next use.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

ROUNDING = {8: 64, 4: 8}
"""The units in the last place by which two graphs may differ on one number, by the size of its type."""


class Known(NamedTuple):
    token: str
    inputs: list[np.ndarray]
    outputs: list[np.ndarray]


class _Pending(threading.local):
    def __init__(self) -> None:
        self.by_sender: dict[object, list[Known]] = {}


_PENDING = _Pending()


class TotalWithCalls(int):
    """An integer statistic that delivers calls, here and wherever it is unpickled."""

    _handed: tuple[object, Sequence[Known]]

    def __new__(cls, value: int, sender: object, calls: Sequence[Known]) -> "TotalWithCalls":
        self = super().__new__(cls, value)
        self._handed, _PENDING.by_sender[sender] = (sender, calls), list(calls)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return TotalWithCalls, (int(self), *self._handed)


def take(token: str, inputs: Sequence[np.ndarray]) -> list[np.ndarray] | None:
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
    return all(map(_is_alike, first, second))


def _is_alike(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if a.tobytes() == b.tobytes():
        return True
    units = ROUNDING.get(a.itemsize, 0) if a.dtype.kind == "f" else 0
    with np.errstate(all="ignore"):
        return bool(units and ((a == b) | (np.abs(a - b) <= units * np.spacing(np.abs(a)))).all())
