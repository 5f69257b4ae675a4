"""The log of a gate's recent calls, from which it answers when the chain's own point is evaluated again.

That happens after another block has moved, and when PyMC needs the solver's outputs for a Deterministic.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .tape import Entry

_MOST_BYTES = 2**26  # the memory for the calls, beyond which no more are kept
_ENTRY_BYTES = 1000  # the memory that a kept call takes apart from its arrays

# The number of an Op in its gate, and the inputs as `comparable` gives them.
_Key = tuple[int, tuple[Any, ...]]


class CallLog:
    """The successful calls since the last `recalling`, and those that it used."""

    def __init__(self, is_on: bool = False) -> None:
        self.is_on = is_on
        self._recalled: dict[_Key, Entry] | None = None
        self.clear()

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return CallLog, (self.is_on,)  # a copy starts empty

    def clear(self) -> None:
        self._calls, self._bytes = dict[_Key, Entry](), 0

    def recall(self, op: Any, inputs: tuple[Any, ...]) -> Entry | None:
        """Return the call with these inputs, if it is known and the log is `recalling`."""
        if self._recalled is None or not (entry := self._calls.get((op.number, inputs))):
            return None
        return self._recalled.setdefault((op.number, inputs), entry)

    def add(self, entry: Entry) -> None:
        key = entry.op.number, entry.inputs
        if self._recalled is not None:
            self._calls[key] = self._recalled[key] = entry
        elif self._bytes < _MOST_BYTES:
            self._calls[key] = entry
            arrays = *entry.arrays, *entry.outputs
            self._bytes += _ENTRY_BYTES + sum(getattr(each, "nbytes", 0) for each in arrays)

    @contextmanager
    def recalling(self) -> Iterator[list[Entry]]:
        """Within the context, answer from the log where possible.

        On exit, fill the yielded list with the calls that were asked for, and forget all others.
        """
        found: list[Entry] = []
        outer, self._recalled = self._recalled, (recalled := dict[_Key, Entry]())
        try:
            yield found
            self._calls, self._bytes = recalled, 0
            found += recalled.values()
        finally:
            self._recalled = outer
