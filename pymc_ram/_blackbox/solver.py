"""The options that `black_box` was given for one function, and the checks on what that function returns."""

import reprlib
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._process.isolation import FROM_OUTSIDE, TOO_LATE, Isolation, timeout_error
from . import forcing, store
from .ledger import Answer, Failures
from .results import unmasked

Shape = tuple[int | None, ...]

_BY_SHELL = 128  # a shell's exit status is this plus the signal that killed its command
_WINDOWS_CTRL_C = 0xC000013A
# The exit statuses of a program that was ended from outside.
_KILLED = {_WINDOWS_CTRL_C, *(status for n in FROM_OUTSIDE for status in (-n, _BY_SHELL + n))}
_OF_ISOLATION = (TimeoutError, ChildProcessError)
_LATE = f"TimeoutError: {TOO_LATE}"


@dataclass
class Declaration:
    """One decorated function's name and options, and the state that all its calls in a model share."""

    name: str
    shapes: tuple[Shape, ...]
    has_several: bool  # whether `shape` declares a list or a dictionary of outputs
    catch: tuple[type[Exception], ...]
    cache: Path | None
    timeout: float | None
    isolation: Isolation | None
    is_random: bool
    keys: tuple[Any, ...] | None = None  # the outputs' keys, if the function returns a dictionary
    is_method: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # an id that pickled copies keep
    # By `Arguments.form`: the number of calls in the cache file when it last passed the check for staleness.
    trusted: dict[bytes, int] = field(default_factory=dict)
    failures: Failures = field(default_factory=Failures)  # counts only calls outside this package's steps
    told: set[str] = field(default_factory=set)  # the kinds of warning that `outside.py` has already given
    replays_crashes: bool = True  # False once a cached crash has failed to recur
    _forcing: int | None = None  # the last checksum of the function's global data

    @property
    def short_name(self) -> str:
        return self.name.rpartition(".")[2]

    def searched(self, arguments: dict[Any, Any]) -> dict[Any, Any]:
        """Return those of a call's arguments, by position and keyword, that may bring the model's variables.

        An object often keeps the variables of a model that it has built. They are no inputs of its methods,
        unless a method has no other argument.
        """
        return arguments | {0: None} if self.is_method and len(arguments) > 1 else arguments

    def distrust(self) -> None:
        """Have the cache reopened and checked again, as the data or the file itself may have changed."""
        self.trusted.clear()
        if self.cache:
            store.at(self.cache).close()

    def begin_use(self, function: Callable[..., Any]) -> None:
        """Prepare for a new sampler or prediction, before which the user may have changed the globals."""
        self.failures, self.told = Failures(), set()
        if self.isolation:
            self.isolation.retire()
        if self.cache and (found := forcing.checksum(function)) != self._forcing:
            self._forcing = found
            self.trusted.clear()

    @property
    def caught_names(self) -> list[str]:
        """The names of the caught exceptions, which are part of a call's identity in the cache.

        Those that isolation raises are left out, so that isolating a function does not invalidate its cached
        calls.
        """
        return sorted(k.__qualname__ for k in self.catch if not (self.isolation and k in _OF_ISOLATION))

    def still_holds(self, failure: str | None) -> bool:
        """Whether a cached call with this `failure` may be replayed under the present options.

        A success always may. A timeout may only if the time limit is the same.
        """
        if failure is None:
            return True
        if failure.startswith(_LATE):
            is_caught = self.timeout and issubclass(TimeoutError, self.catch)
            return bool(is_caught) and failure == _written(timeout_error(self.timeout or 0.0))
        if Answer([], failure).is_crash and not self.replays_crashes:
            return False
        kind = next((kind for kind in _OF_ISOLATION if failure.startswith(f"{kind.__name__}:")), None)
        return kind is None or issubclass(kind, self.catch) or kind.__name__ in self.caught_names

    def run(
        self,
        function: Callable[..., Any],
        args: list[Any],
        kwargs: dict[str, Any],
        describe: Callable[[], str],
    ) -> Answer:
        try:
            result = function(*args, **kwargs)
        except Exception as error:
            return self.failure(error, describe)
        if self.keys:
            if not isinstance(result, Mapping) or any(key not in result for key in self.keys):
                raise TypeError(
                    f"{describe()} returned {brief(result)}, but its `shape` declares a dictionary with the "
                    f"keys {list(self.keys)}."
                )
            result = [result[key] for key in self.keys]
        elif isinstance(result, Mapping):
            raise TypeError(
                f"{describe()} returned a dictionary, so its `shape` must be one, of a shape for each key."
            )
        elif not self.has_several:
            return Answer([_converted(result, self.shapes[0], describe)])
        if not isinstance(result, tuple | list) or len(result) != len(self.shapes):
            raise TypeError(
                f"{describe()} returned {brief(result)}, but its `shape` is a list, which declares "
                f"{len(self.shapes)} outputs in a tuple."
            )
        return Answer([_converted(*each, describe) for each in zip(result, self.shapes, strict=True)])

    def failure(self, error: Exception, describe: Callable[[], str]) -> Answer:
        """Return an answer of NaN if `catch` names the error, and otherwise raise it with a note."""
        if _was_killed(error):
            error.add_note("The program was killed from outside, which says nothing about this point.")
            raise error
        if not isinstance(error, self.catch):
            error.add_note(
                f"This was {describe()}. If it means that there is no solution, add it to `catch`."
            )
            raise error
        return Answer([np.full([n or 0 for n in shape], np.nan) for shape in self.shapes], _written(error))


def _written(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _was_killed(error: BaseException | None) -> bool:
    """Whether the error, or one that led to it, reports a subprocess that was killed from outside."""
    seen = []
    while error is not None and error not in seen:
        if isinstance(status := getattr(error, "returncode", None), int) and status in _KILLED:
            return True
        seen.append(error)
        error = error.__cause__ or error.__context__
    return False


def _converted(result: Any, shape: Shape, describe: Callable[[], str]) -> np.ndarray:
    try:
        array = np.array(unmasked(result), order="C")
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
