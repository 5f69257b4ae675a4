"""The interface of a reparametrisation that carries a variable, and its guards against rounding."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

Frame = Sequence[TensorVariable]  # defines a variable's standardised coordinates, as a location and scale do

# The share of a float's digits by which a location may exceed a scale. In float32, the smallest scale allowed
# then spans about 10 representable numbers.
_DIGITS_SPENT = 0.85
_UNCHANGED = 1e-9  # a log Jacobian smaller than this is rounding error, and no change of scale


class Moved(NamedTuple):
    """A carried variable's new value, and the log Jacobian of its move."""

    value: TensorVariable
    log_jacobian: TensorVariable  # by element, so that groups can be told apart


class Reparametrisation(NamedTuple):
    """Moves a variable so that its standardised coordinates stay fixed while its frame changes.

    The move is exact for any frame, provided that `move` from frame a to b and then from b to c equals `move`
    from a to c.
    """

    frame: Frame  # graphs of the model's value variables, but not of the carried one
    move: Callable[[TensorVariable, Frame, Frame], Moved]  # takes the value, the old frame and the new one

    @property
    def reads(self) -> set[Variable]:
        return set(ancestors(self.frame))


def resolves(scale: TensorVariable, location: TensorVariable, dtype: str) -> TensorVariable:
    """Whether deviations of size `scale` survive rounding when added to `location` in this dtype."""
    return scale > np.finfo(dtype).eps ** _DIGITS_SPENT * abs(location)


def unless_rounded(log_jacobian: TensorVariable, is_resolved: TensorVariable) -> TensorVariable:
    """Return the log Jacobian, or -inf for a change of scale that rounding would make irreversible.

    Such a move would put every effect exactly on its mean, which gains half a nat for each and so traps the
    chain. For symmetry, `is_resolved` must cover both the start and the end of the move.
    """
    return pt.switch(is_resolved | (abs(log_jacobian) < _UNCHANGED), log_jacobian, -np.inf)
