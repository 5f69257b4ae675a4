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
        fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
        return fields | dict(getattr(value, "__dict__", {}))
    return None


def is_symbolic(value: Any, within: tuple[int, ...] = ()) -> bool:
    """Whether `value` is or holds a variable. `within` has its containers' ids, to stop at a cycle."""
    members = value if isinstance(value, list | tuple) else (_members(value) or {}).values()
    inside = (*within, id(value))
    return isinstance(value, Variable) or (
        id(value) not in within and any(is_symbolic(each, inside) for each in members)
    )


def symbolic_members(container: Any) -> Iterator[tuple[Path, Any]]:
    """Yield the path and value of each member that is a variable, or a list or tuple that holds variables."""
    for key, member in (_members(container) or {}).items():
        if _members(member) is not None:
            yield from (((key, *path), found) for path, found in symbolic_members(member))
        elif is_symbolic(member):
            yield (key,), member


def replaced(container: Any, path: Path, value: Any) -> Any:
    """Return a copy of the container with `value` at the end of `path`.

    No constructor is run, since one might validate its fields and refuse the value.
    """
    key, members = path[0], _members(container)
    assert members is not None
    value = replaced(members[key], path[1:], value) if path[1:] else value
    if isinstance(container, tuple):
        return tuple.__new__(type(container), (members | {key: value}).values())
    if isinstance(twin := copy.copy(container), dict):
        twin[key] = value
    else:
        object.__setattr__(twin, key, value)  # the dataclass may be frozen
    return twin
