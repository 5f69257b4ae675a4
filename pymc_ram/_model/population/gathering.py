"""Joining hundreds of small graphs into a few operations on vectors.

A model with a call for each subject has a small graph on either side of each call. Numba would take many
minutes to compile them. So all indexing becomes one array of indices, and similar graphs are vectorised.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, Variable, vectorize_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from ... import _compat
from ..._blackbox.gate import is_users
from ..._graphs import copy_of, nodes_that_run, reads, rebuilt
from ..blocking.evaluation import Evaluator, perform

_MANY = 4  # the fewest similar graphs to vectorise, and the most inputs of a join that is left as it is


class _Elements(NamedTuple):
    """Some elements of a variable, by their flat indices there and in the vector that is being made."""

    variable: Variable
    source: np.ndarray
    destination: np.ndarray


class _NoShape(Exception):
    """A variable's shape cannot be found without calling the user's Python."""


class Gatherer:
    """Builds one vector from the elements of many variables, with a few vectorised operations."""

    def __init__(self, evaluation: Evaluator) -> None:
        """`evaluation` supplies the shapes that are not static. The new graphs assert those shapes."""
        self._evaluation = evaluation

    def joined(self, variables: Sequence[Variable], dtype: str) -> TensorVariable:
        """Return the elements of all the variables, end to end in one vector."""
        sizes = [prod(self._shape(v)) for v in variables]
        places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return self._vector(
            [_Elements(v, np.arange(len(at)), at) for v, at in zip(variables, places, strict=True)], dtype
        )

    def with_few_joins(self, graphs: Sequence[Variable], source: Variable) -> list[Variable]:
        """Return the graphs with each join vectorised that has many inputs and depends on `source`."""

        def change(node: Apply) -> list[Variable] | None:
            if (
                isinstance(node.op, Join | MakeVector)
                and len(node.inputs) > _MANY
                and reads(node.out, {source})
            ):
                with suppress(_NoShape):
                    return [self.joined([node.out], node.out.dtype).reshape(self._shape(node.out))]
            return None

        return rebuilt(graphs, change, inner=False)

    def _shape(self, variable: Variable) -> tuple[int, ...]:
        if None not in variable.type.shape:
            return tuple(variable.type.shape)
        if nodes_that_run(is_users, [variable]):
            raise _NoShape
        return np.shape(self._evaluation[variable])

    def _places(self, variable: Variable) -> np.ndarray:
        return np.arange(prod(shape := self._shape(variable))).reshape(shape)

    def _traced(self, part: _Elements) -> Iterator[_Elements]:
        """Trace elements back to the variables that compute them, through all Ops that only rearrange."""
        (variable, source, destination), node = part, part.variable.owner
        op = node and node.op
        if isinstance(op, Reshape | SpecifyShape | ViewOp):
            yield from self._traced(part._replace(variable=node.inputs[0]))
        elif isinstance(op, (DimShuffle, Subtensor, *_compat.GATHERS)) and _are_fixed(node.inputs[1:]):
            given = [self._places(node.inputs[0]), *(self._evaluation[v] for v in node.inputs[1:])]
            yield from self._traced(
                _Elements(node.inputs[0], np.ravel(perform(node, given)[0])[source], destination)
            )
        elif isinstance(op, Join | MakeVector):
            inputs = [v for v in node.inputs if isinstance(op, MakeVector) or v.ndim]
            axis = (
                self._evaluation[node.inputs[0]] if len(inputs) < len(node.inputs) else getattr(op, "axis", 0)
            )
            places = [np.atleast_1d(self._places(v)) for v in inputs]
            labels = [np.full_like(each, i) for i, each in enumerate(places)]
            which, where = (np.concatenate(each, int(axis)).ravel()[source] for each in (labels, places))
            for i in np.unique(which):
                yield from self._traced(_Elements(inputs[i], where[which == i], destination[which == i]))
        else:
            yield _Elements(variable, source, destination)

    def _kind(self, variable: Variable) -> Hashable:
        """Return a key that is equal for variables that one vectorised operation can compute together."""
        node = variable.owner
        if isinstance(variable, Constant):
            return Constant
        if node and len(node.outputs) == 1 and isinstance(node.op, Elemwise):
            return node.op, *(v.dtype for v in node.inputs)
        if node and isinstance(getattr(node.op, "core_op", node.op), Dot | CAReduce):
            return node.op, *((v.dtype, self._shape(v)) for v in node.inputs)
        return variable

    def _vector(self, parts: Sequence[_Elements], dtype: str) -> TensorVariable:
        by_kind = defaultdict(list)
        for part in (each for whole in parts for each in self._traced(whole)):
            by_kind[self._kind(part.variable)].append(part)
        found = [each for kind, alike in by_kind.items() for each in self._computed(kind, alike, dtype)]
        vectors = [vector.astype(dtype) for vector, _ in found]
        order = np.argsort(np.concatenate([part.destination for _, own in found for part in own]))
        return _taken(pt.concatenate(vectors) if vectors[1:] else vectors[0], order, len(order))

    def _computed(
        self, kind: Hashable, parts: Sequence[_Elements], dtype: str
    ) -> Iterator[tuple[TensorVariable, Sequence[_Elements]]]:
        """Yield vectors that compute parts of one kind, each with the parts that it holds, in their order."""
        variables = list(dict.fromkeys(part.variable for part in parts))
        if kind is Constant:
            values = np.concatenate([np.ravel(part.variable.data)[part.source] for part in parts])
            yield pt.constant(values.astype(dtype), dtype=dtype), parts
        elif len(variables) < _MANY:
            for variable in variables:
                own, shape = [part for part in parts if part.variable is variable], self._shape(variable)
                flat = (pt.specify_shape(variable, shape) if shape else variable).reshape((prod(shape),))
                yield _taken(flat, np.concatenate([part.source for part in own]), prod(shape)), own
        elif isinstance((node := variables[0].owner).op, Elemwise):
            yield node.op(*(self._operand(parts, i) for i in range(len(node.inputs)))), parts
        else:
            size, rows = prod(self._shape(variables[0])), {v: i for i, v in enumerate(variables)}
            places = np.concatenate([size * rows[part.variable] + part.source for part in parts])
            yield (
                _taken(self._stacked(variables).reshape((size * len(rows),)), places, size * len(rows)),
                parts,
            )

    def _operand(self, parts: Sequence[_Elements], i: int) -> TensorVariable:
        """Return, as one vector, operand `i` of the elementwise operation that computes these parts."""
        found, at = [], 0
        for variable, source, _ in parts:
            operand = variable.owner.inputs[i]
            places = np.broadcast_to(self._places(operand), self._shape(variable)).ravel()
            found.append(_Elements(operand, places[source], np.arange(at, at := at + len(source))))
        return self._vector(found, operand.dtype)

    def _stacked(self, variables: Sequence[Variable]) -> TensorVariable:
        node = copy_of(first := variables[0].owner, inputs=[v.type() for v in first.inputs])
        operands = {
            own: self.joined([v.owner.inputs[i] for v in variables], own.dtype).reshape(
                (len(variables), *self._shape(first.inputs[i]))
            )
            for i, own in enumerate(node.inputs)
        }
        return vectorize_graph(node.out, operands)


def _are_fixed(indices: Sequence[Variable]) -> bool:
    return all(isinstance(v, Constant) for v in graph_inputs(indices))


def _taken(vector: TensorVariable, places: np.ndarray, length: int) -> TensorVariable:
    vector = pt.specify_shape(vector, (length,))
    if np.array_equal(places, np.arange(start := int(places[0]) if len(places) else 0, start + len(places))):
        return vector if len(places) == length else vector[start : start + len(places)]
    return vector[places]
