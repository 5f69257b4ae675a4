"""A rewrite for hierarchies: exp(theta[subject]) becomes exp(theta)[subject], where that is less work."""

import math

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from .. import _compat
from .._graphs import rebuilt
from .._internals.pytensor import stored


def with_work_hoisted(output: Variable) -> Variable:
    """Apply the rewrite. Call this after the stabilising rewrites, which cannot see through an index."""
    return rebuilt([output], _hoisted, inner=False)[0]


def _is_unary(node: Apply) -> bool:
    return isinstance(node.op, Elemwise) and len(node.inputs) == len(node.outputs) == 1


def _size(variable: Variable) -> float:
    """Guess the number of elements, taking an unknown length as infinite. A wrong guess costs only speed."""
    while (node := variable.owner) and (isinstance(node.op, CheckAndRaise) or _is_unary(node)):
        variable = node.inputs[0]
    if isinstance(variable, SharedVariable):
        return int(np.size(stored(variable)))
    return math.prod(math.inf if n is None else n for n in variable.type.shape)


def _hoisted(node: Apply) -> list[Variable] | None:
    if not _is_unary(node):
        return None
    gather = node.inputs[0].owner
    if not (
        gather and isinstance(gather.op, _compat.GATHERS) and _size(gather.inputs[0]) < _size(gather.out)
    ):
        return None
    return [node.out.type.filter_variable(gather.op(node.op(gather.inputs[0]), *gather.inputs[1:]))]
