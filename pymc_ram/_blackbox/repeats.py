"""The check that a solver's result depends on its inputs alone.

An earlier call is repeated after a call with other inputs, which also exposes state that is kept between
calls.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .rounding import differ

Rerun = Callable[[int, list[Any]], Sequence[Any] | None]
"""Calls the function with this number afresh. It returns None if there is no result, as on a timeout."""

_ADVICE = (
    "If it gives an unbiased estimate of a likelihood, as a particle filter does, declare that with "
    "black_box(random=True), and take its random numbers from `rng`. Any other cause may spoil the "
    "posterior, whatever the ESS and R-hat say. So reset the function's state at each call, and give each "
    "call a folder of its own."
)


def complaint(findings: Iterable[str]) -> str:
    return f"The same input gave two results {', and '.join(findings)}. {_ADVICE}"


@dataclass
class _Held:
    """A call that is waiting to be repeated."""

    inputs: list[Any]
    outputs: list[Any]
    between: list[Any] | None = None  # the outputs of a later call, with other inputs


class Repeats:
    """Holds one call of each function, repeats it later, and notes any difference in the results.

    Functions are identified by number. The object is plain data, so that it can be pickled with a chain.
    """

    def __init__(self) -> None:
        self._held: dict[int, _Held] = {}
        self.latest: dict[int, list[Any]] = {}  # each function's latest outputs, to show their usual size
        self.findings: dict[str, str] = {}  # the differences that were found, by function name
        self.has_skipped = False  # whether a call was left out as a cache replay, which the cache checks
        self.awaits_batch = False  # whether the next batch should make the repeats along with its own calls

    def wants(self, function: int) -> bool:
        return function not in self._held or self._held[function].between is None

    def hear(self, function: int, inputs: list[Any], outputs: list[Any]) -> None:
        """Note a call of a function for which `wants` is true. The arrays are kept, so pass copies."""
        held = self._held.setdefault(function, _Held(inputs, outputs))
        if any(_is_array(a) and a.tobytes() != b.tobytes() for a, b in zip(held.inputs, inputs, strict=True)):
            held.between = outputs

    @property
    def ready(self) -> dict[int, list[Any]]:
        """By function, the inputs of each held call that a call with other inputs has followed."""
        return {function: held.inputs for function, held in self._held.items() if not self.wants(function)}

    def run(self, rerun: Rerun, name_of: Callable[[int], str]) -> bool:
        """Repeat the calls that are ready, in their order. Return whether there were any."""
        for function in (due := self.ready):
            held, name = self._held.pop(function), name_of(function)
            if name in self.findings:
                continue
            again = rerun(function, held.inputs) or ()
            others = held.between or (), self.latest.get(function, held.outputs)
            for first, second, *usual in zip(held.outputs, again, *others, strict=False):
                if _is_array(first) and differ(first, second, usual):
                    given = ", ".join(map(_written, held.inputs))
                    self.findings[name] = f"in {name}, at {given}: {_contrast(first, second)}"
        return bool(due)


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray)


def _written(value: object) -> str:
    return np.array2string(np.asarray(value), separator=", ", threshold=10, max_line_width=1000)


def _contrast(first: np.ndarray, second: np.ndarray) -> str:
    """Describe how two results differ, by their shapes or by the largest relative difference."""
    if first.shape != second.shape:
        return f"first of shape {first.shape}, and then of {second.shape}"
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(first * 1.0 - second) / (np.abs(first) + np.abs(second)))
    at = np.argmax(gaps + (np.isfinite(first) != np.isfinite(second)))
    return f"first {first.flat[at].item()!r}, and then {second.flat[at].item()!r}"
