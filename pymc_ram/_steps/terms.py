"""The argument `interweave`, which changes a block's terms."""

from collections.abc import Sequence

from pymc import Model
from pytensor.tensor import TensorVariable

from .._model.interweaving.carrying import Carrying, Weaver
from .._model.layout import Point
from .._model.terms import block_terms
from .arguments import Vars, block_of


def terms_of(model: Model, values: Sequence[TensorVariable], interweave: Vars, point: Point) -> Carrying:
    if interweave is None:
        return Carrying(block_terms(model, values), [], {})
    carried = block_of(model, interweave, "interweave")
    if both := [model.values_to_rvs[value].name for value in carried if value in values]:
        raise ValueError(
            f"`interweave` has {both[0]}, which is in `vars` too. Name only what carries it there."
        )
    return Weaver(model, point).carry(values, carried)
