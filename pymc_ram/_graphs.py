"""Walking and rebuilding PyTensor graphs, inner graphs included. The given graph is never changed."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable, rewrite_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.blockwise import Blockwise

from . import _compat
from ._internals.pytensor import inner_graph, with_inner_graph

# Ops that only scale or rearrange their inputs, so `is_mixture` follows exponentials through them.
_KEEP_EXPONENTIALS = "Mul", "TrueDiv", "DimShuffle", "MakeVector", "Join", "Cast"
# Ops that choose between components, or blend them.
_CHOICES = "Maximum", "Minimum", "Clip", "Softplus"

Change = Callable[[Apply], Sequence[Variable] | None]
"""A function that returns what to put in place of a node's outputs, or None to keep them."""


def reads(value: Variable, variables: Collection[Variable]) -> bool:
    return any(v in variables for v in ancestors([value]))


def as_tensor(variable: Variable) -> pt.TensorVariable:
    """Convert a variable to a tensor, even if it is a variable of `pymc.dims`."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def lowered(graph: Variable) -> Variable:
    """Return the graph with plain tensors in place of the variables of `pymc.dims`."""
    if any(map(_compat.has_dims, ancestors([graph]))):
        return rewrite_graph(graph, include=("lower_xtensor",))
    return graph


def copy_of(node: Apply, op: Op | None = None, inputs: Sequence[Variable] | None = None) -> Apply:
    """Return a new node with the same output types, and optionally with another Op or other inputs."""
    return Apply(
        op or node.op, list(node.inputs if inputs is None else inputs), [v.type() for v in node.outputs]
    )


def _core_node(node: Apply) -> Apply:
    cores = (
        pt.tensor(dtype=v.dtype, shape=v.type.shape[v.ndim - len(axes) :])
        for v, axes in zip(node.inputs, node.op.inputs_sig, strict=True)
    )
    return node.op.core_op.make_node(*cores)


def inner_outputs(node: Apply) -> list[Variable]:
    """The outputs of the graph that a scan, an OpFromGraph, a Blockwise or the like runs."""
    if isinstance(node.op, Blockwise):
        return list(_core_node(node).outputs)
    return inner_graph(node.op)[1] if isinstance(node.op, HasInnerGraph) else []


def every_node(outputs: Sequence[Variable]) -> Iterator[Apply]:
    for node in toposort(outputs):
        yield node
        yield from every_node(inner_outputs(node))


def nodes_that_run(is_wanted: Callable[[Op], bool], outputs: Sequence[Variable]) -> list[Apply]:
    """Return the outer nodes that run an Op for which `is_wanted` holds, directly or in an inner graph."""
    return [
        node
        for node in toposort(outputs)
        if any(is_wanted(each.op) for each in (node, *every_node(inner_outputs(node))))
    ]


def _op_with_inside_rebuilt(node: Apply, change: Change) -> Op:
    op = node.op
    if isinstance(op, Blockwise):
        core = _core_node(node)
        new = rebuilt(core.outputs, change)[0].owner
        if new is not core and new.inputs == core.inputs:  # a Blockwise holds one Op, not a graph
            return Blockwise(new.op, signature=op.signature)
    elif isinstance(op, HasInnerGraph):
        inputs, outputs = inner_graph(op)
        if (new := rebuilt(outputs, change)) != outputs:
            return with_inner_graph(op, inputs, new)
    return op


def rebuilt(
    outputs: Sequence[Variable], change: Change, inner: bool = True,
    replaced: Mapping[Variable, Variable] | None = None,
) -> list[Variable]:  # fmt: skip
    """Apply `change` to each node, after its inputs and its inner graph. Untouched nodes are shared."""
    new = dict(replaced or {})
    for old in toposort(outputs, blockers=new or None):
        op = _op_with_inside_rebuilt(old, change) if inner else old.op
        inputs = [new.get(v, v) for v in old.inputs]
        node = old if op is old.op and inputs == old.inputs else copy_of(old, op, inputs)
        new.update(zip(old.outputs, change(node) or node.outputs, strict=True))
    return [new.get(v, v) for v in outputs]


def is_mixture(output: Variable, x: Variable) -> bool:
    """Whether `output` looks like the log density of a mixture in `x`.

    It does if it takes a log-sum-exp or a maximum of components, of which one has a peak: it contains a power
    or an absolute value of a function of `x`. The others may be flat. None has a peak in a softmax.
    """
    moving, peaked, exponentials, sums = {x}, set[Variable](), set[Variable](), set[Variable]()
    for node in toposort([output]):
        if moving.isdisjoint(node.inputs):
            continue
        moving.update(node.outputs)
        name = type(getattr(node.op, "scalar_op", node.op)).__name__
        if name not in ("Sqr", "Pow", "Abs") and peaked.isdisjoint(node.inputs):
            continue
        peaked.update(node.outputs)
        has_exponential, has_sum = (not each.isdisjoint(node.inputs) for each in (exponentials, sums))
        if name.endswith(_CHOICES) or (name == "Log1p" and has_exponential):
            return True
        if name == "Switch" and (test := node.inputs[0].owner) and peaked & {*test.inputs} & {*node.inputs}:
            return True  # it compares a branch itself, as a maximum does
        if "Log" in name and ("Exp" in name or has_sum):
            return True
        if name == "Add" and has_exponential:
            sums.update(node.outputs)
        elif name == "Exp" or (name in _KEEP_EXPONENTIALS and has_exponential):
            exponentials.update(node.outputs)
        elif name in _KEEP_EXPONENTIALS and has_sum:
            sums.update(node.outputs)
    return False


def conditional_nodes(outputs: Sequence[Variable]) -> set[Apply]:
    """The nodes that are needed only if an `ifelse` takes a certain branch."""
    nodes = list(toposort(outputs))
    needed = {v.owner for v in outputs}
    for node in reversed(nodes):
        if node in needed:
            needed.update(
                v.owner for v in (node.inputs[:1] if isinstance(node.op, _compat.IfElse) else node.inputs)
            )
    return set(nodes) - needed
