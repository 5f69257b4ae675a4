"""Bounds checks for indexing, which PyTensor's Numba code does not make itself.

A solver may return too few rows, and a sampled index may be out of range. Where the shapes and the indices
are known, the checks vanish when the graph is compiled.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type import DenseTensorType
from pytensor.tensor.type_other import NoneTypeT

from .. import _compat
from .._graphs import copy_of, rebuilt

IN_RANGE = CheckAndRaise(
    IndexError,
    "The model indexes an array out of its bounds. Check any sampled index, and that each solver "
    "returns all of its rows even when it fails.",
)


def with_index_checks(outputs: Sequence[Variable]) -> list[Variable]:
    return rebuilt(outputs, _checked)


def _checked(node: Apply) -> list[Variable] | None:
    inputs = list(node.inputs)
    if isinstance(node.op, Scan):
        for i in range(1, 1 + len(node.op.outer_seqs(inputs))):
            inputs[i] = _provided(inputs[i], [inputs[i].shape[0] >= inputs[0]])
    elif isinstance(node.op, _compat.GATHERS + _compat.SCATTERS):
        flat = inputs[1 if isinstance(node.op, _compat.GATHERS) else 2 :]
        indices = indices_from_subtensor(flat, getattr(node.op, "idx_list", None))
        inputs[0] = _provided(inputs[0], list(_conditions(inputs[0], indices)))
    return None if inputs == node.inputs else list(copy_of(node, inputs=inputs).outputs)


def _provided(array: TensorVariable, conditions: Sequence[TensorVariable]) -> TensorVariable:
    return IN_RANGE(array, *conditions) if conditions else array


def _conditions(array: TensorVariable, indices: Sequence[Variable | slice]) -> Iterator[TensorVariable]:
    axis = 0
    for index in indices:
        kind = getattr(index, "type", None)
        if not isinstance(kind, DenseTensorType):
            axis += not isinstance(kind, NoneTypeT)
        elif kind.dtype == "bool":
            yield from (pt.eq(array.shape[axis + i], pt.shape(index)[i]) for i in range(kind.ndim))
            axis += kind.ndim
        else:
            needed, length = _length_needed(index), array.type.shape[axis]
            if length is None or not isinstance(needed, int) or needed > length:
                yield array.shape[axis] >= needed
            axis += 1


def _length_needed(index: TensorVariable) -> TensorVariable | int:
    """Return the shortest axis length for which the index is in range.

    The result depends on the index alone, so for an index that is data it is computed only once.
    """
    if isinstance(index, Constant):
        values = np.asarray(index.data, np.int64)
        return int(max(values.max(initial=-1) + 1, -values.min(initial=0)))
    flat = index.ravel().astype("int64")
    return pt.concatenate([np.zeros(1, np.int64), pt.maximum(flat + 1, -flat)]).max()
