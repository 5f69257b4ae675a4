"""Checks on the arguments of public functions. Each error names the argument at fault."""

from numbers import Integral, Real

import numpy as np


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check(name: str, value: object, holds: bool | np.bool_, expected: str) -> None:
    if not holds:
        raise ValueError(f"`{name}` must be {expected}, not {value!r}.")


def check_count(name: str, value: object, least: int, auto: bool = False) -> None:
    is_count = isinstance(value, Integral) and is_number(value) and int(value) >= least
    is_auto = auto and isinstance(value, str) and value == "auto"
    check(name, value, is_count or is_auto, '"auto" or ' * auto + f"an integer of at least {least}")


def check_executor(value: object) -> None:
    check("executor", value, value is None or hasattr(value, "submit"), "a concurrent.futures executor")


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of the argument `cov`, which may be a stack of matrices."""
    deviations = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    if (
        np.abs(matrix - matrix.swapaxes(-1, -2)) > 1e-6 * deviations[..., None] * deviations[..., None, :]
    ).any():
        raise ValueError("`cov` must be symmetric.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("`cov` must be positive definite.") from None
