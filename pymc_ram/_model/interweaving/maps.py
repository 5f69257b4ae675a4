"""What a way of carrying a variable must provide."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

Frame = Sequence[TensorVariable]

_DIGITS_SPENT = 0.85  # of a float's, by which a location may dwarf a scale. In float32 it then spans 10 steps
_UNCHANGED = 1e-9  # a log Jacobian that is only rounding


class Moved(NamedTuple):
    value: TensorVariable
    log_jacobian: TensorVariable  # by element, so that groups can be told apart


class Reparametrisation(NamedTuple):
    """Holds a variable still in a frame that moves with other variables.

    Any frame is exact, if `move` from a to b and then from b to c is `move` from a to c.
    """

    frame: Frame  # graphs of the model's value variables, but not of the carried one
    move: Callable[[TensorVariable, Frame, Frame], Moved]  # the value, and the frames before and after

    @property
    def reads(self) -> set[Variable]:
        return set(ancestors(self.frame))


def resolves(scale: TensorVariable, location: TensorVariable, dtype: str) -> TensorVariable:
    return scale > np.finfo(dtype).eps ** _DIGITS_SPENT * abs(location)


def unless_rounded(log_jacobian: TensorVariable, is_resolved: TensorVariable) -> TensorVariable:
    """Rule out a change of scale that rounding could not undo. Both ends must count in `is_resolved`.

    It would put every effect exactly on its mean, which gains half a nat for each and so traps the chain.
    """
    return pt.switch(is_resolved | (abs(log_jacobian) < _UNCHANGED), log_jacobian, -np.inf)
