"""The arguments of one call in a model: some are its variables, and the rest are fixed."""

import copy
import hashlib
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from .. import _compat
from . import packing
from .solver import Solver, brief

Place = int | str
"""A position, or a keyword."""

_PLAIN = (type(None), bool, int, float, complex, str, bytes)


def is_symbolic(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(is_symbolic, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Variable)


@dataclass(frozen=True)
class Arguments:
    count: int  # of those by position
    places: tuple[Place, ...]  # of the variables
    fixed: dict[Place, Any]
    form: bytes  # a digest of all that sets a call's result, but for the variables' values

    @classmethod
    def of(cls, solver: Solver, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[Self, list[Variable]]:
        given: list[tuple[Place, Any]] = [*enumerate(args), *sorted(kwargs.items())]
        variables = {place: _tensor(solver, value) for place, value in given if is_symbolic(value)}
        try:
            fixed = {place: copy.deepcopy(value) for place, value in given if place not in variables}
        except Exception as error:
            raise TypeError(
                f"{solver.name}() gets copies of its arguments, and one cannot be copied ({error}). "
                "Let the function read it from a global or a closure."
            ) from error
        catch = sorted(kind.__qualname__ for kind in solver.catch)
        try:
            form = _digest([solver.name, solver.shapes, catch, list(variables), fixed])
        except Exception as error:
            if solver.cache:
                raise TypeError(
                    f"The cache of {solver.name}() cannot tell its arguments apart: {error}"
                ) from error
            form = uuid.uuid4().bytes
        return cls(len(args), tuple(variables), fixed, form), list(variables.values())

    def filled(self, inputs: Sequence[np.ndarray]) -> tuple[list[Any], dict[str, Any]]:
        """Copies that the function may keep or change. A scalar is Python's own number."""
        given: dict[Any, Any] = {place: _copied(value) for place, value in self.fixed.items()}
        for place, value in zip(self.places, inputs, strict=True):
            given[place] = value.copy() if value.ndim else value.item()
        return [given.pop(i) for i in range(self.count)], given

    def written(self, inputs: Sequence[np.ndarray]) -> str:
        args, kwargs = self.filled(inputs)
        return ", ".join([*map(brief, args), *(f"{name}={brief(value)}" for name, value in kwargs.items())])


def _tensor(solver: Solver, value: Any) -> Variable:
    if isinstance(value, Variable) and _compat.has_dims(value):
        return value.values
    try:
        return pt.as_tensor_variable(value)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"{solver.name}() was given {brief(value)}. Model variables must be arguments of their own, "
            "or in a list that makes one array."
        ) from error


def _copied(value: Any) -> Any:
    return (
        value
        if type(value) in _PLAIN
        else copy.deepcopy(value)
        if type(value) is not np.ndarray
        else value.copy()
    )


def _digest(value: Any) -> bytes:
    return hashlib.blake2b(b"".join(_spelled(value)), digest_size=16).digest()


def _spelled(value: Any) -> Iterator[bytes]:
    """The same for equal values in any process. A pickle may not be, which only costs its replay."""
    if type(value) in (dict, list, tuple):
        yield f"{type(value).__name__} {len(value)};".encode()
        for each in value.items() if isinstance(value, dict) else value:
            yield from _spelled(each)
    elif type(value) in _PLAIN:
        yield f"{value!r};".encode()
    elif (type(value) is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
        yield b"array;" + packing.pack([np.asarray(value)])
    else:
        yield b"pickle;" + cloudpickle.dumps(value)
