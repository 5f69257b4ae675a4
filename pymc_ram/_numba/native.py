"""Everything that relies on how Numba lays out calls and arrays."""

import ctypes
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .jit import IS_INTERPRETED

_WORDS = cgutils.intp_t.as_pointer()

CALLBACK_ARGUMENTS = (types.intp,) * 3
"""A callback takes the address of a table, whose contents are its own affair, and two more integers."""


def address_of(function: Any, arguments: Sequence[Any]) -> tuple[int, Any]:
    """Compile a Numba function for these argument types; return its address and result type."""
    function.compile(tuple(arguments))
    compiled = function.overloads[tuple(arguments)]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    if not address:
        raise LookupError(f"Numba gave no address for {function}")
    return address, compiled.signature.return_type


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
    """Call the callback at `address`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _call(context, builder, values[0], types.none, CALLBACK_ARGUMENTS, values[1:])
        return context.get_dummy_value()

    return types.none(types.intp, *CALLBACK_ARGUMENTS), generate


def _arrays_in(context: Any, builder: Any, words: Any, kinds: Sequence[Any]) -> list[Any]:
    """Generate views of the arrays in a table, which has each one's address and then its shape."""
    entries = (builder.load(cgutils.gep(builder, words, i)) for i in itertools.count())
    return [
        array_at(context, builder, kind, next(entries), [next(entries) for _ in range(kind.ndim)])
        for kind in kinds
    ]


def term_caller(result: Any, kinds: Sequence[Any]) -> Any:
    """Make `call(table, x, out)` for compiled functions of one signature, whose first result is a vector.

    The table has the function's address, the lengths of x and of out, the address of a flag, and then the
    other arguments. If the function sets the flag, out is NaN. The call returns whether out has the right
    length. Numba would take ten times as long to compile this from Python, once for each block of a model.
    """

    @intrinsic
    def call(typing_context: Any, table: Any, x: Any, out: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            real, words = context.get_value_type(types.float64), builder.inttoptr(values[0], _WORDS)
            address, size, length, flag = (builder.load(cgutils.gep(builder, words, i)) for i in range(4))
            flag, terms = builder.inttoptr(flag, _WORDS), builder.inttoptr(values[2], real.as_pointer())
            builder.store(cgutils.intp_t(0), flag)
            others = _arrays_in(context, builder, cgutils.gep(builder, words, 4), kinds[1:])
            point = array_at(context, builder, kinds[0], values[1], [size])
            found = _call(context, builder, address, result, kinds, [point, *others])
            vector = context.make_array(result[0])(context, builder, builder.extract_value(found, 0))
            fits = builder.icmp_signed("==", builder.extract_value(vector.shape, 0), length)
            has_failed = cgutils.is_not_null(builder, builder.load(flag))
            with builder.if_then(fits), cgutils.for_range(builder, length) as loop:
                term = builder.load(
                    cgutils.get_item_pointer(context, builder, result[0], vector, [loop.index])
                )
                term = context.cast(builder, term, result[0].dtype, types.float64)
                builder.store(
                    builder.select(has_failed, real(np.nan), term), builder.gep(terms, [loop.index])
                )
            context.nrt.decref(builder, result, found)
            return fits

        return types.boolean(*CALLBACK_ARGUMENTS), generate

    return call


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


def array_at(context: Any, builder: Any, kind: Any, address: Any, shape: Sequence[Any]) -> Any:
    """Generate a C-contiguous view. `numba.carray` needs Numba's runtime."""
    array = context.make_array(kind)(context, builder)
    strides = [size := cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data, shape=shape, strides=strides[: len(shape)], itemsize=size, meminfo=None)
    return array._getvalue()


def _viewer(dtype: type) -> Any:
    """Make `view(address, length)`."""
    if IS_INTERPRETED:
        memory = np.ctypeslib.as_ctypes_type(dtype)
        return lambda address, length: np.ctypeslib.as_array((memory * length).from_address(address))
    kind = from_dtype(np.dtype(dtype))[::1]

    @intrinsic
    def view(typing_context: Any, address: Any, length: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return array_at(context, builder, kind, values[0], [values[1]])

        return kind(types.intp, types.intp), generate

    return view


def _call_object_at(address: int, *arguments: int) -> None:
    """Where nothing is compiled, an address is the `id` of a Python function."""
    ctypes.cast(int(address), ctypes.py_object).value(*map(int, arguments))


vector, integers = _viewer(np.float64), _viewer(np.intp)
call_back = _call_object_at if IS_INTERPRETED else _call_back
