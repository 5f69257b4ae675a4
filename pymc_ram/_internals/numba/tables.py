"""A routine's arguments as a table of machine words, which Python fills and compiled code reads.

An argument is a number, None, a C-contiguous array, a random generator, or a tuple of such arguments.
"""

import ctypes
import operator
import struct
from collections.abc import Callable, Hashable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .native import array_at

_GENERATOR = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
_BIT_GENERATOR = types.NumPyRandomBitGeneratorType("bit_generator")
_GENERATOR_FIELDS = ("state", "next_uint64", "next_uint32", "next_double")
_SCALARS = {"none": types.none, "int": types.intp, "float": types.float64, "generator": _GENERATOR}

_MOST_RECENT = 16  # entries in `_RECENT`, at which it is cleared
_RECENT: dict[int, tuple[object, list[int], Hashable]] = {}
"""The words and descriptions of recent tuples and generators, by id. Stages in a row often share them."""


def write(arguments: tuple[Any, ...], words: list[int]) -> Hashable:
    """Append the arguments to `words`, and return a hashable description of their types.

    The words hold addresses, so the caller must keep the arguments alive.
    """
    descriptions = []
    for value in arguments:
        if not isinstance(value, tuple | np.random.Generator):
            descriptions.append(_write(value, words))
            continue
        if (known := _RECENT.get(id(value))) is None:
            if len(_RECENT) >= _MOST_RECENT:
                _RECENT.clear()
            own: list[int] = []
            known = _RECENT[id(value)] = value, own, _write(value, own)
        words += known[1]
        descriptions.append(known[2])
    return "tuple", tuple, *descriptions


def _write(value: Any, words: list[int]) -> Hashable:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        words += value.ctypes.data, *value.shape
        return "array", value.dtype, value.ndim
    if isinstance(value, tuple):
        return "tuple", type(value), *[_write(each, words) for each in value]
    if isinstance(value, float):
        words += struct.unpack("q", struct.pack("d", value))
        return "float"
    if isinstance(value, np.random.Generator):
        interface = value.bit_generator.ctypes
        words += [ctypes.cast(getattr(interface, n), ctypes.c_void_p).value or 0 for n in _GENERATOR_FIELDS]
        return "generator"
    if value is None:
        return "none"
    words.append(int(value) if isinstance(value, np.bool_) else operator.index(value))
    return "int"


def reader(description: Any) -> Any:
    """Make `read(address)`, with which compiled code gets back the arguments that `write` put in a table."""
    kind = _type_of(description)

    @intrinsic
    def read(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            table, places = builder.inttoptr(values[0], cgutils.intp_t.as_pointer()), iter(range(2**30))
            return _load(
                context, builder, kind, lambda: builder.load(cgutils.gep(builder, table, next(places)))
            )

        return kind(types.intp), generate

    return read


def _type_of(description: Any) -> Any:
    if isinstance(description, str):
        return _SCALARS[description]
    if description[0] == "array":
        return types.Array(numba.from_dtype(description[1]), description[2], "C")
    return types.BaseTuple.from_types(list(map(_type_of, description[2:])), description[1])


def _load(context: Any, builder: Any, kind: Any, next_word: Callable[[], Any]) -> Any:
    if isinstance(kind, types.Array):
        return array_at(context, builder, kind, next_word(), [next_word() for _ in range(kind.ndim)])
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_load(context, builder, each, next_word) for each in kind])
    if kind == _GENERATOR:
        bits = cgutils.create_struct_proxy(_BIT_GENERATOR)(context, builder)
        bits.state, bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = (
            next_word() for _ in _GENERATOR_FIELDS
        )
        rng = cgutils.create_struct_proxy(_GENERATOR)(context, builder)
        rng.bit_generator = bits._getvalue()
        return rng._getvalue()
    if kind == types.none:
        return context.get_dummy_value()
    return builder.bitcast(next_word(), context.get_value_type(kind))
