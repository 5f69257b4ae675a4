"""Whether a block's variables are conditionally independent along an axis, read from the graph.

Only opaque Ops are probed numerically: the user's Python, a scan, and a product with a sparse matrix.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable, clone_replace
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from ..._blackbox.gate import Gate, Gated
from ..._graphs import lowered, rebuilt
from ..._internals.pytensor import inner_graph
from ..._kernels.groups import NO_GROUP
from ..layout import Point
from ..ownership import COUPLED, find_owners
from ..separate import parts_of
from ..terms import Term
from . import labels as rules
from .evaluation import Evaluator

Axes = Mapping[TensorVariable, int]  # for each value variable, the axis along which its groups lie

_JITTER = 0.1  # the largest random shift of the point, since zeros would hide a black box's products
_PROBE_LENGTHS = (0.2, -0.2)  # step lengths, on the unconstrained scale, with which an opaque Op is probed


def _inlined(node: Apply) -> list[Variable] | None:
    if not isinstance(node.op, OpFromGraph):
        return None
    inputs, outputs = inner_graph(node.op)
    return list(clone_replace(outputs, dict(zip(inputs, node.inputs, strict=True)), rebuild_strict=False))


def _is_opaque(node: Apply) -> bool:
    return isinstance(node.op, Gated | Scan) or any(hasattr(v.type, "format") for v in node.inputs)


def _jittered(value: np.ndarray, dtype: str, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(
        value + _JITTER * rng.uniform(-1, 1, np.shape(value)) * dtype.startswith("float"), dtype
    )


class Reader:
    """Tests for conditional independence, by tracing which group each element in the graph depends on."""

    def __init__(self, model: Model, terms: Sequence[Term], point: Point) -> None:
        """`point` must hold a value for each variable of the terms, under its name."""
        self._checks_bounds, self._terms, rng = model.check_bounds, terms, np.random.default_rng(0)
        variables = dict.fromkeys(v for term in terms for v in term.variables)
        self._arrays = {v: pt.tensor(dtype=v.dtype, shape=np.shape(point[v.name])) for v in variables}
        stand_ins = {v: v.type.filter_variable(array) for v, array in self._arrays.items()}
        graphs = clone_replace([term.value for term in terms], stand_ins, rebuild_strict=False)
        self._graphs = rebuilt(Gate().install([lowered(graph) for graph in graphs]), _inlined)
        self._at = Evaluator(
            {self._arrays[v]: _jittered(point[v.name], v.dtype, rng) for v in sorted(variables, key=str)}
        )

    def are_independent(self, axes: Axes) -> bool:
        own = {self._arrays[v]: axis for v, axis in axes.items() if v in self._arrays}
        parts = [
            part
            for term, graph in zip(self._terms, self._graphs, strict=True)
            if not term.roots.isdisjoint(axes)
            for part in parts_of(graph, own, self._checks_bounds)
        ]
        labels, sampled = {v: self._numbered(v, axis) for v, axis in own.items()}, set(self._at.given)
        for node in toposort(parts):
            if sampled.isdisjoint(node.inputs) or self._is_fixed_shape(node, labels):
                continue
            if any(v in labels for v in node.inputs):
                labels.update(zip(node.outputs, self._labels_of(node, own, labels, sampled), strict=True))
            sampled.update(node.outputs)
        return not any((labels[part] == COUPLED).any() for part in parts if part in labels)

    def _numbered(self, array: Variable, axis: int) -> np.ndarray:
        shape = self._at[array].shape
        return np.broadcast_to(np.indices(shape, np.intp, sparse=True)[axis], shape)

    @staticmethod
    def _is_fixed_shape(node: Apply, labels: Mapping[Variable, np.ndarray]) -> bool:
        """Whether the node reads a shape that does not depend on the groups' values.

        An array whose shape does depend on them, as after a boolean mask, has all of its elements COUPLED.
        """
        if not isinstance(node.op, Shape | Shape_i):
            return False
        own = labels.get(node.inputs[0])
        return own is None or None not in node.inputs[0].type.shape or bool((own != COUPLED).any())

    def _labels_of(
        self, node: Apply, axes: Axes, labels: Mapping[Variable, np.ndarray], sampled: set[Variable]
    ) -> list[np.ndarray]:
        if _is_opaque(node):
            return [reduce(rules.both, self._probe(output, axes)) for output in node.outputs]
        inputs = [
            rules.Input(
                value, labels[v] if v in labels else np.full(np.shape(value), NO_GROUP), v not in sampled
            )
            for v in node.inputs
            for value in [self._at[v]]
        ]
        found = rules.of_outputs(node, inputs, [np.shape(self._at[v]) for v in node.outputs])
        if isinstance(node.op, CheckParameterValue) and self._checks_bounds:  # a failure hits all elements
            return [reduce(rules.both, (rules.merged(each.labels) for each in inputs[1:]), found[0])]
        return found

    def _probe(self, output: Variable, axes: Axes) -> Iterator[np.ndarray]:
        here, rng = np.asarray(self._at[output], np.float64), np.random.default_rng(0)
        scale = np.abs(here[np.isfinite(here)]).max(initial=0.0) or 1.0
        (count,) = {self._at[v].shape[axis] for v, axis in axes.items()}
        steps = {v: rng.uniform(0.5, 1.0, self._at[v].shape) for v in axes}

        def elements(lengths: np.ndarray) -> np.ndarray:
            moved = {
                v: self._at[v] + step * lengths[self._numbered(v, axes[v]), 0] for v, step in steps.items()
            }
            point = {**self._at.given, **{v: value.astype(v.dtype) for v, value in moved.items()}}
            return np.ravel(Evaluator(point)[output]) / scale

        for length in _PROBE_LENGTHS:
            x, y = np.zeros((count, 1)), np.full((count, 1), length)
            owner = find_owners(elements, x, here.ravel() / scale, y, elements(y)).owner
            yield np.where(np.isfinite(here), owner.reshape(here.shape), COUPLED)
