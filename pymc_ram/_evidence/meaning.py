"""Which models have an evidence, and what it then means."""

from collections.abc import Iterator

import numpy as np
from pymc import Model
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.multivariate import CARRV, ICARRV
from pymc.distributions.simulator import SimulatorRV
from pymc.distributions.transforms import _default_transform
from pytensor.graph import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from .._graphs import every_node, inner_outputs

_WITHOUT_EVIDENCE = {
    SimulatorRV: "is a Simulator, whose likelihood is known only up to a factor that depends on `epsilon`",
    (FlatRV, HalfFlatRV, ICARRV): "has an improper prior, whose constant is arbitrary. Give it a proper one",
    CARRV: "has a CAR law, of which PyMC leaves the constant out. Write it as an MvNormal",
}
_WITH_ATOMS = "Censored", "Hurdle", "DiracDelta"  # by name, since PyMC keeps some of their classes private


def _ops(variable: TensorVariable, model: Model) -> Iterator[Op]:
    """Yield the Ops that make a variable's distribution, including those inside a composite distribution."""
    for node in toposort([variable], blockers=[v for v in model.basic_RVs if v is not variable]):
        for each in (node, *every_node(inner_outputs(node))):
            yield getattr(each.op, "core_op", each.op)  # `pymc.dims` wraps its distributions


def check(model: Model) -> None:
    """Raise if the model has no evidence, or has variables that `evidence` cannot integrate over."""
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so its evidence is its log density.")
    for variable in model.basic_RVs:
        for kinds, reason in _WITHOUT_EVIDENCE.items():
            if any(isinstance(op, kinds) for op in _ops(variable, model)):
                raise ValueError(f"The model has no evidence to give: {variable.name} {reason}.")
    for variable in model.free_RVs:
        if any(kind in type(op).__name__ for op in _ops(variable, model) for kind in _WITH_ATOMS):
            raise ValueError(
                f"`evidence` cannot integrate over {variable.name}, whose prior has a point mass."
            )
    if discrete := [rv.name for rv in model.free_RVs if np.dtype(rv.dtype).kind != "f"]:
        raise ValueError(
            f"`evidence` cannot sum over the discrete variable {discrete[0]}. Marginalise it, as pm.Mixture "
            "does, and sample that model."
        )


def notes(model: Model) -> Iterator[str]:
    """Yield a caution for Potentials and for transforms that may leave the prior unnormalised."""
    if names := ", ".join(str(each.name) for each in model.potentials):
        yield (
            f"The evidence counts each Potential ({names}) as a part of the log likelihood, just as it is "
            "written. It must keep every constant in which two models differ. If one constrains or reweights "
            "a prior, that prior is not normalised again."
        )
    if names := ", ".join(rv.name for rv in model.free_RVs if _is_constrained(rv, model)):
        yield (
            f"If the transform of {names} rules values out, as an ordering does, the prior is not normalised "
            "again. The evidence is then lower by the prior probability of what is left. For k ordered "
            "values with one prior, add log(k!) to it."
        )


def _is_constrained(variable: TensorVariable, model: Model) -> bool:
    """Whether the variable has another transform than its default, which may rule values out."""
    if (transform := model.rvs_to_transforms.get(variable)) is None:
        return False
    if type(transform).__module__.startswith("pymc.dims"):
        return False
    return type(transform) is not type(_default_transform(variable.owner.op, variable))
