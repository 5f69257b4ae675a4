"""Compiled functions with their arguments bound, and the loops that run lists of them.

Bound routines all have the same signature and are called by address. So each is compiled once, whatever the
model and whichever other routines run beside it.
"""

import array
import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from . import native, tables
from .jit import IS_INTERPRETED, cached, piece

_PACKAGE = Path(__file__).parents[2]
_COMPILING = threading.RLock()

read: Any
function: Any


def _enter(table: int, first: int, second: int) -> None:
    """The template of a routine's entry point. Each copy gets its own globals `function` and `read`."""
    function(*read(table))  # noqa: F821


def _enter_with_integers(table: int, first: int, second: int) -> None:
    function(first, second, *read(table))  # noqa: F821


@cache
def _digest(subpackage: str) -> str:
    """Return a hash of the source files that a routine in this subpackage may call.

    The hash goes into the name under which the routine is cached, since Numba's cache watches only one file.
    """
    folders = sorted({subpackage, "_kernels", "_internals"})
    paths = (path for folder in folders for path in sorted((_PACKAGE / folder).rglob("*.py")))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


class Bound:
    """A routine with its arguments bound.

    Compiled code runs it by `call_back(address, table, first, second)`. Both addresses are valid only while
    this object is alive.
    """

    def __init__(self, address: int, table: np.ndarray, kept: object) -> None:
        self.address, self.table, self._kept = address, table.ctypes.data, (table, kept)

    def keeping(self, other: object) -> "Bound":
        """Keep alive another object that the arguments refer to by address, and return this one."""
        self._kept = self._kept[0], (self._kept[1], other)
        return self


class Routine:
    """A function whose arguments can be bound. It is compiled once for each combination of their types."""

    def __init__(
        self, body: Callable[..., None], takes_integers: bool = False, has_runtime: bool = False
    ) -> None:
        """`has_runtime` enables Numba's runtime, which is needed to free arrays that a callee allocated."""
        self.body, self._piece, self._has_runtime = body, piece(body, has_runtime), has_runtime
        self._template = _enter_with_integers if takes_integers else _enter
        self._compiled: dict[Hashable, tuple[int, Any]] = {}

    def bind(self, *arguments: object) -> Bound:
        """Bind arrays by reference, and numbers by value.

        An argument that is None is known at compile time, so Numba drops the branches that it rules out.
        """
        if IS_INTERPRETED:
            interpreted = partial(self._interpret, arguments)
            return Bound(id(interpreted), np.zeros(0), interpreted)
        words: list[int] = []
        description = tables.write(arguments, words)
        address, _ = self._compiled.get(description) or self._compile(description)
        return Bound(address, np.array(words, np.intp), arguments)

    def _interpret(self, arguments: tuple[object, ...], table: int, *integers: int) -> None:
        with np.errstate(all="ignore"):
            self.body(*integers * (self._template is _enter_with_integers), *arguments)

    def _compile(self, description: Hashable) -> tuple[int, Any]:
        names = {"__name__": __name__, "function": self._piece, "read": tables.reader(description)}
        enter, module = FunctionType(self._template.__code__, names), self.body.__module__.split(".")
        is_ours = module[0] == _PACKAGE.name
        identity = repr(
            [module, self.body.__qualname__, description, _digest(module[1]) if is_ours else id(self)]
        )
        enter.__qualname__ = f"{self.body.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        with _COMPILING:
            compiled = cached(enter, False, self._has_runtime) if is_ours else piece(enter)
            found = native.address_of(compiled, native.CALLBACK_ARGUMENTS)[0], compiled
            return self._compiled.setdefault(description, found)


def routine(body: Callable[..., None]) -> Routine:
    """Declare a function that is to be compiled, and run as a stage of a `Program`."""
    return Routine(body)


def callback(body: Callable[..., None]) -> Routine:
    """Declare a routine whose first two arguments are not bound: they are integers that its caller passes."""
    return Routine(body, takes_integers=True)


@cached
def _repeat(stages: int, count: int, progress: int, iterations: int, first: int) -> None:
    table, done = native.integers(stages, 2 * count), native.integers(progress, 1)
    for done[0] in range(iterations):  # noqa: B020
        for i in range(first if done[0] == 0 else 0, count):
            native.call_back(table[2 * i], table[2 * i + 1], 0, 0)


@cache
def _loop() -> Callable[..., None]:
    """Return the entry point of `_repeat`, bypassing Numba's dispatcher.

    That skips the check of types, and runs no Python code that a Ctrl-C could land in.
    """
    return _repeat if IS_INTERPRETED else _repeat.compile((native.CALLBACK_ARGUMENTS[0],) * 5)


class Program:
    """The stages of one iteration, which a compiled loop runs in order, for any number of iterations."""

    def __init__(self, stages: Sequence[Bound], kept: object = None) -> None:
        """`kept` keeps alive any other objects that the stages refer to by address."""
        self._kept, self._done = (stages, kept), np.zeros(1, np.intp)
        self._table = np.array([(stage.address, stage.table) for stage in stages], np.intp)
        self.entry = self._table.ctypes.data, len(stages)
        self._run = partial(_loop(), *self.entry, self._done.ctypes.data)

    def run(self, iterations: int, first: int) -> None:
        """Run the iterations, beginning the first of them at the stage with index `first`.

        This is a method so that the program, and so its tables, stay alive during the call.
        """
        self._run(iterations, first)

    @property
    def done(self) -> int:
        """The number of iterations that were complete when a stage raised an exception."""
        return int(self._done[0])


@cached
def _follow(rows: int, count: int, progress: int, first: int) -> None:
    table, done = native.integers(rows, 3 * count), native.integers(progress, 2)
    for done[0] in range(first, count):  # noqa: B020
        row = 3 * done[0]
        stages = native.integers(table[row], 2 * table[row + 1])
        for done[1] in range(table[row + 2]):  # noqa: B020
            for i in range(table[row + 1]):
                native.call_back(stages[2 * i], stages[2 * i + 1], 0, 0)


@cache
def _follower() -> Callable[..., None]:
    return _follow if IS_INTERPRETED else _follow.compile((native.CALLBACK_ARGUMENTS[0],) * 4)


class Schedule:
    """Programs that are run in turn, each for its number of iterations, in one call."""

    def __init__(self, rows: Sequence[tuple[Program, int]] = (), parts: Sequence["Schedule"] = ()) -> None:
        """The schedule consists of the `rows`, and then of the rows of each of the `parts`."""
        words = [word for program, iterations in rows for word in (*program.entry, iterations)]
        self._kept, self._table = (rows, parts), array.array("q", [0, 0, *words])
        for part in parts:
            self._table += part._table[2:]
        self._address, self._follow = self._table.buffer_info()[0], _follower()

    def __len__(self) -> int:
        return len(self._table) // 3

    def run(self, first: int = 0) -> None:
        self._follow(self._address + 2 * self._table.itemsize, len(self), self._address, first)

    @property
    def done(self) -> tuple[int, int]:
        """The index of the row in which a stage raised an exception, and that row's completed iterations."""
        return self._table[0], self._table[1]
