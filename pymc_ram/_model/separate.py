"""Rewrites that keep each group's share of a term in elements of its own. None changes the total."""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import SpecifyShape

from .._graphs import copy_of, reads, rebuilt


def parts_of(value: TensorVariable, block: Collection[Variable], check_bounds: bool) -> list[TensorVariable]:
    """Return arrays whose elements add up to the term `value`.

    When PyMC's check of a parameter fails, the whole term is -inf, for every group. Here only the elements
    that fail the check are.
    """
    conditions: list[TensorVariable] = []
    if check_bounds:
        (value,) = rebuilt([value], partial(_checked_by_element, block), inner=False)
        value = _without_checks(value, block, conditions)
    return _unsum(value, block) + [pt.switch(holds, 0.0, -np.inf) for holds in conditions]


def _unsum(value: TensorVariable, block: Collection[Variable]) -> list[TensorVariable]:
    """Undo the sums at the top of a term, as in `pm.Potential("fit", -0.5 * (r**2).sum())`."""
    node = value.owner
    if node is None or not reads(value, block):
        return [value]
    if isinstance(node.op, Sum | ViewOp):  # a sum of booleans has a wider type than they do
        return [part.astype(value.dtype) for part in _unsum(node.inputs[0], block)]
    scalar_op = getattr(node.op, "scalar_op", None)
    if value.ndim or scalar_op is None:
        return [value]
    if isinstance(scalar_op, ps.Add | ps.Identity):
        return [part for addend in node.inputs for part in _unsum(addend, block)]
    if isinstance(scalar_op, ps.Sub):
        return _unsum(node.inputs[0], block) + [-part for part in _unsum(node.inputs[1], block)]
    moving = [i for i, argument in enumerate(node.inputs) if reads(argument, block)]
    is_product = isinstance(scalar_op, ps.Mul | ps.Neg) and len(moving) == 1
    if is_product or (isinstance(scalar_op, ps.TrueDiv) and moving == [0]):
        before, after = node.inputs[: moving[0]], node.inputs[moving[0] + 1 :]
        return [node.op(*before, part, *after) for part in _unsum(node.inputs[moving[0]], block)]
    return [value]


def _is_check(node: Apply) -> bool:
    return isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf


def _conditions(*conditions: Variable) -> Iterator[TensorVariable]:
    """Yield the elementwise conditions whose conjunction is that of the given scalar conditions."""
    for condition in conditions:
        op = condition.owner and condition.owner.op
        if isinstance(op, MakeVector | ScalarFromTensor) or (isinstance(op, All) and not condition.ndim):
            yield from _conditions(*condition.owner.inputs)
        else:
            yield pt.as_tensor(condition)


def _broadcast_inputs(value: Variable) -> list[Variable]:
    """The inputs whose elements line up with those of `value`, by the rules of broadcasting."""
    op = value.owner and value.owner.op
    is_aligned = isinstance(op, Elemwise) or (isinstance(op, DimShuffle) and op.is_left_expand_dims)
    return (
        list(value.owner.inputs)
        if is_aligned
        else value.owner.inputs[:1]
        if op and _is_check(value.owner)
        else []
    )


def _lines_up(value: Variable, aligned: Collection[Variable]) -> bool:
    """Whether `value` is built elementwise from scalars and from variables in `aligned`."""
    if value in aligned or all(value.type.broadcastable):
        return True
    return bool(inputs := _broadcast_inputs(value)) and all(_lines_up(v, aligned) for v in inputs)


def _checked_by_element(block: Collection[Variable], node: Apply) -> list[TensorVariable] | None:
    """Rewrite a check of parameters, so that a failed condition sets only its own elements to -inf.

    Conditions whose elements do not line up with those of the log density stay in the check.
    """
    if not _is_check(node) or not node.outputs[0].ndim:
        return None
    logp, rest = node.inputs[0], []
    aligned, waiting = set(), [logp]
    while waiting:
        if (value := waiting.pop()) not in aligned:
            aligned.add(value)
            waiting += _broadcast_inputs(value)
    for holds in _conditions(*node.inputs[1:]):
        if holds.ndim <= logp.ndim and reads(holds, block) and _lines_up(holds, aligned):
            logp = pt.switch(holds, logp, np.array(-np.inf, logp.dtype))
        else:
            rest.append(holds.all())
    return [node.op(logp, *rest) if rest else logp]


def _without_checks(
    value: TensorVariable, block: Collection[Variable], found: list[TensorVariable]
) -> TensorVariable:
    """Remove each check of parameters whose result is only added up, and append its conditions to `found`."""
    node = value.owner
    if node is None or not reads(value, block):
        return value
    if _is_check(node):
        for check in node.inputs[1:]:
            found += [holds if reads(holds, block) else holds.all() for holds in _conditions(check)]
        return _without_checks(node.inputs[0], block, found)
    if isinstance(node.op, Sum | ViewOp | DimShuffle | Alloc | SpecifyShape) or isinstance(
        getattr(node.op, "scalar_op", None), ps.Add | ps.Identity
    ):
        return copy_of(node, inputs=[_without_checks(v, block, found) for v in node.inputs]).outputs[0]
    return value
