"""Whether two results of one call differ by more than rounding, as when threads add up in another order."""

from collections.abc import Sequence

import numpy as np

_RELATIVE = 1e-10  # the relative error that long sums have in double precision, with room to spare
_UNITS = 64  # tolerated units in the last place of a float32, or of the terms that cancelled in a sum
_FILL = 1e15  # a constant above this is a fill value for missing data, such as 1e20, and sets no scale


def differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return which elements differ by more than a relative tolerance, each on its own scale."""
    if first.shape != second.shape:
        return np.array(True)
    relative = max(_RELATIVE, _UNITS * _precision(first, second))
    with np.errstate(all="ignore"):
        return ~np.isclose(first, second, relative, 0.0, equal_nan=True)


def differ(first: np.ndarray, second: np.ndarray, usual: Sequence[np.ndarray] = ()) -> bool:
    """Whether any element differs by more than rounding, if it may be the remainder of larger terms.

    The terms that cancelled may be as large as that element is in the `usual` results. In double precision
    they may also be as large as any output. In single precision that allowance would hide real differences in
    the smaller outputs.
    """
    found = differences(first, second)
    if not found.any() or first.shape != second.shape:
        return bool(found.any())
    alike = [first, *(each for each in usual if each.shape == first.shape)]
    sizes = np.nan_to_num(np.abs(alike).astype(np.float64), posinf=0.0).max(axis=0)
    is_fill = (sizes > _FILL) & (np.array([second, *alike]) == first).all(axis=0)
    largest = np.where(is_fill, 0.0, sizes).max()
    floor = _UNITS * np.maximum(_precision(first, second) * sizes, np.finfo(np.float64).eps * largest)
    with np.errstate(all="ignore"):
        return bool((found & ~np.isclose(first, second, 0.0, floor)).any())


def _precision(*results: np.ndarray) -> float:
    """Guess the machine epsilon of the arithmetic that produced these results.

    They are stored as float64 in any case, so single precision is assumed if all of them fit float32 exactly.
    Whole numbers fit too, but are taken for exact counts.
    """
    values = np.concatenate(results, axis=None)
    if values.dtype.kind != "f":
        return float(np.finfo(np.float64).eps)
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        is_single = (values.astype(np.float32) == values).all() and (values % 1).any()
    return float(np.finfo(np.float32 if is_single else np.float64).eps)
