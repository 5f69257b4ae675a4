"""`auto_blocks`, which splits a hierarchical model into blocks and builds a RAM step for each."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pymc import Model
from pymc.model import modelcontext
from pymc.util import get_random_generator
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from .._internals.numba.jit import IS_INTERPRETED
from .._kernels.groups import NotIndependent
from .._model.blocking.plan import Choice, Planner
from .._model.classes import count_of
from .._model.groups import NotRepeatable
from .._model.layout import Layout, Point
from .._model.population.calls import Unfit, nodes_that_read
from .._model.population.subjects import PopulationGraph
from .._model.terms import block_terms, sharing_terms
from .._results.earlier import is_run
from . import arguments
from .arguments import Vars
from .grouping import Groups, length_of
from .ram import RAM

_log = logging.getLogger("pymc.ram")

# The most dimensions of a block whose effects are crossed with the subjects. The emulators couple such
# effects, so they are sampled without groups.
_LARGEST_CROSSED = 40
_CHOSEN = ("groups", "interweave", "take_turns", "blocked")


def auto_blocks(vars: Vars = None, *, model: Model | None = None, **options: Any) -> list[RAM]:
    """Build the steps for a hierarchical model.

    Use it as ``pm.sample(step=auto_blocks())``. It reads the model's graph and splits the variables into
    blocks. Variables that are independent along an axis, given the rest, get a block with `groups`, and the
    others get small blocks of their own. Further steps interweave the centred and the non-centred form of the
    model, so you can write either. A model with nothing to group gets ``[RAM()]``. If a Python function reads
    the groups' variables, each group gets an emulator of it, unless you pass ``emulate=False``.

    The choice is logged as code. To change it, paste that code inside ``with model:`` and edit it.

    Parameters
    ----------
    vars : list of model variables, optional
        The variables to sample. By default, every continuous free variable, and the class labels of subjects
        that have a solver. PyMC assigns its own steps to the rest.
    model : pm.Model, optional
        By default, the model in context.
    **options
        Passed to each `RAM`. They cannot include `groups`, `interweave`, `take_turns` or `blocked`. Black
        boxes are probed near `initial_point`, so pass one if your solver fails at the model's default point.

    Returns
    -------
    list of RAM
        The steps, for `pm.sample` or `resume`. `sample_until` and `sample_on` build their own steps, so pass
        them the function `auto_blocks` itself.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import auto_blocks
    >>> with pm.Model(coords={"site": list("ABCDE")}):
    ...     level = pm.Normal("level", pm.Normal("mean"), 1, dims="site")
    ...     pm.Normal("y", level, 1, observed=[0.1, 0.4, 0.9, -1.2, 2.0])
    ...     idata = pm.sample(step=auto_blocks(), chains=2, cores=1)
    """
    if clashing := [name for name in _CHOSEN if name in options]:
        raise TypeError(
            f"`auto_blocks` chooses {', '.join(clashing)} itself. To change them, paste what it logs."
        )
    model = modelcontext(model)
    values = arguments.block_of(model, vars)
    point = arguments.whole_point(model, options.pop("initial_point", None))
    with sharing_terms(model):
        return _steps(model, values, point, get_random_generator(options.pop("rng", None)), options)


def _steps(
    model: Model, values: Sequence[TensorVariable], point: Point, rng: np.random.Generator,
    options: dict[str, Any],
) -> list[RAM]:  # fmt: skip
    """Choose the blocks and build their steps. If a block's groups prove to be dependent, choose again."""
    coupled: set[Variable] = set()
    while True:
        (choices, population), steps = _choose(model, values, point, coupled, options), []
        given = [_arguments(model, choice, point) | options for choice in choices]
        for each, choice in zip(given, choices, strict=True):
            if population and choice.takes_turns:
                emulate = each.pop("emulate", None)
                if choice.is_emulated:
                    each["emulate"] = (
                        emulate if is_run(emulate) and choice.axes == population.effects else True
                    )
        try:
            for each, own in zip(given, rng.spawn(len(given)), strict=True):
                steps.append(RAM(**each, model=model, initial_point=point, rng=own))
        except NotIndependent as error:  # a black box leaks a little from group to group
            level = logging.WARNING if isinstance(error, NotRepeatable) else logging.INFO
            _log.log(level, f"auto_blocks does not group them after all: {error}")
            coupled.update(choices[len(steps)].values)
        else:
            lines = "".join(f"    {_source(model, **each)},\n" for each in given)
            _log.info(f"auto_blocks chose:\n[\n{lines}]")
            return steps


