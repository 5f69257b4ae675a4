"""Intrinsics for calling functions and viewing arrays by address. They rely on Numba's internal layouts."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .jit import IS_INTERPRETED

CALLBACK_ARGUMENTS = (types.intp,) * 3
"""The signature of every callback: the address of its own table of arguments, and two more integers."""


def address_of(function: Any, arguments: Sequence[Any]) -> tuple[int, Any]:
    """Compile a Numba function for these argument types; return its address and result type."""
    function.compile(tuple(arguments))
    compiled = function.overloads[tuple(arguments)]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    if not address:
        raise LookupError(f"Numba gave no address for {function}")
    return address, compiled.signature.return_type


def _call(context: Any, builder: Any, address: Any, result: Any, kinds: Sequence[Any], values: Any) -> Any:
    """Generate a call to `address` in Numba's own calling convention, which propagates exceptions."""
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


RESHAPED = 1  # flag of `call_into`: a result has another shape than its destination
RESTRUCTURED = 2  # flag of `call_into`: an integer, or the pattern of zeros, has changed in a destination


@intrinsic
def call_into(typing_context: Any, address: Any, arguments: Any, destinations: Any) -> Any:
    """Call the compiled function at `address`, and copy the arrays that it returns into `destinations`.

    `arguments` and `destinations` are tuples of arrays. The return value is a sum of flags. RESHAPED means
    that a result did not have its destination's shape, so that destination was left as it was. RESTRUCTURED
    means that the copy changed an integer, or changed which floats are zero.
    """
    result = types.Tuple([kind.copy(layout="A") for kind in destinations])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1])
        found = _call(context, builder, values[0], result, list(arguments), given)
        flags = cgutils.alloca_once_value(builder, cgutils.intp_t(0))
        for i, kind in enumerate(destinations):
            source = context.make_array(result[i])(context, builder, builder.extract_value(found, i))
            target = context.make_array(kind)(context, builder, builder.extract_value(values[2], i))
            _copy(context, builder, (result[i], source), (kind, target), flags)
        context.nrt.decref(builder, result, found)
        return builder.load(flags)

    return types.intp(types.intp, arguments, destinations), generate


def _copy(context: Any, builder: Any, source: tuple[Any, Any], target: tuple[Any, Any], flags: Any) -> None:
    """Generate code that copies one array into another, and sets the `flags` of `call_into`.

    `source` and `target` are each a pair of a Numba type and an array of that type.
    """

    def flag(value: int, condition: Any) -> None:
        word = builder.select(condition, cgutils.intp_t(value), cgutils.intp_t(0))
        builder.store(builder.or_(builder.load(flags), word), flags)

    shape, fits = cgutils.unpack_tuple(builder, target[1].shape), cgutils.true_bit
    for own, other in zip(shape, cgutils.unpack_tuple(builder, source[1].shape), strict=True):
        fits = builder.and_(fits, builder.icmp_signed("==", own, other))
    flag(RESHAPED, builder.not_(fits))
    with builder.if_then(fits), cgutils.loop_nest(builder, shape, cgutils.intp_t) as index:
        places = [cgutils.get_item_pointer(context, builder, *each, index) for each in (source, target)]
        new, old = map(builder.load, places)
        if isinstance(target[0].dtype, types.Float):
            flag(RESTRUCTURED, builder.xor(*(builder.fcmp_ordered("==", v, v.type(0)) for v in (new, old))))
        else:
            flag(RESTRUCTURED, builder.icmp_unsigned("!=", new, old))
        builder.store(new, places[1])


@intrinsic
def call_python(typing_context: Any, function_id: Any, key: Any, arrays: Any) -> Any:
    """Call the Python function with this `id`, passing `key` and then each array's address and shape.

    The function must return an integer. The calling thread need not hold the GIL, and nutpie's do not.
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
    """Turn an integer address into the void pointer that `numba.carray` takes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return types.voidptr(types.intp), generate


def array_at(context: Any, builder: Any, kind: Any, address: Any, shape: Sequence[Any]) -> Any:
    """Generate a C-contiguous view of the memory at `address`. `numba.carray` would need Numba's runtime."""
    array = context.make_array(kind)(context, builder)
    strides = [size := cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data, shape=shape, strides=strides[: len(shape)], itemsize=size, meminfo=None)
    return array._getvalue()


def _viewer(dtype: type) -> Any:
    """Make a function `view(address, length)`, with which compiled code views memory as a vector."""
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
    """Stand in for `_call_back` under NUMBA_DISABLE_JIT, where an address is a Python function's `id`."""
    ctypes.cast(int(address), ctypes.py_object).value(*map(int, arguments))


vector, integers = _viewer(np.float64), _viewer(np.intp)
call_back = _call_object_at if IS_INTERPRETED else _call_back
