"""Everything that relies on how Numba lays out calls and objects.

The loop takes the log density and the random generator as integer addresses. So it is compiled
once for all models, and entering it runs no Python code that Ctrl-C could land in.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .jit import IS_INTERPRETED

CALLBACK_ARGUMENTS = (types.intp,) * 3
"""A log density is `callback(table, x, out)`, three addresses. What `table` holds is its own affair."""

_GENERATOR = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
_BIT_GENERATOR = types.NumPyRandomBitGeneratorType("bit_generator")
_GENERATOR_FIELDS = ("state", "next_uint64", "next_uint32", "next_double")


def address_of(function: Any, arguments: Sequence[Any]) -> tuple[int, Any]:
    """Compile a Numba function for these argument types; return its address and result type."""
    function.compile(tuple(arguments))
    compiled = function.overloads[tuple(arguments)]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    if not address:
        raise LookupError(f"Numba gave no address for {function}")
    return address, compiled.signature.return_type


def generator_addresses(rng: np.random.Generator) -> np.ndarray:
    """Describe `rng` for `generator`. The caller must keep `rng` alive."""
    if IS_INTERPRETED:
        return np.full(len(_GENERATOR_FIELDS), id(rng), np.uintp)
    interface = rng.bit_generator.ctypes
    pointers = (ctypes.cast(getattr(interface, name), ctypes.c_void_p).value for name in _GENERATOR_FIELDS)
    return np.fromiter(pointers, np.uintp)


def _call(context: Any, builder: Any, address: Any, result: Any, kinds: Sequence[Any], values: Any) -> Any:
    """Call with Numba's own convention, which carries exceptions."""
    convention = context.call_conv
    function = builder.inttoptr(address, convention.get_function_type(result, kinds).as_pointer())
    status, value = convention.call_function(builder, function, result, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value


@intrinsic
def _call_back(typing_context: Any, address: Any, table: Any, x: Any, out: Any) -> Any:
    """Call the log density at `address`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _call(context, builder, values[0], types.none, CALLBACK_ARGUMENTS, values[1:])
        return context.get_dummy_value()

    return types.none(types.intp, *CALLBACK_ARGUMENTS), generate


def caller(result: Any, kinds: Sequence[Any]) -> Any:
    """Make `call(address, arguments)` for compiled functions of one signature."""

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _call(context, builder, values[0], result, kinds, cgutils.unpack_tuple(builder, values[1]))

        return result(types.intp, types.Tuple(kinds)), generate

    return call


def keeper(kind: Any) -> tuple[Any, Any]:
    """Make `load(address)` and `store(address, value)` for one type. Arrays go by reference."""

    def place(context: Any, builder: Any, address: Any) -> Any:
        return builder.inttoptr(address, context.get_value_type(kind).as_pointer())

    @intrinsic
    def load(typing_context: Any, address: Any) -> Any:
        return kind(types.intp), lambda context, builder, _, values: builder.load(
            place(context, builder, values[0])
        )

    @intrinsic
    def store(typing_context: Any, address: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            builder.store(values[1], place(context, builder, values[0]))
            return context.get_dummy_value()

        return types.none(types.intp, kind), generate

    return load, store


@intrinsic
def call_python(typing_context: Any, function_id: Any, key: Any, arrays: Any) -> Any:
    """Call the Python function with this `id`, passing `key` and then each array's address and shape.

    It must return an integer. The calling thread need not hold Python's lock, as nutpie's do not.
    Numba's object mode would do this too, but it is slower and it garbles a Ctrl-C that lands in it.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python, numbers = context.get_python_api(builder), [values[1]]
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, values[2]), strict=True):
            array = context.make_array(kind)(context, builder, value)
            numbers += [
                builder.ptrtoint(array.data, cgutils.intp_t),
                *cgutils.unpack_tuple(builder, array.shape),
            ]
        lock = python.gil_ensure()
        arguments = [python.long_from_ssize_t(number) for number in numbers]
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), arguments)
        for reference in arguments:
            python.decref(reference)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        number = python.number_as_ssize_t(result)
        python.decref(result)
        python.gil_release(lock)
        return number

    return types.intp(types.intp, types.intp, arrays), generate


@intrinsic
def pointer(typing_context: Any, address: Any) -> Any:
    """Turn an address into what `numba.carray` takes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return types.voidptr(types.intp), generate


@intrinsic
def vector(typing_context: Any, address: Any, length: Any) -> Any:
    """View float64 numbers at an address. `numba.carray` needs Numba's runtime."""
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, size = context.make_array(kind)(context, builder), cgutils.intp_t(8)
        data = builder.inttoptr(values[0], array.data.type)
        populate_array(array, data, shape=[values[1]], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return kind(types.intp, types.intp), generate


@intrinsic
def _generator(typing_context: Any, state: Any, next_uint64: Any, next_uint32: Any, next_double: Any) -> Any:
    """View the NumPy generator that `generator_addresses` described."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = cgutils.create_struct_proxy(_BIT_GENERATOR)(context, builder)
        bits.state, bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = values
        rng = cgutils.create_struct_proxy(_GENERATOR)(context, builder)
        rng.bit_generator = bits._getvalue()
        return rng._getvalue()

    return _GENERATOR(*(types.uintp,) * 4), generate


def _object_at(address: int, *_: int) -> Any:
    return ctypes.cast(int(address), ctypes.py_object).value


def _call_object_at(address: int, *arguments: int) -> None:
    _object_at(address)(*arguments)


# Where the loop is interpreted, an address is the `id` of a Python object.
generator = _object_at if IS_INTERPRETED else _generator
call_back = _call_object_at if IS_INTERPRETED else _call_back