def _choose(
    model: Model,
    values: Sequence[TensorVariable],
    point: Point,
    coupled: set[Variable],
    options: dict[str, Any],
) -> tuple[list[Choice], PopulationGraph | None]:
    """Return the blocks, and the graph of the subjects' solver if that is to be emulated.

    The variables in `coupled` are not grouped. The caller must hold the graph while it builds the steps,
    because they look it up in a cache of weak references.
    """
    terms, whole = block_terms(model, values), [Choice(tuple(values), takes_turns=False)]
    if any(term.is_random for term in terms):
        return whole, None
    emulate = options.get("emulate", "auto")
    may_emulate = not (isinstance(emulate, bool | np.bool_) and not emulate)
    is_wanted = (is_run(emulate) or emulate in (True, "auto")) and options.get("adapt", "tune") == "tune"
    try:
        groups = (planner := Planner(model, values, terms, point)).groups(coupled)
        solved = [axes for axes in groups if nodes_that_read(axes, [term.value for term in terms])]
        if len(values) == len(model.continuous_value_vars):
            groups = [planner.with_labels(axes) if axes in solved else axes for axes in groups]
        if is_wanted and solved and not IS_INTERPRETED:
            try:
                population = PopulationGraph.of(model, point, groups)
                _tell_of_labels(model, population, point)
                choices = planner.choose(groups, may_emulate, population.feeders, population.effects)
                return _sharing(choices, population, point), population
            except Unfit as reason:
                _log.info(
                    f"auto_blocks does not emulate the subjects' solver: {reason}. "
                    "Expect many calls in each draw."
                )
        return planner.choose(groups, may_emulate), None
    except Exception as error:  # the user's solver may fail at a point that no chain would ever visit
        _log.warning(
            f"auto_blocks could not read the model, and makes one block ({type(error).__name__}: {error}). "
            "If a solver fails near the model's initial point, pass another `initial_point`."
        )
        return whole, None


def _tell_of_labels(model: Model, population: PopulationGraph, point: Point) -> None:
    """Warn of class labels that are tied to the subjects, but are left to PyMC's own steps."""
    for value in (v for v in model.discrete_value_vars if v not in population.effects):
        if point[value.name].size > 1 and count_of(model, value) and population.is_tied_to(value):
            _log.warning(
                f"auto_blocks leaves {value.name} to PyMC, whose steps make many calls and may never change "
                "a subject's class. For labels to move with the subjects' effects, each subject needs one."
            )


def _sharing(choices: Sequence[Choice], population: PopulationGraph, point: Point) -> list[Choice]:
    """Mark the blocks that read the subjects' solver as emulated, and put the blocks in order.

    The subjects' own block takes the first turn, since it makes the solver calls for all blocks.
    """

    def is_host(choice: Choice) -> bool:
        return bool(choice.axes) and population.is_host(choice.values) and not choice.carried

    def shared(choice: Choice) -> Choice:
        if not (choice.takes_turns and population.is_read_by(choice.values + choice.carried)):
            return choice
        is_crossed = choice.axes and not is_host(choice) and population.joins(choice.axes)
        return replace(choice, axes=None if is_crossed else choice.axes, is_emulated=True)

    found = [shared(each) for each in sorted(choices, key=lambda each: (each.takes_turns, not is_host(each)))]
    grouped = {choice.values for choice in choices if choice.axes}
    for choice in (choice for choice in found if choice.values in grouped and not choice.axes):
        if sum(point[value.name].size for value in choice.values) > _LARGEST_CROSSED:
            raise Unfit("it also reads many effects that are crossed with the subjects")
    return found


def _arguments(model: Model, choice: Choice, point: Point) -> dict[str, Any]:
    found: dict[str, Any] = {"vars": list(choice.values)}
    if choice.axes:
        found["groups"] = _groups(model, choice, point)
    if choice.carried:
        return found | {"interweave": list(choice.carried)}
    return found | {"take_turns": True} if choice.takes_turns else found


def _groups(model: Model, choice: Choice, point: Point) -> Groups:
    """Return the simplest `groups` argument for a choice: a dimension, one axis, or an axis per variable."""
    slots = Layout.of(model, choice.values, point).slots
    axes = {
        slot.variable: (choice.axes or {})[value] for slot, value in zip(slots, choice.values, strict=True)
    }
    name = slots[0].dims[axes[slots[0].variable]]
    if name and all(
        slot.dims.count(name) == 1
        and slot.dims.index(name) == axes[slot.variable]
        and slot.shape[axes[slot.variable]] == length_of(name, model)  # a transform may shorten it
        for slot in slots
    ):
        return name
    return axes if len(set(axes.values())) > 1 else next(iter(axes.values()))


def _source(model: Model, vars: list[TensorVariable], **given: Any) -> str:
    """Return the Python code that builds a step with these arguments, for the log."""

    def spelled(value: object) -> str:
        if isinstance(value, list) and all(isinstance(each, Variable) for each in value):
            return f"[{', '.join(f'model[{model.values_to_rvs[each].name!r}]' for each in value)}]"
        if is_run(value) and not isinstance(value, str):
            return "earlier_run"
        return repr(value.tolist() if hasattr(value, "tolist") else value)

    keywords = "".join(f", {name}={spelled(value)}" for name, value in given.items())
    return f"RAM({spelled(vars)}{keywords})"
