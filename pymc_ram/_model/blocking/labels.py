"""Rules for which group each element of an Op's outputs depends on, given the groups of its inputs' elements.

A label is a group's number, NO_GROUP or COUPLED. The rules hold at every point, because only constants and
data decide which elements are read. If an Op has no rule, each output depends on all inputs.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape

from ... import _compat
from ..._kernels.groups import NO_GROUP
from ..ownership import COUPLED
from .evaluation import perform

_SAME = (ViewOp, CheckAndRaise, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar)
_REARRANGING = (
    DimShuffle, Reshape, subtensor.Subtensor, basic.Alloc, basic.ExtractDiag, basic.Split, Repeat,
    *_compat.GATHERS,
)  # fmt: skip
_WRITING = (subtensor.IncSubtensor, *_compat.SCATTERS)
_ALONG_AN_AXIS = ("Softmax", "LogSoftmax", "CumOp", "Argmax", "SortOp")  # their modules differ by version
_TOP = np.iinfo(np.intp).max


class Input(NamedTuple):
    """One input of a node: its value at the point, and the label of each of its elements."""

    value: Any
    labels: np.ndarray
    is_fixed: bool  # whether the input depends on no sampled variable


def merged(labels: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Return the labels of a reduction along the axes, which are kept with length 1."""
    high = labels.max(axis, keepdims=True, initial=NO_GROUP)
    low = np.where(labels == NO_GROUP, _TOP, labels).min(axis, keepdims=True, initial=_TOP)
    return np.where(low < high, COUPLED, high)


def both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the labels of an elementwise function of two arrays with labels `a` and `b`."""
    return np.where((a == NO_GROUP) | (a == b), b, np.where(b == NO_GROUP, a, COUPLED))


def of_outputs(node: Apply, inputs: Sequence[Input], shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    found = _by_rule(node, inputs, shapes)
    if found is None:
        found = [reduce(both, (merged(each.labels).reshape(()) for each in inputs))] * len(shapes)
    return [np.broadcast_to(labels, own) for labels, own in zip(found, shapes, strict=True)]


def _by_rule(
    node: Apply, inputs: Sequence[Input], shapes: Sequence[tuple[int, ...]]
) -> list[np.ndarray] | None:
    op, first = node.op, inputs[0].labels
    if isinstance(op, _SAME):
        return [first]
    if isinstance(op, Elemwise):
        return [_elementwise(op.scalar_op, inputs)] * len(shapes)
    if isinstance(op, basic.MakeVector):
        return [np.stack([each.labels for each in inputs])]
    if isinstance(op, CAReduce) or (type(op).__name__ in _ALONG_AN_AXIS and hasattr(op, "axis")):
        along = merged(first, op.axis)
        return [along if len(shapes[0]) == first.ndim else along.reshape(shapes[0])]
    if isinstance(getattr(op, "core_op", op), Dot):
        return [_product(*inputs)]
    if isinstance(op, Blockwise):
        batch = reduce(both, map(_by_batch, (each.labels for each in inputs), map(len, op.inputs_sig)))
        return [batch.reshape(batch.shape + (1,) * len(core)) for core in op.outputs_sig]
    if isinstance(op, basic.Join):
        return _copied(node, inputs, [v.ndim > 0 for v in node.inputs])
    if isinstance(op, _compat.GATHERS) and not all(each.is_fixed for each in inputs[1:]):
        return _looked_up(node, inputs, len(shapes[0]))
    if isinstance(op, _REARRANGING + _WRITING):
        return _copied(node, inputs, [i <= isinstance(op, _WRITING) for i in range(len(inputs))])
    return None


def _by_batch(labels: np.ndarray, core_axes: int) -> np.ndarray:
    batch = labels.shape[: labels.ndim - core_axes]
    return merged(labels.reshape(*batch, -1), -1).reshape(batch)


def _elementwise(op: ps.ScalarOp, inputs: Sequence[Input]) -> np.ndarray:
    if isinstance(op, ps.Second):
        return inputs[1].labels
    if isinstance(op, ps.Switch) and inputs[0].is_fixed:
        return np.where(inputs[0].value, inputs[1].labels, inputs[2].labels)
    labels = reduce(both, (each.labels for each in inputs))
    for factor in (each for each in inputs if each.is_fixed and isinstance(op, ps.Mul)):
        labels = np.where(factor.value == 0, NO_GROUP, labels)
    return labels


def _through(linear: Callable[..., Sequence[np.ndarray]], *given: np.ndarray) -> list[np.ndarray]:
    """Return the labels after a function that only copies and adds up its inputs' elements.

    The function is run on the powers 0, 1 and 2 of the groups' numbers. That gives the count, mean and
    variance of the numbers that reach each output, which has a single group only if the variance is zero.
    """

    def power(labels: np.ndarray, k: int) -> np.ndarray:
        """Raise the groups' numbers to the power k. COUPLED counts as both group 0 and group 1."""
        return np.where(labels == COUPLED, 1.0 + (k == 0), (labels >= 0) * labels.astype(float) ** k)

    powers = (linear(*(power(each, k) for each in given)) for k in range(3))
    found = []
    for count, total, squares in zip(*powers, strict=True):
        mean = np.rint(total / np.maximum(count, 1))
        is_single = (total == count * mean) & (squares == total * mean)
        found.append(np.where(count == 0, NO_GROUP, np.where(is_single, mean, COUPLED)).astype(np.intp))
    return found


def _product(left: Input, right: Input) -> np.ndarray:
    a, b = (np.where(each.is_fixed & (each.value == 0), 0.0, 1.0) for each in (left, right))
    return both(*_through(lambda x, y: (x @ b, a @ y), left.labels, right.labels))


def _looked_up(node: Apply, inputs: Sequence[Input], ndim: int) -> list[np.ndarray] | None:
    """Label a lookup by sampled indices: each element depends on its own indices, and on the whole table."""
    by_variable = dict(zip(node.inputs, inputs, strict=True))
    indices = subtensor.indices_from_subtensor(node.inputs[1:], getattr(node.op, "idx_list", None))
    axes = [i for i, index in enumerate(indices) if isinstance(index, pt.TensorVariable)]
    arrays = [indices[i] for i in axes]
    are_adjacent = bool(axes) and axes[-1] - axes[0] < len(axes)
    if not are_adjacent or any(
        v.dtype == "bool" if v in arrays else not by_variable[v].is_fixed for v in node.inputs[1:]
    ):
        return None
    own = reduce(both, (by_variable[v].labels for v in arrays))
    own = own.reshape(own.shape + (1,) * (ndim - axes[0] - own.ndim))
    return [both(own, merged(inputs[0].labels).reshape(()))]


def _copied(node: Apply, inputs: Sequence[Input], is_data: Sequence[bool]) -> list[np.ndarray] | None:
    """Label an Op that copies or adds elements of the inputs marked in `is_data`.

    The other inputs are indices and shapes. Return None if any of those depends on a sampled variable.
    """
    if not all(data or each.is_fixed for each, data in zip(inputs, is_data, strict=True)):
        return None
    kinds = (
        pt.tensor(dtype="float64", shape=v.type.shape) if data else v
        for v, data in zip(node.inputs, is_data, strict=True)
    )
    twin = Apply(node.op, list(kinds), [pt.tensor(dtype="float64", shape=v.type.shape) for v in node.outputs])

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        data = iter(arrays)
        return perform(
            twin, [next(data) if own else each.value for each, own in zip(inputs, is_data, strict=True)]
        )

    return _through(run, *(each.labels for each, data in zip(inputs, is_data, strict=True) if data))
