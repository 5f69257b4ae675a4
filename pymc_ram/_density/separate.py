"""Rewrites that keep each group's share of a term in elements of its own. None changes the total."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import FunctionGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All, Sum


def _reads(value: Any, block: Collection[Any]) -> bool:
    return any(v in block for v in ancestors([value]))


def unsum(value: Any, block: Collection[Any]) -> list[Any]:
    """Undo the sums at the top of a term, as in `pm.Potential("fit", -0.5 * (r**2).sum())`."""
    node = value.owner
    if node is None or not _reads(value, block):
        return [value]
    if isinstance(node.op, Sum) or (type(node.op).__name__ == "ViewOp"):
        return unsum(node.inputs[0], block)
    scalar_op = getattr(node.op, "scalar_op", None)
    if value.ndim or scalar_op is None:
        return [value]
    if isinstance(scalar_op, ps.Add | ps.Identity):
        return [part for addend in node.inputs for part in unsum(addend, block)]
    if isinstance(scalar_op, ps.Sub):
        return unsum(node.inputs[0], block) + [-part for part in unsum(node.inputs[1], block)]
    moving = [i for i, argument in enumerate(node.inputs) if _reads(argument, block)]
    is_product = isinstance(scalar_op, ps.Mul | ps.Neg) and len(moving) == 1
    if is_product or (isinstance(scalar_op, ps.TrueDiv) and moving == [0]):
        before, after = node.inputs[: moving[0]], node.inputs[moving[0] + 1 :]
        return [node.op(*before, part, *after) for part in unsum(node.inputs[moving[0]], block)]
    return [value]


def _conditions(condition: Any) -> Iterator[Any]:
    """The elementwise conditions of which `condition` is the conjunction."""
    node = condition.owner
    if node and (
        (isinstance(node.op, All) and not condition.ndim)
        or isinstance(node.op, MakeVector | ScalarFromTensor)
    ):
        for part in node.inputs:
            yield from _conditions(part)
    else:
        yield pt.as_tensor(condition)


def _fit(condition: Any, logp: Any) -> Any:
    """Reduce a condition over the axes that `logp` lacks: those of a multivariate parameter."""
    if condition.ndim > logp.ndim:
        condition = condition.all(axis=tuple(range(logp.ndim, condition.ndim)))
    condition = pt.atleast_Nd(condition, n=logp.ndim)
    pairs = enumerate(zip(logp.type.broadcastable, condition.type.broadcastable, strict=True))
    spare = tuple(axis for axis, (in_logp, in_condition) in pairs if in_logp and not in_condition)
    return condition.all(axis=spare, keepdims=True) if spare else condition


def check_elementwise(output: Any, x: Any) -> Any:
    """Make a bad parameter void its own elements. PyMC's check voids the whole term, for every group."""
    graph = FunctionGraph(outputs=[output], clone=False)
    for node in graph.toposort():
        if isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf:
            logp, *checks = node.inputs
            for condition in (part for check in checks for part in _conditions(check)):
                holds = _fit(condition, logp) if _reads(condition, [x]) else condition.all()
                logp = pt.switch(holds, logp, -np.inf)
            graph.replace(node.outputs[0], logp.astype(node.outputs[0].dtype), import_missing=True)
    return graph.outputs[0]
