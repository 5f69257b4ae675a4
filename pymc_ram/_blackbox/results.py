"""Checking and converting what the user's Op returns. The argument `op` only names it in an error."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

_NUMBERS = (float, int, np.float64)


def checked(op: object, value: Any, kind: Any, is_random: bool) -> Any:
    """Convert a result to its declared type `kind`. Arrays are copied, since later Ops may overwrite them."""
    if value is None:
        raise TypeError(f"{op} returned None instead of an array")
    if not isinstance(kind, DenseTensorType):
        return (
            value if isinstance(kind, RandomType) else kind.filter(copy.deepcopy(value), allow_downcast=True)
        )
    result = as_array(op, value, kind.numpy_dtype)
    if result.shape != kind.shape:
        # PyMC only guesses the lengths of a simulator's output.
        lengths = () if is_random else zip(kind.shape, result.shape, strict=False)
        if result.ndim != kind.ndim or any(n not in (None, m) for n, m in lengths):
            raise TypeError(f"{op} returned shape {result.shape}, but its output type has shape {kind.shape}")
    return result


def as_array(op: object, value: Any, dtype: np.dtype) -> np.ndarray:
    """Convert to an array of `dtype`, with NaN for masked entries.

    Floats may be rounded, but losing a fraction or an imaginary part raises a `TypeError`.
    """
    result = np.array(unmasked(value), order="C")
    if result.dtype == dtype:
        return result
    if result.dtype.kind == "O" and not any(element is None for element in result.flat):
        result = result.astype(np.float64)
    if result.dtype.kind in "biufc":
        with np.errstate(all="ignore"):
            converted = (result if dtype.kind == "c" else result.real).astype(dtype)
        if (dtype.kind == "f" and not result.imag.any()) or dtype.kind == "c" or (converted == result).all():
            return np.asarray(converted)
    raise TypeError(f"{op} returned {result!r}, which its output type {dtype} cannot hold")


def by_output(op: object, result: Any, kinds: Sequence[Any]) -> list[Any]:
    """Split what a `wrap_py` function returns into one value for each output.

    A list can hold several outputs, or the elements of the only output.
    """
    is_list = isinstance(result, list | tuple)
    if len(kinds) == 1:
        is_wrapped = is_list and len(result) == 1 and np.ndim(result[0]) == getattr(kinds[0], "ndim", 0)
        return [result[0] if is_wrapped else result]
    if not is_list or len(result) != len(kinds):
        raise TypeError(f"{op} must return a tuple of {len(kinds)} outputs, not {result!r}")
    return list(result)


def unmasked(result: Any) -> Any:
    """The result, with NaN for each masked entry, at any depth of lists. The original is not changed.

    `np.array` would take the value beneath the mask, which means nothing.
    """
    kind = type(result)
    if kind in _NUMBERS or (kind is np.ndarray and result.dtype.kind != "O"):
        return result
    if isinstance(result, list | tuple):
        return result if set(map(type, result)).issubset(_NUMBERS) else list(map(unmasked, result))
    if kind is np.ndarray:
        return unmasked(result.tolist())
    if hasattr(result, "filled") and (mask := np.asarray(getattr(result, "mask", False))).dtype == bool:
        return np.where(mask, np.nan, np.asarray(result)) if mask.any() else result  # any masked array type
    if hasattr(result, "__dask_graph__") and result.__dask_graph__():  # its `__array__` drops the mask
        return unmasked(result.compute())
    if hasattr(result, "__array__") and not isinstance(result, np.ndarray | np.generic):
        return unmasked(np.asanyarray(result))  # such as a netCDF variable, which gives a masked array
    return result
