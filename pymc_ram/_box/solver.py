"""What `black_box` was told of one function, and the checks on what that returns."""

import logging
import reprlib
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._density.ledger import Answer, Failures
from . import store

Shape = tuple[int | None, ...]

_log = logging.getLogger("pymc.ram")
_KILLED = (-1, -2, -9, -15)  # the return codes of a subprocess after SIGHUP, SIGINT, SIGKILL and SIGTERM
_ENOUGH = 100  # calls, for a share of failures


@dataclass
class Solver:
    name: str
    shapes: tuple[Shape, ...]
    has_several: bool
    catch: tuple[type[Exception], ...]
    cache: Path | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # the same in every copy
    trusted: dict[bytes, int] = field(default_factory=dict)  # by form: the file's length at its last check
    _failures: Failures | None = field(default_factory=Failures)  # outside our steps; None once told

    def distrust(self) -> None:
        """The function's data may have changed, and the file may have been replaced."""
        self.trusted.clear()
        if self.cache:
            store.at(self.cache).close()

    def run(
        self,
        function: Callable[..., Any],
        args: list[Any],
        kwargs: dict[str, Any],
        describe: Callable[[], str],
    ) -> Answer:
        try:
            result = function(*args, **kwargs)
        except self.catch as error:
            if getattr(error, "returncode", None) in _KILLED:
                error.add_note("The program was killed from outside, which says nothing about this point.")
                raise
            return self._failed(f"{type(error).__name__}: {error}")
        except Exception as error:
            error.add_note(
                f"This was {describe()}. If it means that there is no solution, add it to `catch`."
            )
            raise
        if not self.has_several:
            return Answer([_converted(result, self.shapes[0], describe)])
        if not isinstance(result, tuple | list) or len(result) != len(self.shapes):
            raise TypeError(
                f"{describe()} returned {brief(result)}, but its `shape` is a list, which declares "
                f"{len(self.shapes)} outputs in a tuple."
            )
        return Answer([_converted(*each, describe) for each in zip(result, self.shapes, strict=True)])

    def _failed(self, message: str) -> Answer:
        return Answer([np.full([n or 0 for n in shape], np.nan) for shape in self.shapes], message)

    def count(self, answer: Answer) -> None:
        """Of a call that no step of ours has made, and so none would warn of."""
        if (failures := self._failures) is None:
            return
        failures.add(self.name, answer)
        if failures.count and failures.calls >= _ENOUGH:
            self._failures = None
            _log.warning(
                f"{failures} Its outputs are NaN there. Only pymc_ram's steps are sure to reject such "
                "points. pm.Slice, which is PyMC's default here, accepts them. So does pm.Metropolis if the "
                "model turns NaN into a number. Their draws are then wrong."
            )


def _converted(result: Any, shape: Shape, describe: Callable[[], str]) -> np.ndarray:
    try:
        array = np.array(result, order="C")
    except (ValueError, TypeError):
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{describe()} returned {brief(result)}, which is not an array of real numbers.")
    if array.shape != shape and not _fits(array.shape, shape):
        raise TypeError(
            f"{describe()} returned {brief(result)}, of shape {array.shape}, but its `shape` is {shape}."
        )
    return array.astype(np.float64, copy=False)


def _fits(found: Sequence[int], shape: Shape) -> bool:
    return len(found) == len(shape) and all(n in (None, m) for n, m in zip(shape, found, strict=True))


def brief(value: object) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, separator=", ", threshold=20)
    return reprlib.repr(value)
