"""Checks that refuse those of PyMC's own steps which an engine cannot run correctly."""

from pymc import Model, Slice
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.traversal import ancestors, toposort

from .._blackbox.ledger import OwnOp, own_ops
from .._graphs import inner_outputs
from .._internals.pymc import declares_state
from .._model.terms import graphs_with_calls


def check_slice(step: BlockedStep, model: Model) -> None:
    """Refuse `Slice` on the inputs of a black box that may fail, since it accepts NaN log densities."""
    if not isinstance(step, Slice):
        return
    variables = [model.values_to_rvs[value] for value in step.vars]
    for node in toposort(graphs_with_calls(model)):
        ops = [node.op, *own_ops(inner_outputs(node))]
        if any(isinstance(op, OwnOp) and op.may_fail for op in ops) and {*variables, *step.vars}.intersection(
            ancestors(node.inputs, blockers=model.free_RVs)
        ):
            raise TypeError(
                f"Slice would move {', '.join(v.name for v in variables)}, and accept the points at which "
                "a black box fails. Give those variables to a RAM."
            )


def check_continuable(step: BlockedStep) -> None:
    if isinstance(step, PopulationArrayStepShared):
        reason = "it moves all chains together"
    elif not declares_state(step):
        reason = "it declares no `_state_class`, so what it has learned cannot be carried on"
    else:
        return
    raise TypeError(f"`sample_until` cannot continue {type(step).__name__}: {reason}.")
