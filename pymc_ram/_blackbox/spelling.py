"""Digests of a black box's fixed arguments that are the same for equal values in any process.

A pickle does not have that property: it gives a script's classes random names, lists sets in any order, and
shows whether two equal strings are one object.
"""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from scipy import stats

from . import packing

PLAIN = (type(None), bool, int, float, complex, str, bytes)

# Packages whose objects are trusted to pickle all of their state.
_OPEN = {"numpy", "pandas", "pyarrow", "scipy", "xarray", *sys.stdlib_module_names}
_MERE_WRAPPERS = ("numba", "functools")  # packages whose wrappers pickle only a name, and add no state
_PICKLING = ("__reduce_ex__", "__reduce__", "__getstate__")


def _hashed(parts: Iterable[bytes]) -> bytes:
    return hashlib.blake2b(b"".join(parts), digest_size=16).digest()


def is_of_script(value: Any) -> bool:
    """Whether a function or class must be identified by its definition, because its name is not enough.

    That is so if the script defines it, or if its name leads to another object, as a wrapper's borrowed name
    may.
    """
    if isinstance(value, type) and value.__module__ == "builtins":
        return False
    named = sys.modules.get(value.__module__)
    for part in value.__qualname__.split("."):
        named = getattr(named, part, None)
    return value.__module__ in ("__main__", "__mp_main__") or getattr(named, "__func__", named) is not value


def globals_of(function: FunctionType) -> dict[str, Any]:
    """Return the globals and closure variables that a function refers to, by name."""
    codes, found = [function.__code__], dict[str, Any]()
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
        found |= {name: function.__globals__[name] for name in code.co_names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # the closure variable has not been assigned yet
            continue
    return found


class PickledSpelling:
    """Digests plain data by value, and any other object by its pickle.

    Equal digests mean equal values, but equal values may have different digests.
    """

    def digest(self, value: Any) -> bytes:
        return _hashed(self._spelled(value))

    def _spelled(self, value: Any) -> Iterator[bytes]:
        if type(value) in (dict, list, tuple):
            yield f"{type(value).__name__} {len(value)};".encode()
            for each in value.items() if isinstance(value, dict) else value:
                yield from self._spelled(each)
        elif type(value) in PLAIN:
            yield f"{value!r};".encode()
        elif (type(value) is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
            yield b"array;" + packing.pack([np.asarray(value)])
        else:
            yield from self._object(value)

    def _object(self, value: Any) -> Iterator[bytes]:
        yield b"pickle;" + cloudpickle.dumps(value)


class Spelling(PickledSpelling):
    """Digests any object by its class's name and its contents, so that the digest is stable across processes.

    `doubts` collects the names of the classes whose contents may not all be visible.
    """

    def __init__(self) -> None:
        self.doubts: set[str] = set()
        self._within: list[int] = []

    def _object(self, value: Any) -> Iterator[bytes]:
        if id(value) in self._within:
            yield f"cycle {self._within.index(id(value))};".encode()
            return
        self._within.append(id(value))
        yield b"object;" + self.digest(self._parts(value))
        self._within.pop()

    def _parts(self, value: Any) -> Any:
        if isinstance(value, set | frozenset):
            return [type(value), sorted(map(self.digest, value))]
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, type | FunctionType):
            name = str(value.__module__).replace("__mp_main__", "__main__"), value.__qualname__
            return [name, _definition(value) if is_of_script(value) else None]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, MethodType):
            return [value.__self__, value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if hasattr(value, "__wrapped__") and type(value).__module__.partition(".")[0] in _MERE_WRAPPERS:
            return [type(value), value.__wrapped__]
        if value is stats.norm.random_state:  # every frozen distribution of SciPy's refers to it
            return "NumPy's global generator"
        return self._reduced(value)

    def _reduced(self, value: Any) -> Any:
        """Return the parts that pickle would store for the object."""
        try:
            parts = value.__reduce_ex__(4)
        except Exception:  # pickle may still have a rule for it
            parts = None
        if isinstance(parts, str) or isinstance(value, np.ufunc):  # pickle stores these by name
            return cloudpickle.dumps(value)
        if not parts or type(value) is object or any(_is_private(type(value), each) for each in _PICKLING):
            self.doubts.add(type(value).__name__)
        if not parts:
            return cloudpickle.dumps(value)
        return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _is_private(kind: type, method: str) -> bool:
    """Whether the class gets this pickling method from outside `_OPEN`, and so may leave out some state."""
    owner = next(each for each in kind.__mro__ if method in vars(each))
    module = getattr(vars(owner)[method], "__module__", None) or owner.__module__
    return module.partition(".")[0] not in _OPEN


def _definition(value: type | FunctionType) -> Any:
    """Return what defines a function (its code, defaults and globals) or a class (its bases and members)."""
    if isinstance(value, FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, globals_of(value)]
    members = {
        name: member
        for name, member in vars(value).items()
        if name == "__call__"
        or not (name.startswith(("__", "_abc_")) or name.startswith("_") and name.endswith("_"))
        if isinstance(member, FunctionType | property | staticmethod | classmethod)
        or not hasattr(member, "__get__")
    }
    return [value.__bases__, {name: getattr(each, "__func__", each) for name, each in members.items()}]
