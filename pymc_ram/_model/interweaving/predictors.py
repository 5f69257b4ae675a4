"""Carrying effects so that the linear predictors that they enter change least.

That is the centred move of a non-centred model, and it trades an intercept against the mean of its effects.
With predictors A + J z, the move keeps each group's R z + b, where R^T R = J^T J and R^T b = J^T A.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc import Model
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable, clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor
from pytensor.tensor.type import DenseTensorType

from ... import _compat
from ..._graphs import as_tensor
from .maps import Frame, Moved, Reparametrisation, resolves, unless_rounded

_MOST_COLUMNS = 5  # the most effects of a group to solve for together. The graph's size is cubic in it
_RIDGE = 1e-8  # times the Gram matrix's trace, added to its diagonal to fix an effect that no predictor reads
_TINY = 1e-100  # an absolute addition to that ridge, in case the trace is zero
_LINEAR_IN_FIRST = (DimShuffle, Reshape, SpecifyShape, Subtensor, Sum, ViewOp, *_compat.GATHERS)


def parameters_of(model: Model) -> list[TensorVariable]:
    """Return the parameters of all distributions, and the Potentials, as graphs of the value variables."""
    given = [v for rv in model.basic_RVs for v in rv.owner.inputs] + model.potentials
    arrays = [as_tensor(v) for v in given if isinstance(v.type, DenseTensorType) or _compat.has_dims(v)]
    return list(model.replace_rvs_by_values(arrays))


def _is_affine(node: Apply, moving: Sequence[bool]) -> bool:
    op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
    if isinstance(op, ps.Mul | Dot):
        return sum(moving) == 1
    if isinstance(op, (ps.TrueDiv, *_LINEAR_IN_FIRST)):
        return not any(moving[1:])
    return isinstance(op, ps.Add | ps.Sub | ps.Neg | ps.Identity)


def predictors_of(model: Model, value: TensorVariable, parameters: Sequence[Variable]) -> list[Variable]:
    """Return the linear predictors that `value` enters.

    On each path from `value` to the `parameters`, the predictor is the last affine function of `value` at
    which another variable enters.
    """
    sampled, moving = {value, *model.value_vars}, {value}
    latest: dict[Variable, Variable | None] = {value: None}  # for each affine function, the last such one
    ends: list[Variable] = []
    for node in toposort(parameters):
        if isinstance(node.op, Shape | Shape_i) or sampled.isdisjoint(node.inputs):
            continue
        reached = [v for v in node.inputs if v in moving]
        if (
            reached
            and all(v in latest for v in reached)
            and _is_affine(node, [v in moving for v in node.inputs])
        ):
            found = {latest[v] for v in reached}
            is_entered = len(found) > 1 or any(v in sampled and v not in moving for v in node.inputs)
            latest[node.out] = node.out if is_entered else found.pop()
        else:
            ends += reached
        sampled.update(node.outputs)
        moving.update(node.outputs if reached else ())
    return list(dict.fromkeys(last for v in (*ends, *parameters) if (last := latest.get(v)) is not None))


def holding_predictors(
    value: TensorVariable, shape: tuple[int, ...], predictors: Sequence[Variable]
) -> Reparametrisation:
    """Return the reparametrisation that moves `value` so that the predictors change least."""
    axis = int(np.argmax(shape)) if shape else 0
    if not shape or math.prod(shape) > _MOST_COLUMNS * shape[axis]:
        columns = Columns(shape, None)
    else:
        columns = Columns(shape, axis)
    rows = rows_of(value, columns, predictors)
    return Reparametrisation([entry for row in rows for entry in row], partial(_hold, columns))


def rows_of(
    value: TensorVariable, columns: "Columns", predictors: Sequence[Variable]
) -> list[list[TensorVariable]]:
    """Return the rows of [R | b] for these predictors, from their diagonals on."""
    weights = [each.type() for each in predictors]
    pulled = pytensor.grad(sum((each * w).sum() for each, w in zip(predictors, weights, strict=True)), value)
    zero = value.type.filter_variable(pt.constant(np.zeros(columns.shape, value.dtype)))
    pulled, *offsets = clone_replace([pulled, *predictors], {value: zero}, rebuild_strict=False)

    def transposed(vectors: Sequence[Variable]) -> list[TensorVariable]:
        """Return J^T times a vector that comes as one array for each predictor, split into columns."""
        given = {w: w.type.filter_variable(v) for w, v in zip(weights, vectors, strict=True)}
        return columns.split(clone_replace(pulled, given, rebuild_strict=False))

    def column_of_j(unit: np.ndarray) -> list[Variable]:
        pushed = pytensor.grad((pulled * unit).sum(), weights, disconnected_inputs="ignore")
        return list(clone_replace(pushed, dict(zip(weights, offsets, strict=True)), rebuild_strict=False))

    gram = [transposed(column_of_j(unit)) for unit in columns.units()]
    return factor(gram, transposed(offsets))


class Columns:
    """Splits an array of effects into columns, each of which holds one effect of all groups.

    The groups lie along `axis`. With no axis, each element is a group. The last effect comes first, so that
    the triangular R absorbs a Cholesky factor that multiplies the effects, with no rotation.
    """

    def __init__(self, shape: tuple[int, ...], axis: int | None) -> None:
        self.shape, places = shape, np.arange(math.prod(shape)).reshape(shape)
        self._places = (
            places.reshape(1, -1) if axis is None else np.moveaxis(places, axis, -1).reshape(-1, shape[axis])
        )[::-1]
        self.count, self.groups = self._places.shape

    def units(self) -> Iterator[np.ndarray]:
        for places in self._places:
            yield np.isin(np.arange(self._places.size), places).reshape(self.shape).astype(np.float64)

    def split(self, array: TensorVariable) -> list[TensorVariable]:
        flat = array.reshape((self._places.size,)).astype("float64")
        return [flat[places] for places in self._places] if len(self._places) > 1 else [flat]

    def join(self, columns: Sequence[TensorVariable]) -> TensorVariable:
        flat = pt.concatenate(columns)[np.argsort(self._places, axis=None)] if columns[1:] else columns[0]
        return flat.reshape(self.shape)


def factor(gram: Sequence[Frame], right: Frame) -> list[list[TensorVariable]]:
    """The rows of [R | b] from their diagonals on, by Cholesky's method for all groups at once."""
    ridge = _RIDGE * sum(abs(row[i]) for i, row in enumerate(gram)) + _TINY
    rows: list[list[TensorVariable]] = []
    for i, given in enumerate(gram):
        rest = [*given[i:], right[i]]
        for k, above in enumerate(rows):
            rest = [entry - above[i - k] * other for entry, other in zip(rest, above[i - k :], strict=True)]
        pivot = pt.sqrt(abs(rest[0]) + ridge)
        rows.append([pivot, *(entry / pivot for entry in rest[1:])])
    return rows


def _hold(columns: Columns, value: TensorVariable, before: Frame, after: Frame) -> Moved:
    new, log_jacobian = solved(columns.split(value), before, after, value.dtype)
    return Moved(columns.join(new), log_jacobian)


def solved(
    old: Frame, before: Frame, after: Frame, dtype: str
) -> tuple[list[TensorVariable], TensorVariable]:
    """Solve R' z' = R z + b - b', from the last row up. Also return the log Jacobian."""
    jacobians, end = [], len(before)
    new: list[TensorVariable] = []
    for count in range(1, len(old) + 1):
        (*row, shift), (*new_row, new_shift) = (frame[end - count - 1 : end] for frame in (before, after))
        kept = sum(r * z for r, z in zip(row, old[-count:], strict=True)) + (shift - new_shift)
        new = [(kept - sum(r * z for r, z in zip(new_row[1:], new, strict=True))) / new_row[0], *new]
        is_resolved = resolves(row[0] * (1 + abs(old[-count])), shift, dtype)
        is_resolved &= resolves(new_row[0] * (1 + abs(new[0])), new_shift, dtype)
        jacobians.append(unless_rounded(pt.log(row[0] / new_row[0]), is_resolved))
        end -= count + 1
    return new, sum(jacobians)
