"""Finding and replacing model variables inside dictionaries, named tuples and dataclasses, at any depth."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

from pytensor.graph import Variable

Path = tuple[Any, ...]
"""The keys or field names that lead to a member of nested containers."""


def _members(value: Any) -> dict[Any, Any] | None:
    """Return the members of a dictionary, named tuple or dataclass by key or name, or else None."""
    if isinstance(value, dict):
        return value
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return dict(value._asdict())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    return None


def _all_members(container: Any) -> dict[Any, Any]:
    """Include a dataclass's other attributes, which `__post_init__` may have derived from its variables."""
    others = getattr(container, "__dict__", {}) if dataclasses.is_dataclass(container) else {}
    return {**(_members(container) or {}), **others}


def is_symbolic(value: Any) -> bool:
    """Whether `value` is or holds a variable. Containers may refer to each other, as a mesh's cells do."""
    waiting, seen = [value], set[int]()
    while waiting:
        if isinstance(each := waiting.pop(), Variable):
            return True
        members = each if isinstance(each, list | tuple) else (_members(each) or {}).values()
        if members and id(each) not in seen:
            seen.add(id(each))
            waiting += members
    return False


def symbolic_members(container: Any, within: tuple[int, ...] = ()) -> Iterator[tuple[Path, Any]]:
    """Yield the path and value of each member that is a variable, or a list or tuple that holds variables.

    `within` has the ids of the containers that lead to this one.
    """
    if id(container) in within:
        raise TypeError(f"A {type(container).__name__} that holds model variables must not refer to itself.")
    for key, member in _all_members(container).items():
        if not is_symbolic(member):
            continue
        if _members(member) is None:
            yield (key,), member
        else:
            yield from (((key, *path), v) for path, v in symbolic_members(member, (*within, id(container))))


def replaced(container: Any, path: Path, value: Any) -> Any:
    """Return a copy of the container with `value` at the end of `path`.

    No constructor is run, since one might validate its fields and refuse the value.
    """
    key, members = path[0], _all_members(container)
    value = replaced(members[key], path[1:], value) if path[1:] else value
    if isinstance(container, tuple):
        return tuple.__new__(type(container), (members | {key: value}).values())
    if isinstance(twin := copy.copy(container), dict):
        twin[key] = value
    if not isinstance(twin, dict) or key in getattr(twin, "__dict__", ()):  # a dictionary may have both
        object.__setattr__(twin, key, value)  # the dataclass may be frozen
    return twin
