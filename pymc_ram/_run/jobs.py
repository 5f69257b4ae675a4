"""Helpers for setting up a run: its starting points, the model's Python functions, and pickling it."""

import logging
import threading
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph import Op, Variable

from .._blackbox.gate import is_users
from .._blackbox.ledger import own_ops
from .._blackbox.performer import name_of
from .._checks import check
from .._diagnostics.solvers import UNSEEDED
from .._graphs import every_node
from .._model.layout import Point
from .._model.terms import graphs_with_calls
from .._process import sending
from .._process.forking import process_lock
from .._process.pymc_workers import death_advice

Steps: TypeAlias = "BlockedStep | CompoundStep | Sequence[Steps]"
Initvals = Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None


def compiling() -> "threading.RLock":
    """Return the lock to hold while compiling. PyTensor then changes settings that all threads share."""
    return process_lock("compiling")


def check_make_step(make_step: object) -> None:
    if not callable(make_step):
        raise TypeError("`make_step` must build the step, such as RAM or lambda: RAM([x]), not be one.")


def initvals_by_chain(model: Model, initvals: Initvals, chains: int) -> Sequence[Mapping[Any, Any] | None]:
    each = [initvals] * chains if initvals is None or isinstance(initvals, Mapping) else initvals
    are_valid = isinstance(each, Sequence) and all(one is None or isinstance(one, Mapping) for one in each)
    check("initvals", initvals, are_valid and len(each) == chains, "a dict, or a list of one for each chain")
    known = {v.name for v in model.free_RVs + model.value_vars}
    if unknown := {str(getattr(key, "name", key)) for one in each for key in one or ()} - known:
        raise ValueError(f"`initvals` has {', '.join(sorted(unknown))}, which the model does not sample.")
    return each


def starting_points(model: Model, initvals: Initvals, rngs: Sequence[np.random.Generator]) -> list[Point]:
    """Return each chain's start, as `pm.sample` finds it when it is given a step: with no jitter."""
    initvals_by_chain(model, initvals, len(rngs))
    makers = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(rngs)
    )
    starts = [make(rng.integers(2**30)) for make, rng in zip(makers, rngs, strict=True)]
    if invalid := {name for start in starts for name, value in start.items() if not np.isfinite(value).all()}:
        raise ValueError(
            f"The starting point is not finite in {', '.join(sorted(invalid))}. Check `initvals`."
        )
    return starts


def constrained(model: Model, point: Point) -> Point:
    """Return the free variables' values on their own scale, without computing any Deterministic."""
    values = model.replace_rvs_by_values(model.free_RVs)
    function = model.compile_fn(
        values, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    with np.errstate(all="ignore"):
        return dict(zip((rv.name for rv in model.free_RVs), function(point), strict=True))


def users_ops(variables: Sequence[Variable]) -> list[Op]:
    return [node.op for node in every_node(variables) if is_users(node.op)]


def functions_of(model: Model) -> list[str]:
    """The names of the user's Python functions."""
    return list(map(name_of, users_ops(graphs_with_calls(model) + model.deterministics)))


def advice_on_deaths(model: Model) -> str:
    """Return advice to append to a message, if the model has a function that may have killed a worker."""
    return f" A worker's process died. {death_advice(names)}" if (names := functions_of(model)) else ""


def has_cache(model: Model) -> bool:
    return any(op.is_cached for op in own_ops(graphs_with_calls(model)))


def warn_if_unseeded(model: Model, random_seed: object) -> None:
    """Warn if the model has a cache but the run has no seed, and so cannot be replayed.

    The steps cannot warn of that here, since the engine always passes them seeded generators.
    """
    if random_seed is None and has_cache(model):
        logging.getLogger("pymc.ram").warning(UNSEEDED.message)


def pickled(model: Model, *others: object) -> bytes:
    return sending.pickled((model, *others), "The model and `make_step`")
