"""Whether two results of one call differ by more than rounding, as when threads add up in another order."""

from collections.abc import Sequence

import numpy as np

_RELATIVE = 1e-10  # what sums of many terms lose in double precision, with room to spare
_UNITS = 64  # in the last place, of a single-precision number, or of the terms that cancelled in a sum
_FILL = 1e15  # a constant beyond this stands for "no value", as 1e20 does, and is a term of no sum


def differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Which numbers differ on their own scale, however small they are beside the rest."""
    if first.shape != second.shape:
        return np.array(True)
    relative = max(_RELATIVE, _UNITS * _precision(first, second))
    with np.errstate(all="ignore"):
        return ~np.isclose(first, second, relative, 0.0, equal_nan=True)


def differ(first: np.ndarray, second: np.ndarray, usual: Sequence[np.ndarray] = ()) -> bool:
    """The same, but a number may be what is left of larger terms.

    Those may be as large as it is in `usual` results. In double precision they may be as large as any
    output. In single precision that allowance would hide real differences in the smaller outputs.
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
    """Results are stored in double precision, whatever they were computed in. Counts are exact."""
    values = np.concatenate(results, axis=None)
    if values.dtype.kind != "f":
        return float(np.finfo(np.float64).eps)
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        is_single = (values.astype(np.float32) == values).all() and (values % 1).any()
    return float(np.finfo(np.float32 if is_single else np.float64).eps)
