"""The steps that an expert would write."""

import logging
from collections.abc import Sequence
from typing import Any

from pymc import Model
from pymc.model import modelcontext
from pymc.util import get_random_generator
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from .._density.groups import NotIndependent
from .._density.layout import Point
from .._density.terms import block_terms
from .._steps import arguments
from .._steps.arguments import Vars
from .._steps.grouping import Groups
from .._steps.ram import RAM
from .plan import Choice, Planner

_log = logging.getLogger("pymc.ram")

_CHOSEN = ("groups", "interweave", "take_turns", "blocked")


def auto_blocks(vars: Vars = None, *, model: Model | None = None, **options: Any) -> list[RAM]:
    """Read a model's graph, and return its steps: ``pm.sample(step=auto_blocks())``.

    Variables that are conditionally independent along an axis get a block with `groups`, and the rest get
    small dense blocks. Further moves interweave the centred and the non-centred form. A model with no such
    variables gets ``[RAM()]``. The choice is logged as code that can be pasted and changed.

    Parameters
    ----------
    vars : list of model variables, optional
        By default, every continuous free variable. PyMC assigns steps to the rest.
    model : pm.Model, optional
        By default, the model in context.
    **options
        Passed to each `RAM`.
    """
    if given := [name for name in _CHOSEN if name in options]:
        raise TypeError(
            f"`auto_blocks` chooses {', '.join(given)} itself. To change them, paste what it logs."
        )
    model = modelcontext(model)
    values = arguments.block_of(model, vars)
    point = options.pop("initial_point", None) or arguments.any_point(model)
    rng = get_random_generator(options.pop("rng", None))
    coupled: set[Variable] = set()
    while True:
        choices, steps = _choose(model, values, point, coupled), []
        try:
            for choice, own in zip(choices, rng.spawn(len(choices)), strict=True):
                steps.append(
                    RAM(**_arguments(model, choice), model=model, initial_point=point, rng=own, **options)
                )
        except NotIndependent as error:  # a black box leaks a little from group to group
            _log.info(f"auto_blocks does not group them after all: {error}")
            coupled.update(choices[len(steps)].values)
        else:
            lines = "".join(f"    {_source(model, choice, options)},\n" for choice in choices)
            _log.info(f"auto_blocks chose:\n[\n{lines}]")
            return steps


def _choose(
    model: Model, values: Sequence[TensorVariable], point: Point, coupled: set[Variable]
) -> list[Choice]:
    terms, whole = block_terms(model, values), [Choice(tuple(values), takes_turns=False)]
    if any(term.is_random for term in terms):
        return whole
    try:
        return Planner(model, values, terms, point).choose(coupled)
    except Exception as error:  # the user's solver, at a point that no chain may ever come to
        _log.warning(
            f"auto_blocks could not read the model, and makes one block ({type(error).__name__}: {error}). "
            "If a solver fails near the model's initial point, pass another `initial_point`."
        )
        return whole


def _arguments(model: Model, choice: Choice) -> dict[str, Any]:
    found: dict[str, Any] = {"vars": list(choice.values)}
    if choice.axes:
        found["groups"] = _groups(model, choice)
    if choice.carried:
        return found | {"interweave": list(choice.carried)}
    return found | {"take_turns": True} if choice.takes_turns else found


def _groups(model: Model, choice: Choice) -> Groups:
    """The simplest way to say it."""
    axes = {str(model.values_to_rvs[value].name): axis for value, axis in (choice.axes or {}).items()}
    dims = {
        name: (*model.named_vars_to_dims.get(name, ()), *[None] * (axis + 1)) for name, axis in axes.items()
    }
    named = {own[axes[name]] if own.count(own[axes[name]]) == 1 else None for name, own in dims.items()}
    is_whole = all(
        model.rvs_to_transforms[model[name]] is None or not model[name].owner.op.ndim_supp for name in axes
    )
    if len(named) == 1 and None not in named and is_whole:
        return str(named.pop())
    return axes if len(set(axes.values())) > 1 else next(iter(axes.values()))


def _source(model: Model, choice: Choice, options: dict[str, Any]) -> str:
    def spelled(value: object) -> str:
        if isinstance(value, list) and all(isinstance(each, Variable) for each in value):
            return f"[{', '.join(f'model[{model.values_to_rvs[each].name!r}]' for each in value)}]"
        return repr(value.tolist() if hasattr(value, "tolist") else value)

    given = _arguments(model, choice) | options
    block = spelled(given.pop("vars"))
    return f"RAM({', '.join([block, *(f'{name}={spelled(value)}' for name, value in given.items())])})"
