"""Finding which group each element of the log density depends on, from evaluations alone.

The groups are numbered in binary. For each bit, the groups that have it set are moved, and then
the others. An element that belongs to one group responds to exactly one of the two, which spells
out that group's number. So the search takes 2 log2(groups) evaluations, black boxes included.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.groups import ABSOLUTE_TOLERANCE, NO_GROUP, ORDINARY, RELATIVE_TOLERANCE
from .._kernels.state import HUGE

COUPLED = -2  # in place of a group's number: the element depends on more than one group


def distance(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """|values - reference|, where NaN equals NaN and is infinitely far from anything else."""
    with np.errstate(invalid="ignore", over="ignore"):
        same = (values == reference) | (np.isnan(values) & np.isnan(reference))
        return np.where(same, 0.0, np.nan_to_num(np.abs(values - reference), nan=np.inf, posinf=np.inf))


def tolerance(reference: np.ndarray) -> np.ndarray:
    return ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * np.abs(np.nan_to_num(reference, posinf=0, neginf=0))


def is_void(values: np.ndarray) -> np.ndarray:
    """Whether each value is one that a failed solver leaves: NaN, an infinity, or a huge failure value."""
    return ~(np.abs(values) < HUGE)


def small_changes(values: np.ndarray, reference: np.ndarray, largest: float = ORDINARY) -> np.ndarray:
    """The signed changes that count toward `TOTAL_TOLERANCE`, and zeros for the larger elements."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((np.abs(reference) < largest) & (np.abs(values) < largest), values - reference, 0.0)


class FoundOwners(NamedTuple):
    """What `find_owners` learned about each element of the log density."""

    owner: np.ndarray  # each element's group, NO_GROUP if it does not respond, or COUPLED
    is_void: np.ndarray  # whether some probe made the element NaN, infinite or huge
    leaks: np.ndarray  # each element's change when other groups move, in the probe with the largest total


def find_owners(
    elements: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    at_x: np.ndarray,
    y: np.ndarray,
    at_y: np.ndarray,
) -> FoundOwners:
    """Find each element's group, by moving sets of groups from their rows of `x` to their rows of `y`.

    `elements` evaluates a point, and `at_x` and `at_y` are its results at `x` and `y`.
    """
    groups, count = np.arange(len(x)), len(at_x)
    owner, voided, worst = np.zeros(count, np.intp), is_void(at_y), np.zeros(count)
    weakest, leak, largest = np.full(count, np.inf), np.zeros(count), np.zeros(count)
    for bit in range(max(1, (len(x) - 1).bit_length())):
        is_set = (groups >> bit & 1).astype(bool)[:, None]
        at_set, at_clear = (elements(np.where(moved, y, x)) for moved in (is_set, ~is_set))
        to_set, to_clear = distance(at_set, at_x), distance(at_clear, at_x)
        has_bit = to_set > to_clear
        owner |= has_bit.astype(np.intp) << bit
        voided |= is_void(at_set) | is_void(at_clear)
        response = np.maximum(to_set, to_clear)
        weakest, largest = np.minimum(weakest, response), np.maximum(largest, response)
        leak = np.maximum(leak, np.minimum(to_set, to_clear))
        # Measure the other groups' effect both before and after an element's own group has moved,
        # since a product of two groups' variables may show only after.
        own, other = np.where(has_bit, at_set, at_clear), np.where(has_bit, at_clear, at_set)
        for changes in (small_changes(other, at_x), small_changes(at_y, own)):
            worst = max(worst, changes * has_bit, changes * ~has_bit, key=lambda each: abs(each.sum()))

    unclear = (weakest <= 2 * leak) | (owner >= len(x))
    owner[unclear] = NO_GROUP
    allowed = tolerance(at_x)
    owner[(leak > allowed) | (unclear & (largest > 3 * allowed))] = COUPLED
    return FoundOwners(owner, voided, worst)


def owners_by_size(
    values: Callable[[np.ndarray], np.ndarray],
    groups: int,
    still: np.ndarray,
    moved: np.ndarray | None = None,
) -> np.ndarray:
    """Find owners as `find_owners` does, but with a tolerance relative to each number's own change.

    `values` takes a mask of the groups to move. `still` and `moved` are its results when no group moves and
    when all do. Other groups may cause up to a tenth of a number's change.
    """
    x, y = np.zeros((groups, 1)), np.ones((groups, 1))
    moved = values(y[:, 0] > 0) if moved is None else moved
    change = distance(moved, still)
    unit = np.where((change > 0) & (change < np.inf), change, 1.0) * 0.1 / ABSOLUTE_TOLERANCE
    return find_owners(lambda at: values(at[:, 0] > 0) / unit, x, still / unit, y, moved / unit).owner
