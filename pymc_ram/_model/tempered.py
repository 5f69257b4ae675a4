"""A log density for parallel tempering, in two parts: the terms that are tempered, and those that are not."""

from collections.abc import Collection
from dataclasses import replace

import pytensor.scalar as ps
from pymc.distributions.continuous import FlatRV, HalfFlatRV, InterpolatedRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.multivariate import ICARRV
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Shape, Shape_i

from .._blackbox.gate import is_users
from .._graphs import every_node, inner_outputs
from .._kernels.tempering import Ladder
from .block import BlockDensity, BlockGraph

_MAYBE_IMPROPER = (FlatRV, HalfFlatRV, CustomDistRV, ICARRV)
_MAYBE_MULTIMODAL = (MixtureRV, InterpolatedRV, CustomSymbolicDistRV)
_GENTLE = (
    ps.Add, ps.Sub, ps.Neg, ps.Mul, ps.TrueDiv, ps.Reciprocal, ps.Exp, ps.Log, ps.Sqrt,
    ps.Identity, ps.Cast, ps.Second,
)  # fmt: skip
"""Operations that a prior's parameters may apply to parent variables, with the prior still left untempered.

Any other may jump, saturate or fold, and so split the prior into modes.
"""


def _is_plain(op: Op) -> bool:
    """Whether the Op is not a distribution, or is one of PyMC's that is proper and has one mode."""
    op = getattr(op, "core_op", op)  # `pymc.dims` wraps its distributions
    is_known = type(op).__module__.partition(".")[0] in ("pymc", "pytensor")
    is_suspect = isinstance(op, _MAYBE_IMPROPER + _MAYBE_MULTIMODAL)
    return not is_suspect and (is_known or not isinstance(op, RNGConsumerOp))


def _may_leap(node: Apply) -> bool:
    scalar_op = getattr(node.op, "scalar_op", None)
    return is_users(node.op) or not (scalar_op is None or isinstance(scalar_op, _GENTLE))


def _is_easy(variable: TensorVariable, free: Collection[Variable]) -> bool:
    """Whether a variable's prior is proper and has no barrier between modes, as far as its graph shows.

    The test looks inside composite distributions, and for parameters that may jump as other variables move.
    """
    parents = [v for v in free if v is not variable]
    moving = set(parents)
    for node in toposort([variable], blockers=parents):
        nodes = [node, *every_node(inner_outputs(node))]
        if not all(_is_plain(each.op) for each in nodes):
            return False
        if node is not variable.owner and not moving.isdisjoint(node.inputs) and not _reads_shape(node):
            if any(map(_may_leap, nodes)) or any(
                v.dtype[0] in "biu" for v in node.outputs if hasattr(v, "dtype")
            ):
                return False
            moving.update(node.outputs)
    return True


def _reads_shape(node: Apply) -> bool:
    return isinstance(node.op, Shape | Shape_i)


class TemperedDensity(BlockDensity):
    """A block's density with its untempered terms first, which are the priors that pass `_is_easy`.

    If the model has no likelihood or Potential, all terms are tempered.
    """

    def __init__(self, block: BlockGraph) -> None:
        model = block.model
        has_likelihood = bool(model.observed_RVs or model.potentials)
        kept = {rv.name for rv in model.free_RVs if has_likelihood and _is_easy(rv, model.free_RVs)}
        super().__init__(replace(block, terms=sorted(block.terms, key=lambda term: term.name not in kept)))
        is_tempered = self.layout.by_coordinate([slot.variable not in kept for slot in self.layout.slots])
        self.ladder = Ladder.cold(self.layout.d, len(kept))
        self.is_free = is_tempered & ~self.extent.is_periodic
        """Whether each coordinate could drift without bound at a hot level, since its prior is tempered."""
