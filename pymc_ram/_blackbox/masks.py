"""A masked entry of a result is NaN. `np.array` would take the value beneath it, which means nothing."""

from typing import Any

import numpy as np

_NUMBERS = (float, int, np.float64)


def unmasked(result: Any) -> Any:
    """The result, with NaN for each masked entry, at any depth of lists. The original is not changed."""
    kind = type(result)
    if kind in _NUMBERS or (kind is np.ndarray and result.dtype.kind != "O"):
        return result
    if isinstance(result, list | tuple):
        return result if set(map(type, result)).issubset(_NUMBERS) else list(map(unmasked, result))
    if kind is np.ndarray:
        return unmasked(result.tolist())
    if hasattr(result, "filled") and (mask := np.asarray(getattr(result, "mask", False))).dtype == bool:
        return np.where(mask, np.nan, np.asarray(result)) if mask.any() else result  # NumPy's, or one like it
    if hasattr(result, "__dask_graph__") and result.__dask_graph__():  # its `__array__` drops the mask
        return unmasked(result.compute())
    if hasattr(result, "__array__") and not isinstance(result, np.ndarray | np.generic):
        return unmasked(np.asanyarray(result))  # as of a netCDF variable
    return result
