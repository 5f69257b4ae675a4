"""Finding which group each element of the log density depends on, from evaluations alone.

The groups are numbered in binary. For each bit, the groups that have it set are moved, and then
the others. An element that belongs to one group responds to exactly one of the two, which spells
out that group's number. So the search takes 2 log2(groups) evaluations, black boxes included.
"""

from collections.abc import Callable

import numpy as np

from .._kernel.density import ABSOLUTE_TOLERANCE, NO_GROUP, RELATIVE_TOLERANCE

COUPLED = -2


def distance(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """|values - reference|, where NaN equals NaN and is infinitely far from anything else."""
    with np.errstate(invalid="ignore", over="ignore"):
        same = (values == reference) | (np.isnan(values) & np.isnan(reference))
        return np.where(same, 0.0, np.nan_to_num(np.abs(values - reference), nan=np.inf, posinf=np.inf))


def tolerance(reference: np.ndarray) -> np.ndarray:
    return ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * np.abs(np.nan_to_num(reference, posinf=0, neginf=0))


def find_owners(
    elements: Callable[[np.ndarray], np.ndarray], x: np.ndarray, at_x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move groups from their rows of `x` to those of `y`.

    Return each element's group, NO_GROUP if it does not respond, or COUPLED; and its largest response.
    """
    groups = np.arange(len(x))
    owner = np.zeros(len(at_x), np.intp)
    weakest, leak, largest = np.full(len(at_x), np.inf), np.zeros(len(at_x)), np.zeros(len(at_x))
    for bit in range(max(1, (len(x) - 1).bit_length())):
        is_set = (groups >> bit & 1).astype(bool)[:, None]
        to_set, to_clear = (distance(elements(np.where(moved, y, x)), at_x) for moved in (is_set, ~is_set))
        owner |= (to_set > to_clear).astype(np.intp) << bit
        response = np.maximum(to_set, to_clear)
        weakest, largest = np.minimum(weakest, response), np.maximum(largest, response)
        leak = np.maximum(leak, np.minimum(to_set, to_clear))

    unclear = (weakest <= 2 * leak) | (owner >= len(x))
    owner[unclear] = NO_GROUP
    allowed = tolerance(at_x)
    owner[(leak > allowed) | (unclear & (largest > 3 * allowed))] = COUPLED
    return owner, largest
