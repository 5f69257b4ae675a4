"""The arguments of a black box at one place in a model: which are model variables, and which are fixed."""

import copy
import uuid
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from .. import _compat
from . import containers, streams
from .solver import Declaration, brief
from .spelling import PLAIN, PickledSpelling, Spelling

_USERS_FRAME = 5  # the stack level of the user's code, for a warning from `_lasting_form`


@dataclass(frozen=True)
class Arguments:
    """The fixed arguments of one call in a model, and the places among them that its variables fill.

    A path to a variable begins with an argument's position or keyword, and may go on into a container.
    """

    count: int  # the number of positional arguments
    paths: tuple[containers.Path, ...]  # one for each variable, in the order of the Op's inputs
    fixed: dict[int | str, Any]  # by position or keyword, with None for each variable inside a container
    identity: bytes  # a digest of all that determines the call's result, except the variables' values
    form: bytes  # a digest like `identity`, but the same in a new process, so that a cache can use it
    stream: int | None = None  # for a random function: the number of its stream of random numbers

    @classmethod
    def of(
        cls, solver: Declaration, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[Self, list[Variable]]:
        """Split a call's arguments into the fixed ones and the model variables, and return both."""
        given: dict[Any, Any] = dict(enumerate(args)) | dict(sorted(kwargs.items()))
        searched = containers.symbolic_members(solver.searched(given))
        variables = {path: _tensor(solver, value) for path, value in searched}
        for path in variables:
            given = containers.replaced(given, path, None)
        try:
            fixed = {
                place: copy.deepcopy(value) for place, value in given.items() if (place,) not in variables
            }
        except Exception as error:
            raise TypeError(
                f"{solver.name}() gets copies of its arguments, and one cannot be copied ({error}). "
                "Let the function read it from a global or a closure."
            ) from error
        places = [path if path[1:] else path[0] for path in variables]
        described = [solver.name, solver.shapes, solver.caught_names, places, fixed, *(solver.keys or ())]
        try:
            identity = PickledSpelling().digest(described)
        except Exception:
            identity = uuid.uuid4().bytes
        form = _lasting_form(solver, described, identity) if solver.cache else identity
        stream = None
        if solver.is_random:
            stream = streams.new_stream(solver.name, list(variables.values()))
            identity, form = (digest + stream.to_bytes(4, "little") for digest in (identity, form))
        return cls(len(args), tuple(variables), fixed, identity, form, stream), list(variables.values())

    def filled(self, inputs: Sequence[np.ndarray]) -> tuple[list[Any], dict[str, Any]]:
        """Return `args` and `kwargs` with `inputs` in the variables' places.

        All are copies, which the function may keep or change. A scalar input becomes a Python number.
        """
        given: dict[Any, Any] = {place: _copied(value) for place, value in self.fixed.items()}
        for (place, *inside), value in zip(self.paths, inputs, strict=True):
            own = value.copy() if value.ndim else value.item()
            given[place] = containers.replaced(given[place], tuple(inside), own) if inside else own
        return [given.pop(i) for i in range(self.count)], given

    def written(self, inputs: Sequence[np.ndarray]) -> str:
        args, kwargs = self.filled(inputs)
        return ", ".join([*map(brief, args), *(f"{name}={brief(value)}" for name, value in kwargs.items())])


def _tensor(solver: Declaration, value: Any) -> Variable:
    if isinstance(value, Variable) and _compat.has_dims(value):
        return value.values
    try:
        return pt.as_tensor_variable(value)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"{solver.name}() was given {brief(value)}. Model variables must be arguments of their own, in "
            "a list that makes one array, or members of a dictionary, a named tuple or a dataclass."
        ) from error


def _copied(value: Any) -> Any:
    """Copy a value. A deep copy keeps an array's memory order, which compiled code may rely on."""
    return value if type(value) in PLAIN else copy.deepcopy(value)


def _lasting_form(solver: Declaration, described: Any, identity: bytes) -> bytes:
    """Return a digest by which a new process finds these calls in the cache. Warn if it is unreliable."""
    spelling = Spelling()
    try:
        form = spelling.digest(described)
        doubt = f"a {min(spelling.doubts)} may have state that cannot be read" if spelling.doubts else ""
    except Exception as error:
        form, doubt = identity, str(error)
    if doubt:
        warnings.warn(
            f"The cache of {solver.name}() cannot reliably tell its fixed arguments apart: {doubt}. A new "
            "process may not find these calls, or may take another value's for them. Pass numbers, strings, "
            "arrays or dataclasses of those.",
            stacklevel=_USERS_FRAME,
        )
    return form
