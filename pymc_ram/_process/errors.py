"""Marking the exceptions that come from the user's code, and pickling any exception out of a worker.

tblib and cloudpickle would not do here. The first fails on an attribute that cannot be pickled. The second
gives the parent a copy of a class that a script has defined, which the script's `except` would not catch.
"""

import copyreg
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

_MARK = "_is_from_the_model"


def blame_model(error: Exception) -> None:
    """Record that the user's function or model raised this."""
    vars(error)[_MARK] = True


@contextmanager
def blaming_model() -> Iterator[None]:
    """Mark any exception raised within the context as the model's.

    Wrap only code that evaluates the model.
    """
    try:
        yield
    except Exception as error:
        blame_model(error)
        raise


def is_from_model(error: BaseException) -> bool:
    return _MARK in vars(error)


def make_portable(error: BaseException) -> None:
    """Let pickle carry an exception to another process, whatever its class and attributes.

    Pickle finds the class by name, and calls it with `args`. Either step can fail, and PyMC then shows the
    pickling error, or just a closed pipe, in place of the user's error.
    """
    with suppress(Exception):
        copy = pickle.loads(pickle.dumps(error))
        if type(copy) is type(error) and str(copy) == str(error):
            return
    _take_charge(error)


def _take_charge(error: BaseException) -> None:
    """Make pickle use `_reduce` for this exception.

    A `copyreg` rule for its class would take precedence, so that is removed. tblib, which Dask imports,
    registers such a rule for every exception class.
    """
    vars(error)["__reduce_ex__"] = partial(_reduce, error)
    copyreg.dispatch_table.pop(type(error), None)


def _reduce(error: BaseException, protocol: int = 0) -> tuple[Any, ...]:
    kind = type(error)
    attributes = {name: _pickled(value) for name, value in vars(error).items() if name != "__reduce_ex__"}
    return _rebuild, (_name_of(kind), id(kind), str(error), _pickled(error.args), attributes)


def _pickled(value: object) -> bytes:
    try:
        return pickle.dumps(value)
    except Exception:
        return b""


def _name_of(kind: type) -> tuple[str, str]:
    """Return a class's module and name. A spawned worker calls the script `__mp_main__`, so undo that."""
    return kind.__module__.replace("__mp_main__", "__main__"), kind.__qualname__


def _subclasses(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    for each in kind.__subclasses__():
        yield each
        yield from _subclasses(each)


def _find(name: tuple[str, str], address: int) -> type[BaseException] | None:
    """Find the exception class with this name in this process.

    Prefer the class at the same address, as after a fork, then the one that its module exports, then the
    latest one.
    """
    kinds = [kind for kind in _subclasses(BaseException) if _name_of(kind) == name]
    named = getattr(sys.modules.get(name[0]), name[1], None)
    return max(reversed(kinds), key=lambda kind: (id(kind) == address, kind is named), default=None)


def _rebuild(
    name: tuple[str, str], address: int, message: str, args: bytes, attributes: dict[str, bytes]
) -> BaseException:
    """Rebuild a pickled exception from those of its parts that can be unpickled.

    If its class is missing or its message would change, use a new class of the same name that keeps the
    message.
    """
    kind = _find(name, address)
    error: BaseException | None = None
    with suppress(Exception):
        assert kind
        error = _assemble(kind, pickle.loads(args) if args else (message,), attributes)
    try:
        is_faithful = error is not None and str(error) == message
    except Exception:  # its `__str__` reads an attribute that did not arrive
        is_faithful = False
    if error is None or not is_faithful:
        members = {"__module__": name[0], "__qualname__": name[1], "__str__": lambda _: message}
        bases = (type(error) if error is not None else Exception,)
        error = _assemble(type(name[1].rpartition(".")[2], bases, members), (message,), attributes)
    _take_charge(error)  # it may be pickled again, on its way to a further process
    return error


def _assemble(
    kind: type[BaseException], args: tuple[Any, ...], attributes: dict[str, bytes]
) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    for name, pickled in attributes.items():
        with suppress(Exception):
            vars(error)[name] = pickle.loads(pickled)
    return error
